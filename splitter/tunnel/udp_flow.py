"""One flow of datagrams over a session, in both directions. The same class serves both ends."""

import asyncio
import struct
import time
from collections import deque
from collections.abc import Callable

import anyio

from splitter.datagrams.pieces import LARGEST_PAYLOAD, Datagram
from splitter.datagrams.queue import Source
from splitter.datagrams.sink import Sink
from splitter.session.session import Session
from splitter.tunnel.circuit import Circuit
from splitter.tunnel.stats import TunnelStats
from splitter.tunnel.targets import Target
from splitter.wire.frames import Option

# As long as a NAT must remember a flow (RFC 4787).
IDLE_SECONDS = 120.0
RELEASE_SECONDS = 0.003
MOST_BEFORE_READY = 64
_ADDRESS = struct.Struct("!HB")


class UdpFlow(Circuit):
    def __init__(self, number: int, session: Session, options: Option, stats: TunnelStats) -> None:
        super().__init__(number)
        self.used_at = self.opened_at
        self._session, self._stats = session, stats
        self._source = Source(number, copied=Option.COPIED in options, live=Option.LIVE in options)
        self._sink = Sink(self._hand_over)
        self._before_ready: deque[bytes] = deque(maxlen=MOST_BEFORE_READY)
        self._deliver: Callable[[bytes], None] = self._before_ready.append
        self._timer: asyncio.TimerHandle | None = None

    def deliver_to(self, deliver: Callable[[bytes], None]) -> None:
        self._deliver = deliver
        while self._before_ready:
            deliver(self._before_ready.popleft())

    def send(self, payload: bytes) -> None:
        """`flush` must follow the last of a batch."""
        if self.failure is not None or len(payload) > LARGEST_PAYLOAD:
            self._stats.dropped_datagrams += 1
            return
        self.used_at = time.monotonic()
        self._stats.sent_datagrams += 1
        self._stats.sent_bytes += len(payload)
        self._session.send_datagram(self._source, payload, self.used_at)

    def flush(self) -> None:
        self._session.backlog.announce()

    def on_datagram(self, datagram: Datagram, now: float) -> None:
        if self.failure is None:
            self.used_at = now
            self._sink.add(datagram, now)
            self._arm()

    def _hand_over(self, payload: bytes) -> None:
        self._stats.received_datagrams += 1
        self._stats.received_bytes += len(payload)
        self._deliver(payload)

    def _arm(self) -> None:
        if self._timer is None and self._sink.holding:
            self._timer = asyncio.get_running_loop().call_later(RELEASE_SECONDS, self._release)

    def _release(self) -> None:
        self._timer = None
        self._sink.expire(time.monotonic())
        self._arm()

    async def until_idle(self) -> None:
        while (left := self.used_at + IDLE_SECONDS - time.monotonic()) > 0:
            await anyio.sleep(left)

    def close(self) -> None:
        self.failure = self.failure or "it was closed"
        self._session.datagrams.forget(self._source)
        if self._timer is not None:
            self._timer.cancel()
        # They point back at us, and a thousand flows would wait for the garbage collector.
        del self._sink, self._deliver


def with_address(target: Target, payload: bytes) -> bytes:
    """For a flow in which each datagram has its own destination or source."""
    host = target[0].encode()
    return _ADDRESS.pack(target[1], len(host)) + host + payload


def split_address(addressed: bytes) -> tuple[Target, bytes] | None:
    if len(addressed) < _ADDRESS.size:
        return None
    port, length = _ADDRESS.unpack_from(addressed)
    if not length or len(addressed) < (end := _ADDRESS.size + length):
        return None
    return (addressed[_ADDRESS.size : end].decode(errors="replace"), port), addressed[end:]
