"""One TCP or TLS connection that speaks frames, at either end."""

import asyncio
import socket
import ssl
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import anyio

from splitter.common.errors import describe
from splitter.common.text import printable
from splitter.net.clat import travels_as_ipv6
from splitter.net.congestion import Congestion
from splitter.net.tcp_info import Bill, BorrowedSocket, TcpInfo, read_tcp_info
from splitter.net.tls import describe_tls
from splitter.wire.codec import DATA_OVERHEAD, LARGEST_BODY, Decoder, data_header, encode
from splitter.wire.frames import Ack, Frame, Refusal, WireError

# Far more than any window: only a far end that sends without ever reading gets here.
LARGEST_WRITE_BUFFER = 48 << 20
# Below this, joining header and payload is cheaper than writing them apart.
COPY_BELOW = 32 << 10
WORTH_SLEEPING = 4096
TLS_RECORD = 16 << 10
TLS_RECORD_OVERHEAD = 22

Expected = TypeVar("Expected", bound=Frame)


class Refused(Exception):
    """The two ends will not talk to each other."""

    def __init__(self, reason: str, *, lasting: bool = True) -> None:
        super().__init__(reason)
        self.lasting = lasting


class Connection(asyncio.BufferedProtocol):
    """During the handshake frames are awaited with `expect`. After `deliver_to` they go to a callback."""

    def __init__(self, largest_body: int = LARGEST_BODY) -> None:
        self._decoder = Decoder(largest_body)
        self._transport: asyncio.Transport
        self._connected = False
        self._reading = True
        self._socket: socket.socket
        self._congestion: Congestion
        self._tls = False
        self._on_frame: Callable[[Frame], None] | None = None
        self._on_close: Callable[[], None] = lambda: None
        self._readable = anyio.Event()
        self._received = 0
        self._unwritten: list[bytes] = []
        self._segment = 0
        self._wake_at = 1
        self._bill = Bill(ipv6=False)
        self.largest_received = 0
        self.heard_at = time.monotonic()
        self.closed = anyio.Event()
        self.close_reason = ""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._connected = True
        self._socket = BorrowedSocket(transport.get_extra_info("socket"))
        self._congestion = Congestion(self._socket)
        self._tls = transport.get_extra_info("ssl_object") is not None
        self._bill = Bill(travels_as_ipv6(self._socket))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._decoder.space()

    def buffer_updated(self, nbytes: int) -> None:
        self._decoder.filled(nbytes)
        self.heard_at = time.monotonic()
        if self._on_frame is not None:
            self._dispatch(self._on_frame)
            return
        self._readable.set()
        if not self._decoder.space():
            # What follows the handshake may come right behind it, and waits in the kernel meanwhile.
            self.set_reading(False)

    def connection_lost(self, exc: Exception | None) -> None:
        if isinstance(exc, ssl.SSLError):
            self.close(describe_tls(exc))
        else:
            self.close("the far end closed the connection" if exc is None else describe(exc))

    async def expect(self, frame_type: type[Expected]) -> Expected:
        while (frame := self._decoder.next_frame()) is None:
            if self.closed.is_set():
                raise ConnectionError(self.close_reason)
            self.set_reading(True)
            await self._readable.wait()
            self._readable = anyio.Event()
        if isinstance(frame, Refusal):
            raise Refused(printable(frame.reason[:200].decode(errors="replace")), lasting=frame.lasting)
        if not isinstance(frame, frame_type):
            raise WireError(f"a {type(frame).__name__} frame came in place of {frame_type.__name__}")
        return frame

    def deliver_to(self, on_frame: Callable[[Frame], None], on_close: Callable[[], None]) -> None:
        self._on_frame, self._on_close = on_frame, on_close
        self._decoder.largest_body = LARGEST_BODY
        if self.closed.is_set():
            on_close()
        else:
            self._segment = info.mss if (info := self.tcp_info()) else 0
            self.set_reading(True)
            self._dispatch(on_frame)

    def _dispatch(self, on_frame: Callable[[Frame], None]) -> None:
        decoder, before = self._decoder, self._received
        try:
            while not self.closed.is_set() and (frame := decoder.next_frame()) is not None:
                if type(frame) is not Ack:
                    self._received += decoder.last_size
                    self.largest_received = max(self.largest_received, decoder.last_size)
                on_frame(frame)
        except WireError as error:
            self.close(str(error))
        if self._received != before:
            self._unwritten.append(encode(Ack(self._received)))
            self._write()
        if decoder.missing or self._wake_at > 1:
            self._sleep_until_whole()

    def _sleep_until_whole(self) -> None:
        """Have the kernel wake us once for the rest of a frame; once a packet would cost a whole core."""
        # TLS may already hold most of a record that it cannot decrypt yet.
        wanted = self._decoder.missing - (TLS_RECORD if self._tls else 0)
        wanted = wanted if wanted >= WORTH_SLEEPING else 1
        if wanted != self._wake_at and self.writable:
            self._wake_at = wanted
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, wanted)

    def set_reading(self, reading: bool) -> None:
        if self.writable and reading != self._reading:
            self._reading = reading
            (self._transport.resume_reading if reading else self._transport.pause_reading)()

    @property
    def writable(self) -> bool:
        return self._connected and not self.closed.is_set() and not self._transport.is_closing()

    @property
    def buffered(self) -> int:
        return self._transport.get_write_buffer_size()

    @property
    def unread(self) -> bytes:
        return self._decoder.waiting

    @property
    def local_address(self) -> str:
        return str(self._transport.get_extra_info("sockname")[0])

    @property
    def peer(self) -> Any:
        """The far end's socket address, or None if it had hung up before we looked."""
        return self._transport.get_extra_info("peername")

    def send(self, frame: Frame) -> int:
        """The frame leaves with whatever else this turn of the loop sends."""
        encoded = encode(frame)
        if not self._unwritten:
            asyncio.get_running_loop().call_soon(self._write)
        self._unwritten.append(encoded)
        return len(encoded)

    def send_data(self, flow: int, offset: int, payload: memoryview) -> None:
        self._unwritten.append(data_header(flow, offset, len(payload)))
        self._write(payload)

    def flush(self) -> None:
        self._write()

    def _write(self, payload: bytes | memoryview = b"") -> None:
        frames, self._unwritten = self._unwritten, []
        if not frames or not self.writable:
            return
        if self._tls or len(payload) < COPY_BELOW:
            self._transport.write(b"".join((*frames, payload)))
        else:
            self._transport.writelines((*frames, payload))
        if not payload and self._transport.get_write_buffer_size() > LARGEST_WRITE_BUFFER:
            self.close("the far end does not read")

    def payload_for(self, size: int) -> int:
        """The payload near `size` whose frame ends with a full packet, since a short one wastes a header."""
        if size < 0.9 * self._segment or not self._segment:
            return size
        packets = round(size / self._segment) * self._segment
        records = -(-packets // TLS_RECORD) if self._tls else 0
        return packets - DATA_OVERHEAD - records * TLS_RECORD_OVERHEAD

    def tcp_info(self) -> TcpInfo | None:
        return read_tcp_info(self._socket) if self.writable else None

    def pace(self, rate: float) -> None:
        self._congestion.pace(rate)

    def review_congestion(self, info: TcpInfo, now: float) -> None:
        self._congestion.review(info, now)

    def billed_bytes(self) -> int:
        """Both directions so far, with packet headers and retransmissions."""
        if info := self.tcp_info():
            self._bill.update(info)
        return self._bill.total

    def close(self, reason: str) -> None:
        """At once: what the kernel has yet to send has been given to other links."""
        if self.closed.is_set():
            return
        self.billed_bytes()
        self.close_reason = reason
        self.closed.set()
        self._readable.set()
        if self._connected:
            self._transport.abort()
        self._on_close()
