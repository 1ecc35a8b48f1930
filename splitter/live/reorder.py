"""Puts one SRT connection's packets back in order, because a stock listener asks again for every gap.

Packets behind a gap wait a little longer than packets have lately been late. After that the gap is passed
on, while SRT still has time to mend it. There is no I/O and no clock here.
"""

import bisect
import heapq
import math
from collections import deque

from splitter.live import srt

FIRST_LATENESS = 0.1
HOLD_OF_LATENESS = 1.5
SHORTEST_HOLD = 0.02
LONGEST_HOLD = 1.0
# The rest of SRT's latency is for the way here and for a retransmission.
HOLD_OF_LATENCY = 0.5
ASSUMED_LATENCY = 0.5
MEMORY_SECONDS = 20.0
MOST_HELD = 4096


class Reorderer:
    def __init__(self) -> None:
        self.latency = ASSUMED_LATENCY
        self._lateness, self._learned_at = FIRST_LATENESS, math.inf
        self._connection = b""
        self._next = 0
        """Like every number below, a sequence number that does not wrap."""
        self._held: dict[int, bytes] = {}
        self._order: list[int] = []
        self._waiting: deque[tuple[int, float]] = deque()
        self._leaders: deque[tuple[int, float]] = deque(maxlen=MOST_HELD)
        """The packets that were the highest yet, and when they came."""

    def __len__(self) -> int:
        return len(self._held)

    @property
    def hold(self) -> float:
        wanted = max(HOLD_OF_LATENESS * self._lateness, SHORTEST_HOLD)
        return min(wanted, HOLD_OF_LATENCY * self.latency, LONGEST_HOLD)

    def add(self, data: bytes, now: float) -> list[bytes]:
        """Returns the packets that may go on now."""
        ready: list[bytes] = []
        if srt.connection(data) != self._connection:
            ready = self._release(max(self._held, default=self._next))
            self._connection, self._next = srt.connection(data), srt.sequence(data)
            self._waiting.clear()
            self._leaders.clear()
        number = self._next + srt.distance(self._next, srt.sequence(data))
        if not self._leaders or number > self._leaders[-1][0]:
            self._leaders.append((number, now))
            self._waiting.append((number, now))
        elif not srt.is_retransmitted(data) and number not in self._held:
            self._learn(number, now)
        if number < self._next:
            ready.append(data)
        elif number not in self._held:
            self._held[number] = data
            heapq.heappush(self._order, number)
            ready += self._release(self._order[0] if len(self._held) > MOST_HELD else self._next)
        return ready + self.expire(now)

    def expire(self, now: float) -> list[bytes]:
        """Returns the packets that have waited long enough."""
        ready: list[bytes] = []
        waiting, too_old = self._waiting, now - self.hold
        while waiting and (waiting[0][0] < self._next or waiting[0][1] <= too_old):
            ready += self._release(waiting.popleft()[0])
        return ready

    def _release(self, through: int) -> list[bytes]:
        ready = []
        while self._order and self._order[0] <= max(through, self._next):
            number = heapq.heappop(self._order)
            ready.append(self._held.pop(number))
            self._next = number + 1
        return ready

    def _learn(self, number: int, now: float) -> None:
        overtaker = bisect.bisect_right(self._leaders, (number, math.inf))
        if overtaker < len(self._leaders):
            faded = self._lateness * math.exp(min(self._learned_at - now, 0) / MEMORY_SECONDS)
            lateness = min(now - self._leaders[overtaker][1], LONGEST_HOLD)
            self._lateness, self._learned_at = max(faded, lateness), now
