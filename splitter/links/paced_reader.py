"""Receives through a Lane from a far end that runs nothing of ours, by steering TCP's receive window.

The idea is rLEDBAT's (RFC 9840). Opening a window by n bytes is what the lane calls sending them, and their
arrival in our kernel confirms them. One Intake serves a lane, and each answer that is awaited attaches to it:

    with intake.attach(transport, size) as reader:
        for each block that is read:
            await reader.admit(len(block))

The lever is TCP_WINDOW_CLAMP, and the kernel's habits shape the rest:

- The clamp is a distance from the last byte received, so every arrival opens the window by itself. The lane
  is charged for that afterwards. If it had no allowance, the clamp is lowered and the window stands still.
- A window never shrinks, and a wider one is announced only with the next acknowledgement.
- Autotuning raises the clamp, so it is set at every poll. Locking the buffer would stop that too, but would
  limit the window to `rmem_max`.
- The clamp cannot shut the window. Where even the least one brings more than the quota, we read late.
"""

import asyncio
import math
import socket
import time
from collections import deque
from contextlib import suppress
from typing import Self

from splitter.net.tcp_info import TcpInfo, read_tcp_info
from splitter.pacing.lane import Lane
from splitter.pacing.pacer import Pacer
from splitter.pacing.window import INITIAL, PACKET

POLL_SECONDS = 0.004
LONGEST_POLL = 0.1
POLL_OF_SILENCE = 0.1
# With less, a server waits for a delayed acknowledgement.
LEAST_SEGMENTS = 2
# A wider window takes effect late, and the server's own TCP then sends in bursts. So a link stays full only
# with a longer queue than an upload needs.
LEAST_QUEUE = 0.042
# What the lane grants into a silence is opened twice: by the clamp, and by the late bunch as it arrives.
MOST_SHARES = 1.5
# After a loss, the server's own window may be the smaller one. Ours would then lie unused, and pass for a
# queue. So a connection gets at most this multiple of what it brings in a round trip, which fades slowly.
WINDOW_OF_USE = 1.5
USE_KEPT = 0.8
LEAST_USE = 4 * PACKET
READ_BURST_SECONDS = 0.1
# A wake-up for each packet would take a whole core. So the kernel keeps up to this much, for this long.
BATCH_BYTES = 32 << 10
LONGEST_BATCH = 0.04


class PacedReader:
    """One answer's share of a lane. Positions count the connection's bytes, headers and TLS included."""

    def __init__(self, intake: "Intake", transport: asyncio.BaseTransport, size: int) -> None:
        self._intake = intake
        self._socket = transport.get_extra_info("socket")
        info = self._socket and read_tcp_info(self._socket)
        self._info: TcpInfo | None = info or None
        self._start = self._received = self._granted = self._limit = info.bytes_received if info else 0
        self._end = self._start + (size if info else 0)
        self._clamp = intake.share
        self._ahead = 0
        """An estimate of what has arrived behind a lost packet."""
        self._edge = self._window_edge(info) if info else 0
        self._use = float(self._edge - self._received)
        self._used_since = time.monotonic() + (info.min_rtt if info else 0), self._received
        self._read_at, self._batching = -math.inf, False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._batch(False)
        self._intake._detach(self)

    def expect(self, size: int | None) -> None:
        """The answer has turned out to be this long. None is without a known end."""
        if self._info:
            self._end = max(self._start + (1 << 62 if size is None else size), self._granted)

    async def admit(self, size: int) -> None:
        """Wait until the quota allows for a block that has been read."""
        self._read_at = time.monotonic()
        await self._intake._admit(size)

    @property
    def _owed(self) -> int:
        return max(self._granted - self._received - self._ahead, 0)

    @property
    def _most(self) -> float:
        return WINDOW_OF_USE * max(self._use, LEAST_USE) if self._intake.lossy else math.inf

    def _measure_use(self, info: TcpInfo) -> None:
        (then, before), now, arrived = self._used_since, time.monotonic(), self._received + self._ahead
        if now - then >= (rtt := max(info.receiver_rtt_microseconds / 1e6, info.min_rtt, POLL_SECONDS)):
            self._use = max((arrived - before) * rtt / (now - then), USE_KEPT * self._use)
            self._used_since = now, arrived

    def _window_edge(self, info: TcpInfo) -> int:
        # A server in slow start uses no more of the window than it has sent already.
        window = min(self._clamp, info.window_threshold, INITIAL + info.bytes_received)
        return info.bytes_received + window

    def _poll(self) -> int:
        """Returns the bytes that are newly found to be lost."""
        last, info = self._info, self._info and read_tcp_info(self._socket)
        if not last or not info or info.segs_in == last.segs_in:
            return 0
        self._info, self._received = info, info.bytes_received
        self._edge = max(self._edge, self._window_edge(info))
        in_order, strays = info.bytes_received - last.bytes_received, info.reordered_in - last.reordered_in
        packets, had_gap = info.segs_in - last.segs_in, self._ahead > 0
        if strays > 0 or (had_gap and packets == 1):
            ahead = self._ahead + packets * info.mss - in_order
            self._ahead = min(ahead, self._edge - self._received) if ahead >= info.mss else 0
        elif in_order:
            self._ahead = 0
        self._measure_use(info)
        return info.mss if strays > 0 and not had_gap else 0

    def _review_batching(self, now: float) -> None:
        self._batch(self._end - self._received > 2 * BATCH_BYTES and now - self._read_at < LONGEST_BATCH)

    def _batch(self, batching: bool) -> None:
        if batching != self._batching:
            self._batching = batching
            with suppress(OSError, ValueError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, BATCH_BYTES if batching else 1)

    def _set_clamp(self, share: int) -> None:
        if self._info:
            # At its end, the window is kept for the connection's next answer.
            wanted = share if self._granted >= self._end else self._limit - self._received
            most = int(min(MOST_SHARES * share, self._most)) + self._ahead
            self._clamp = max(min(wanted, most), LEAST_SEGMENTS * self._info.mss)
            with suppress(OSError, ValueError):
                self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, self._clamp)


class Intake:
    """Call `wake` after each `lane.offer`. It has no task, and no timer while nothing is awaited."""

    def __init__(self, lane: Lane, connections: int) -> None:
        """The lane starts with a first window for each of so many `connections`."""
        self.lane = lane
        self.min_rtt = math.inf
        self.lossy = False
        self._connections = connections
        self._least_window = LEAST_SEGMENTS * PACKET
        self._readers: list[PacedReader] = []
        self._on_their_way: deque[tuple[float, int]] = deque()
        """When bytes were granted, and how many, for those that cannot have arrived yet."""
        self._too_recent = 0
        self._reading = Pacer(READ_BURST_SECONDS)
        self._timer: asyncio.TimerHandle | None = None

    @property
    def share(self) -> int:
        """One connection's part of the window."""
        return int(self.lane.window.size / max(sum(each._owed > 0 for each in self._readers), 1))

    def restrains(self, connections: int) -> bool:
        """Whether windows alone can hold so many connections to the quota. On a short path they cannot."""
        return connections * self._least_window < self.lane.quota * self.min_rtt < math.inf

    def attach(self, transport: asyncio.BaseTransport, size: int) -> PacedReader:
        """Call it as the request is sent, with the size of the answer that is expected."""
        self._readers.append(reader := PacedReader(self, transport, size))
        if info := reader._info:
            self.min_rtt = min(self.min_rtt, info.min_rtt)
            self._least_window = LEAST_SEGMENTS * info.mss
            if self.lane.base_rtt is None:
                self.lane.expect(info.min_rtt, self._connections, time.monotonic())
        self.wake()
        return reader

    def _detach(self, reader: PacedReader) -> None:
        if reader in self._readers:
            reader._poll()
            self._readers.remove(reader)
            if reader._owed > PACKET:
                self.lane.skip_flight(time.monotonic())
            self.wake()

    async def _admit(self, size: int) -> None:
        if self.lane.quota:
            self._reading.set_rate(self.lane.quota, now := time.monotonic())
            self._reading.spend(size, now)
        # The quota may rise meanwhile.
        while self.lane.quota and (wait := self._reading.wait(time.monotonic())) > POLL_SECONDS:
            await asyncio.sleep(min(wait, LONGEST_POLL))
            self._reading.set_rate(self.lane.quota, time.monotonic())

    def wake(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        now = time.monotonic()
        self._confirm(now)
        self._open(now)
        share = self.share
        for reader in self._readers:
            reader._set_clamp(share)
            reader._review_batching(now)
        if self._readers or self.lane.in_flight:
            wait = min(max(POLL_SECONDS, POLL_OF_SILENCE * self.lane.silence(now)), LONGEST_POLL)
            self._timer = asyncio.get_running_loop().call_later(wait, self.wake)

    def _confirm(self, now: float) -> None:
        lost = sum(reader._poll() for reader in self._readers)
        self.lossy |= lost > 0
        # A server may use window that we did not count, such as the SYN's. It must not pass for a short path.
        while self._on_their_way and self._on_their_way[0][0] <= now - self.min_rtt:
            self._too_recent -= self._on_their_way.popleft()[1]
        in_flight = max(sum(reader._owed for reader in self._readers), self._too_recent)
        # To the lane, servers that use no more window are a TCP that holds a backlog.
        backlog = 1 << 30 if self._saturated else 0
        self.lane.update(now, min(in_flight, self.lane.in_flight), lost, backlog=backlog)

    @property
    def _saturated(self) -> bool:
        unfinished = [reader for reader in self._readers if reader._granted < reader._end]
        return bool(unfinished) and all(reader._owed >= reader._most for reader in unfinished)

    def _open(self, now: float) -> None:
        allowed = self.lane.allowance(now) > 0 or self._saturated
        for reader in self._readers:
            if (slid := min(reader._edge, reader._end) - reader._granted) > 0:
                self._grant(reader, slid, now)
            if allowed:
                reader._limit = reader._granted
        while size := self.lane.allowance(now):
            wanting = [reader for reader in self._readers if reader._granted < reader._end]
            if not wanting:
                self.lane.starve(now)
                return
            reader = min(wanting, key=lambda each: (each._owed >= each._most, each._owed))
            if reader._owed >= reader._most:
                return
            self._grant(reader, min(size, reader._end - reader._granted), now)
            reader._limit = reader._granted

    def _grant(self, reader: PacedReader, size: int, now: float) -> None:
        reader._granted += size
        self._on_their_way.append((now, size))
        self._too_recent += size
        self.lane.sent(size, now)
