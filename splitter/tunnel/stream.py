"""One TCP connection's two directions over a session. The same class serves both ends.

A direction is over when its Finish has been passed on and the far end has reported every byte taken. A stream
that breaks first passes on, for a moment, what came before the break: a server's last words often explain it.
"""

import asyncio
import os
import socket
import struct
import time
from contextlib import suppress

import anyio

from splitter.common.errors import describe
from splitter.pacing.pacer import Pacer
from splitter.session.session import Session
from splitter.tunnel.circuit import Circuit
from splitter.tunnel.credit import FLOOR, CreditAccount, Pool
from splitter.tunnel.reorder import Reorder
from splitter.tunnel.stats import TunnelStats
from splitter.wire.frames import Credit, Finish, Refused, WireError

READ_SIZE = 64 << 10
# Writes are interactive while they are this small and stay within this rate.
SMALL_WRITE = 4 << 10
INTERACTIVE_RATE = 64_000.0
INTERACTIVE_BURST_SECONDS = 0.25
# Bytes taken are reported from this many on. It must be below FLOOR, or a stream could wait for a report that
# is never due.
REPORT_FROM = FLOOR // 2
REPORT_AT_ONCE = 512 << 10
REPORT_SECONDS = 0.005
LAST_WORDS_SECONDS = 1.0
# Without this limit the kernel would take megabytes for a program that never reads, and the far end would
# count them as read.
UNSENT_IN_KERNEL = 128 << 10
_CLOSE_WITH_RESET = struct.pack("ii", 1, 0)
_CLOSE_IN_ORDER = struct.pack("ii", 0, 0)


def prepare(local: socket.socket) -> None:
    """From here on, closing the socket resets it. Even if we are killed, a cut stream cannot look whole."""
    local.setblocking(False)
    # A socket that is already broken may refuse these, and says so at its first use.
    with suppress(OSError):
        local.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _CLOSE_WITH_RESET)
        local.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        local.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            local.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_IN_KERNEL)


def close_in_order(local: socket.socket) -> None:
    """Undoes `prepare`, for a connection that has ended as it should."""
    with suppress(OSError):
        local.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _CLOSE_IN_ORDER)


class Stream(Circuit):
    """`waiting` encloses only the time before `carry`."""

    def __init__(self, number: int, session: Session, pool: Pool, stats: TunnelStats) -> None:
        super().__init__(number)
        self._flow = session.open_flow(number)
        self._flow.in_order, self._flow.top_up = True, self._top_up
        self.incoming = Reorder()
        self.all_sent = anyio.Event()
        """Set once the local socket has been read to its end, and the far end has taken all of it."""
        self._session = session
        self._stats = stats
        self._local: socket.socket | None = None
        self._reading, self._writing = anyio.CancelScope(), anyio.CancelScope()
        self._credit = CreditAccount(pool)
        self._credited, self._arrived = anyio.Event(), anyio.Event()
        self._interactive = Pacer(INTERACTIVE_BURST_SECONDS)
        self._interactive.rate = INTERACTIVE_RATE
        self._read_ahead = b""
        self._read_all = False
        self._incoming_size: int | None = None
        self._reported = 0
        self._report_timer: asyncio.TimerHandle | None = None

    @property
    def sent_bytes(self) -> int:
        return self._credit.sent

    @property
    def all_received(self) -> bool:
        return self.incoming.taken == self._incoming_size

    async def carry(self, local: socket.socket, read_ahead: bytes = b"") -> None:
        """Until both directions are over, or `failure` says why not. The caller closes the socket."""
        self._local, self._read_ahead = local, read_ahead
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._write_out, local)
                with self._reading:
                    await self._read_in(local)
        finally:
            self._local = None
        if self.failure is None:
            self.far_end_holds_it = False
            close_in_order(local)

    async def _read_in(self, local: socket.socket) -> None:
        while not self._read_all:
            if not self._credit.room:
                await self._next_credit()
                continue
            if not self._read_ahead:
                await anyio.wait_readable(local)
            if data := self._read(READ_SIZE):
                self._send(data)
                await self._flow.wait_sent()
        if self.failure is None:
            self._session.send_message(Finish(self.number, self._credit.sent))
        while self.failure is None and self._credit.outstanding:
            await self._next_credit()
        if self.failure is not None:
            await self._flow.wait_confirmed()
        else:
            self.all_sent.set()

    async def _next_credit(self) -> None:
        self._credited = anyio.Event()
        await self._credited.wait()

    def _read(self, most: int) -> bytes:
        if self._local is None or self._read_all or not (size := min(most, self._credit.room)):
            return b""
        try:
            data, self._read_ahead = (
                self._read_ahead[:size] or self._local.recv(size),
                self._read_ahead[size:],
            )
        except BlockingIOError:
            return b""
        except OSError as error:
            self._socket_failed(describe(error))
            data = b""
        self._read_all = not data
        self._credit.spend(len(data))
        self._stats.sent_bytes += len(data)
        return data

    def _send(self, data: bytes) -> None:
        flow, now, offset = self._flow, time.monotonic(), self._credit.sent - len(data)
        flow.waiting_since = now
        if len(data) <= SMALL_WRITE and not self._interactive.wait(now):
            self._interactive.spend(len(data), now)
            self._session.hurry(flow, offset, data, now)
        else:
            flow.write(offset, data)

    def _top_up(self, frame_size: int) -> None:
        # Reading as the links pull keeps the backlog in the program's own socket, yet no link runs dry.
        if data := self._read(max(READ_SIZE, 2 * frame_size)):
            self._flow.write(self._credit.sent - len(data), data)

    async def _write_out(self, local: socket.socket) -> None:
        incoming = self.incoming
        try:
            with self._writing:
                while not self.all_received:
                    if incoming.ready:
                        await self._write_some(local)
                    elif self.failure is None:
                        self._arrived = anyio.Event()
                        await self._arrived.wait()
                    else:
                        return
                self._report()
                local.shutdown(socket.SHUT_WR)
        except OSError as error:
            self._socket_failed(describe(error))

    async def _write_some(self, local: socket.socket) -> None:
        try:
            size = local.send(self.incoming.ready)
        except BlockingIOError:
            await anyio.wait_writable(local)
            return
        self.incoming.take(size)
        self._stats.received_bytes += size
        unreported = self.incoming.taken - self._reported
        if unreported >= REPORT_AT_ONCE:
            self._report()
        elif unreported >= REPORT_FROM and self._report_timer is None:
            self._report_timer = asyncio.get_running_loop().call_later(REPORT_SECONDS, self._report)

    def _report(self) -> None:
        if self._report_timer is not None:
            self._report_timer.cancel()
            self._report_timer = None
        if self.far_end_holds_it and self._reported < self.incoming.taken:
            self._reported = self.incoming.taken
            self._session.send_message(Credit(self.number, self._reported))

    def on_data(self, offset: int, payload: bytes | memoryview) -> None:
        self.incoming.add(offset, payload)
        if self.incoming.ready:
            self._arrived.set()

    def on_credit(self, taken: int) -> None:
        if taken > self._credit.sent:
            raise WireError("a stream was credited with more than it sent")
        self._credit.taken(taken, time.monotonic())
        self._credited.set()

    def on_finish(self, size: int) -> None:
        self._incoming_size = size
        self._arrived.set()

    def on_reset(self, reason: str, refused: Refused = Refused.NO) -> None:
        super().on_reset(reason, refused)
        self._writing.deadline = min(self._writing.deadline, anyio.current_time() + LAST_WORDS_SECONDS)
        self._arrived.set()

    def abort(self, reason: str, refused: Refused = Refused.NO) -> None:
        super().abort(reason, refused)
        self._writing.cancel()

    def _break(self, reason: str, refused: Refused) -> None:
        super()._break(reason, refused)
        self._flow.close()
        self._reading.cancel()

    def check_socket(self) -> None:
        """Notice a reset that comes while we neither read nor write."""
        if self._local is not None and (code := self._local.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)):
            self._socket_failed(os.strerror(code))

    def _socket_failed(self, reason: str) -> None:
        if self.failure is None:
            self.failure = reason
            self._writing.cancel()
            self._reading.deadline = anyio.current_time() + LAST_WORDS_SECONDS
            self._credited.set()

    def close(self) -> None:
        self._flow.close()
        self._flow.top_up = None
        self._credit.close()
        if self._report_timer is not None:
            self._report_timer.cancel()
