"""Sends through a Lane to a far end that runs nothing of ours, so that TCP's own acknowledgements confirm.

One Pump serves a lane. Each connection that shares the lane attaches to it and gets a PacedWriter:

    with pump.attach(transport) as writer:
        await writer.write(block)
        await writer.flush()

The kernel raises no event for an acknowledgement, so the pump polls: first when the oldest frame could have
been acknowledged, then less often the longer that takes, and never while nothing is unconfirmed.

The kernel counts bytes on the wire, which include TLS records and whatever else was written to the transport.
Each poll therefore moves the end of the newest frame to the end of the socket's send queue.
"""

import asyncio
import math
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from splitter.net.congestion import Congestion
from splitter.net.tcp_info import read_send_queue, read_tcp_info
from splitter.pacing.lane import Lane
from splitter.pacing.window import PACKET

SHORTEST_POLL = 0.001
LONGEST_POLL = 0.25
# A late poll reads as queueing delay, so it is late by at most this part of the target or of the wait.
POLL_PART = 0.2
# After this much in one go, the loop's other work gets a turn.
BYTES_PER_TURN = 1 << 20


@dataclass(slots=True)
class _Written:
    wire_end: int
    size: int
    sent_at: float
    owed: bool = True
    """The lane still waits for it."""


class PacedWriter:
    """One connection's share of a lane. Leaving its `with` block drops whatever is still queued."""

    def __init__(self, pump: "Pump", transport: asyncio.WriteTransport) -> None:
        self.written = 0
        """Payload handed to the transport."""
        self.confirmed = 0
        """Payload that the far end's kernel has acknowledged."""
        self.progress_at = time.monotonic()
        """The latest acknowledgement, or the write that ended a time with nothing unconfirmed."""
        self.refused = False
        """The far end has stopped reading: its receive window is shut."""
        self._pump = pump
        self._transport = transport
        self._socket = transport.get_extra_info("socket")
        self._blocks: deque[memoryview] = deque()
        self._frames: deque[_Written] = deque()
        self._wire_end = 0
        self._min_rtt = 0.0
        self._congestion = Congestion(self._socket) if self._socket else None
        self._in_flight = self._unsent = self._owed = self._newly_lost = 0
        self._lost: int | None = None
        self._closed = False
        self._changed = asyncio.Event()
        self._poll(self.progress_at)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def write(self, block: bytes | memoryview) -> None:
        """Queue a block, and return once it is the only one queued: in time to read the next.

        Like `flush` and `drain`, raises ConnectionResetError if the connection is gone.
        """
        if self._closed:
            raise ConnectionResetError("the connection was closed")
        if block:
            self._blocks.append(memoryview(block))
            if len(self._blocks) == 1:
                self._pump.wake()
        await self._until(lambda: len(self._blocks) <= 1)

    async def flush(self) -> None:
        """Wait until everything is with the transport. Do so before anyone else writes to it."""
        await self._until(lambda: not self._blocks)

    async def drain(self) -> None:
        """Wait until everything is acknowledged."""
        await self._until(lambda: not self._blocks and not self._frames)

    def close(self) -> None:
        """Leaves the transport open."""
        if not self._closed:
            self._closed = True
            self._changed.set()
            self._pump._detach(self)

    async def _until(self, condition: Callable[[], bool]) -> None:
        # A peer may hang up as soon as it has everything, so a closed connection alone is no error.
        while not condition():
            if self._closed:
                raise ConnectionResetError("the connection was closed")
            self._changed.clear()
            await self._changed.wait()

    @property
    def _ready(self) -> bool:
        return bool(self._blocks) and (not self._frames or self._frames[-1].owed)

    def _send(self, size: int, now: float) -> int:
        block = self._blocks[0]
        if size < len(block):
            block, self._blocks[0] = block[:size], block[size:]
        else:
            self._blocks.popleft()
            self._changed.set()
        if not self._frames:
            self.progress_at = now
        if self._congestion:
            self._congestion.pace(self._pump.lane.pacing_rate)
        self._transport.write(block)
        self._owed += len(block)
        self._in_flight += len(block)
        self.written += len(block)
        self._wire_end += len(block)
        self._frames.append(_Written(self._wire_end, len(block), now))
        return len(block)

    def _poll(self, now: float) -> None:
        frames, buffered, sacked = self._frames, self._transport.get_write_buffer_size(), 0
        if info := self._socket and read_tcp_info(self._socket):
            acked, queued, sacked = info.bytes_acked, read_send_queue(self._socket), info.bytes_sacked
            self._wire_end = max(self._wire_end, acked + queued)
            self._min_rtt, self._unsent = info.min_rtt, info.notsent + buffered
            self.refused = info.shuts_out(queued)
            self._lost = info.bytes_lost if self._lost is None else self._lost
            self._newly_lost += max(info.bytes_lost - self._lost, 0)
            self._lost = max(self._lost, info.bytes_lost)
            if self._congestion:
                self._congestion.review(info, now)
            if frames:
                frames[-1].wire_end = self._wire_end
        elif self._transport.is_closing():
            return
        else:
            # Without TCP_INFO, the best sign of progress is that the kernel takes more.
            acked = self._wire_end - buffered
        while frames and frames[0].wire_end <= acked:
            frame = frames.popleft()
            self.confirmed += frame.size
            self.progress_at = now
            self._owed -= frame.size * frame.owed
            self._pump.largest_confirmed = max(self._pump.largest_confirmed, frame.size)
            if not frames:
                self._changed.set()
        self._in_flight = self._owed and max(min(self._owed, self._wire_end - acked) - sacked, 1)
        self._unsent = min(self._unsent, self._in_flight)

    def _write_off(self) -> bool:
        """Have the lane stop waiting for what is under way. Return whether there was any."""
        owed, self._owed, self._in_flight, self._unsent = self._owed, 0, 0, 0
        for frame in self._frames:
            frame.owed = False
        return owed > 0


class Pump:
    """Call `wake` after each `lane.offer`. It has no task, and no timer while there is nothing to do."""

    def __init__(self, lane: Lane) -> None:
        self.lane = lane
        self._writers: deque[PacedWriter] = deque()
        self.largest_confirmed = 0
        self._timer: asyncio.Handle | None = None

    def attach(self, transport: asyncio.WriteTransport) -> PacedWriter:
        self._writers.append(writer := PacedWriter(self, transport))
        opened = transport.get_extra_info("socket")
        if self.lane.base_rtt is None and opened and (info := read_tcp_info(opened)):
            self.lane.expect(info.min_rtt, 1, time.monotonic())
        return writer

    @property
    def backlogged(self) -> bool:
        """Payload is waiting for the lane."""
        return any(writer._ready for writer in self._writers)

    def wake(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        now = time.monotonic()
        self._confirm(now)
        wait = min(self._send(now), self._next_poll(now))
        if wait < math.inf:
            self._timer = asyncio.get_running_loop().call_later(wait and max(wait, SHORTEST_POLL), self.wake)

    def _confirm(self, now: float) -> None:
        for writer in list(self._writers):
            if writer._frames:
                writer._poll(now)
            if writer._transport.is_closing():
                writer._closed = True
                writer._changed.set()
                self._remove(writer, now)
            elif len(self._writers) > 1 and self._in_the_way(writer, now):
                self._write_off(writer, now)
        writers, lost = self._writers, 0
        for writer in writers:
            lost, writer._newly_lost = lost + writer._newly_lost, 0
        in_flight, unsent = sum(each._in_flight for each in writers), sum(each._unsent for each in writers)
        backlog = min((each._unsent for each in writers if each._ready), default=0)
        self.lane.update(now, in_flight, lost, unsent, backlog)
        self.lane.receiver_lags = any(each.refused for each in writers)

    def _in_the_way(self, writer: PacedWriter, now: float) -> bool:
        """One stuck connection must not use up the window of the others."""
        if not writer._frames or not writer._frames[-1].owed:
            return False
        stuck = writer.refused or now - writer.progress_at > self.lane.stall_seconds
        return stuck and any(other._ready and not other._frames for other in self._writers)

    def _write_off(self, writer: PacedWriter, now: float) -> None:
        if writer._write_off():
            self.lane.skip_flight(now)

    def _remove(self, writer: PacedWriter, now: float) -> None:
        self._write_off(writer, now)
        self._writers.remove(writer)

    def _detach(self, writer: PacedWriter) -> None:
        writer._poll(now := time.monotonic())
        self._remove(writer, now)
        self.wake()

    def _send(self, now: float) -> float:
        """Returns the seconds until more may be sent."""
        lane, sent = self.lane, 0
        while size := lane.allowance(now):
            writer = self._next_writer()
            if writer is None:
                if not any(each._blocks for each in self._writers):
                    lane.starve(now)
                return math.inf
            if sent >= BYTES_PER_TURN:
                return 0.0
            # A lone small segment may wait for a delayed acknowledgement, and would pass for a longer path.
            if lane.window.draining and lane.rate * POLL_PART * lane.window.target.queue > 2 * PACKET:
                size = max(size, 2 * PACKET)
            size = writer._send(size, now)
            lane.sent(size, now)
            sent += size
        return math.inf if lane.wait is None else lane.wait

    def _next_writer(self) -> PacedWriter | None:
        for _ in range(len(self._writers)):
            self._writers.rotate(-1)
            if self._writers[-1]._ready:
                return self._writers[-1]
        return None

    def _next_poll(self, now: float) -> float:
        wait = math.inf
        for writer in self._writers:
            if writer._frames:
                early = writer._frames[0].sent_at + writer._min_rtt - now
                late = POLL_PART * max(self.lane.window.target.queue, min(-early, now - writer.progress_at))
                wait = min(wait, max(early, SHORTEST_POLL) if early > 0 else min(late, LONGEST_POLL))
        return wait
