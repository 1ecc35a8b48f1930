"""aiohttp's connection pool, opened through a link's Dialer and watched through TCP_INFO."""

import asyncio
import errno
import socket
import ssl
import struct
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import aiohttp
from aiohttp.client_proto import ResponseHandler
from yarl import URL

from splitter.common.errors import describe
from splitter.net.clat import travels_as_ipv6
from splitter.net.dial import Dialer
from splitter.net.tcp_info import Bill, TcpInfo, read_send_queue, read_tcp_info
from splitter.net.tls import describe_tls

CONNECT_SECONDS = 5.0
# S3 drops a connection that has been idle for about 20 s.
KEEP_SECONDS = 10.0
SPARE_SECONDS = 2.0
# While a reply is awaited nothing of ours is in flight, so only keep-alive probes show that the path is gone.
PROBE_AFTER_SECONDS = 2
SUSPECT_PROBES = 2
UNREAD_BODY_SECONDS = 120


class Unreachable(Exception):
    """No connection could be made. The message says why."""

    def __init__(self, reason: str, *, refused: bool = False) -> None:
        super().__init__(reason)
        self.refused = refused


@dataclass(eq=False)
class _Watched:
    transport: asyncio.Transport
    socket: Any
    bill: Bill
    exchanged: int = 0


class _Handler(ResponseHandler):
    bill: Callable[[], object] | None = None

    def data_received(self, data: bytes) -> None:
        # A connection that ends with its reply is gone before the next survey, and its bill with it.
        if self.bill:
            self.bill()
        # WsgiDAV adds a body to this answer to HEAD, which would pass for the answer to the next request.
        if self._skip_payload and data.startswith(b"HTTP/1.1 401 "):
            self.force_close()
            data = b"".join(data.partition(b"\r\n\r\n")[:2])
        super().data_received(data)


class LinkConnector(aiohttp.BaseConnector):
    def __init__(
        self,
        dialer: Dialer,
        tls: Callable[[], ssl.SSLContext],
        on_bill: Callable[[int], None],
        receive_buffer: Callable[[], int | None] = lambda: None,
    ) -> None:
        super().__init__(keepalive_timeout=KEEP_SECONDS, limit=0)
        self._dialer = dialer
        self._tls = tls
        self._on_bill = on_bill
        self._receive_buffer = receive_buffer
        self._watched: list[_Watched] = []
        self._spare: tuple[URL, ResponseHandler, float] | None = None
        self._dialing = 0
        self._borrowers: dict[object, Callable[[asyncio.Transport], None] | None] = {}
        self._silent_since = time.monotonic()
        self.heard_at = 0.0
        """When the server was last seen to acknowledge or send anything."""

    async def prepare(self, url: URL) -> None:
        """Open a connection, which the first request will use."""
        self._spare = url.origin(), await self._open(url), time.monotonic()

    async def knock(self, url: URL) -> None:
        """Check, for the price of a few packets, that the server can still be reached."""
        with await self._dial(url) as opened:
            if info := read_tcp_info(opened):
                self._on_bill(2 * Bill(travels_as_ipv6(opened)).update(info))

    def survey(self, now: float) -> float:
        """Bill the traffic so far. Returns the seconds for which an answer has been due and none has come."""
        if self._spare and now - self._spare[2] > SPARE_SECONDS:
            self._spare[1].close()
            self._spare = None
        due = self._dialing > 0
        for each in list(self._watched):
            if info := self._bill(each):
                if each.exchanged != info.bytes_acked + info.bytes_received:
                    self._silent_since = self.heard_at = now
                each.exchanged = info.bytes_acked + info.bytes_received
                # Bytes that wait behind a shut window are the server's delay, not the link's.
                queued = read_send_queue(each.socket)
                unanswered = queued > 0 and not info.shuts_out(queued)
                due = due or unanswered or info.unanswered_probes >= SUSPECT_PROBES
            elif each.transport.is_closing():
                self._watched.remove(each)
        if not due:
            self._silent_since = now
        return now - self._silent_since

    def reset_all(self) -> None:
        self.survey(time.monotonic())
        for each in self._watched:
            discard_on_close(each.transport)
            each.transport.abort()
        self._watched.clear()

    @contextmanager
    def lending(self, tell: Callable[[asyncio.Transport], None] | None) -> Iterator[None]:
        """`tell` learns which connection this task's request is about to use."""
        self._borrowers[task := asyncio.current_task()] = tell
        try:
            yield
        finally:
            del self._borrowers[task]

    async def connect(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> aiohttp.connector.Connection:
        connection = await super().connect(req, traces, timeout)
        if (tell := self._borrowers.get(asyncio.current_task())) and connection.transport:
            tell(connection.transport)
        return connection

    async def _create_connection(
        self, req: aiohttp.ClientRequest, traces: list[Any], timeout: aiohttp.ClientTimeout
    ) -> ResponseHandler:
        if self._spare and self._spare[0] == req.url.origin() and self._spare[1].is_connected():
            spare, self._spare = self._spare[1], None
            return spare
        return await self._open(req.url)

    async def _dial(self, url: URL) -> socket.socket:
        self._dialing += 1
        try:
            opened = await self._dialer.connect(url.raw_host or "", url.port or 0, CONNECT_SECONDS)
        except OSError as error:
            raise Unreachable(describe(error)) from None
        finally:
            self._dialing -= 1
        self._silent_since = self.heard_at = time.monotonic()
        return opened

    async def _open(self, url: URL) -> ResponseHandler:
        tls = self._tls() if url.scheme == "https" else None
        opened = await self._dial(url)
        ipv6 = travels_as_ipv6(opened)
        _limit_silence(opened)
        if size := self._receive_buffer():
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, size)
        loop = asyncio.get_running_loop()
        try:
            with self._dialer.tls_handshake(opened) if tls else nullcontext():
                transport, protocol = await loop.create_connection(
                    lambda: _Handler(loop),
                    sock=opened,
                    ssl=tls,
                    server_hostname=(url.raw_host or "").rstrip(".") if tls else None,
                )
        except ssl.SSLError as error:
            refused = not isinstance(error, ssl.SSLEOFError | ssl.SSLZeroReturnError)
            raise Unreachable(describe_tls(error), refused=refused) from None
        except OSError as error:
            cause = "the server hung up" if error.errno in (None, errno.ECONNRESET) else describe(error)
            raise Unreachable(
                f"the TLS handshake failed: {'timed out' if isinstance(error, TimeoutError) else cause}"
            ) from None
        self._watched.append(watched := _Watched(transport, transport.get_extra_info("socket"), Bill(ipv6)))
        protocol.bill = lambda: self._bill(watched)
        return protocol

    def _bill(self, watched: _Watched) -> TcpInfo | None:
        if info := read_tcp_info(watched.socket):
            self._on_bill(watched.bill.update(info))
        return info


def discard_on_close(transport: asyncio.BaseTransport) -> None:
    """Make closing reset the connection, so that bytes given up on do not go on using the link."""
    if opened := transport.get_extra_info("socket"):
        with suppress(OSError, ValueError):
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def _limit_silence(opened: socket.socket) -> None:
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    if sys.platform == "linux":
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, PROBE_AFTER_SECONDS)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 1)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, UNREAD_BODY_SECONDS * 1000)
