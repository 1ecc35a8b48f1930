"""Puts packets that crossed different links back in order, because their reader takes a gap for a loss.

Packets behind a gap wait a little longer than packets have lately been late. After that the gap is passed on.
"""

import bisect
import heapq
import math
from collections import deque
from collections.abc import Callable, Iterable

from splitter.pacing.pacer import Pacer

FIRST_LATENESS = 0.1
HOLD_OF_LATENESS = 1.5
SHORTEST_HOLD = 0.02
LONGEST_HOLD = 1.0
MEMORY_SECONDS = 20.0
MOST_HELD = 4096
# A filled gap frees many packets at once, which would overflow the reader's socket.
RELEASE_RATE = 25_000_000
RELEASE_BURST_SECONDS = 0.003
MOST_RELEASING_BYTES = 8 << 20


class Reorderer:
    """Its numbers do not wrap."""

    def __init__(self, longest_hold: float) -> None:
        self.longest_hold = longest_hold
        self.next = 0
        self._lateness, self._learned_at = FIRST_LATENESS, math.inf
        self._held: dict[int, bytes] = {}
        self._order: list[int] = []
        self._waiting: deque[tuple[int, float]] = deque()
        self._leaders: deque[tuple[int, float]] = deque(maxlen=MOST_HELD)
        """The packets that were the highest yet, and when they came."""

    def __len__(self) -> int:
        return len(self._held)

    @property
    def hold(self) -> float:
        return min(max(HOLD_OF_LATENESS * self._lateness, SHORTEST_HOLD), self.longest_hold, LONGEST_HOLD)

    def add(self, number: int, data: bytes, now: float, *, resent: bool = False) -> list[bytes]:
        """Returns the packets that may go on now. One that was `resent` says nothing of the links' delays."""
        ready: list[bytes] = []
        if not self._leaders or number > self._leaders[-1][0]:
            self._leaders.append((number, now))
            self._waiting.append((number, now))
        elif not resent and number not in self._held:
            self._learn(number, now)
        if number < self.next:
            ready.append(data)
        elif number not in self._held:
            self._held[number] = data
            heapq.heappush(self._order, number)
            ready += self._release(self._order[0] if len(self._held) > MOST_HELD else self.next)
        return ready + self.expire(now)

    def expire(self, now: float) -> list[bytes]:
        """Returns the packets that have waited long enough."""
        ready: list[bytes] = []
        waiting, too_old = self._waiting, now - self.hold
        while waiting and (waiting[0][0] < self.next or waiting[0][1] <= too_old):
            ready += self._release(waiting.popleft()[0])
        return ready

    def restart(self, number: int) -> list[bytes]:
        """Returns all that is held, and expects `number` next."""
        ready = self._release(max(self._held, default=self.next))
        self.next = number
        self._waiting.clear()
        self._leaders.clear()
        return ready

    def _release(self, through: int) -> list[bytes]:
        ready = []
        while self._order and self._order[0] <= max(through, self.next):
            number = heapq.heappop(self._order)
            ready.append(self._held.pop(number))
            self.next = number + 1
        return ready

    def _learn(self, number: int, now: float) -> None:
        overtaker = bisect.bisect_right(self._leaders, (number, math.inf))
        if overtaker < len(self._leaders):
            faded = self._lateness * math.exp(min(self._learned_at - now, 0) / MEMORY_SECONDS)
            lateness = min(now - self._leaders[overtaker][1], LONGEST_HOLD)
            self._lateness, self._learned_at = max(faded, lateness), now


class Release:
    """Hands packets to their reader no faster than it can take them."""

    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        self._deliver = deliver
        self._ready: deque[bytes] = deque()
        self._size = 0
        self._pacer = Pacer(RELEASE_BURST_SECONDS)
        self._pacer.rate = RELEASE_RATE

    def __len__(self) -> int:
        return len(self._ready)

    def add(self, packets: Iterable[bytes], now: float) -> None:
        for packet in packets:
            if self._size < MOST_RELEASING_BYTES:
                self._ready.append(packet)
                self._size += len(packet)
        while self._ready and not self._pacer.wait(now):
            packet = self._ready.popleft()
            self._size -= len(packet)
            self._pacer.spend(len(packet), now)
            self._deliver(packet)
