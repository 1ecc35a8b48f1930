"""The datagrams that wait for a link. Flows take turns, and what has waited too long is dropped."""

import math
from collections import deque
from collections.abc import Callable

from splitter.datagrams.pieces import NUMBER_SPACE, PIECE, Datagram

# A flow is light below this many bytes a second. A small packet costs as much work as a large one, so none
# counts for less than the second figure: the acknowledgements of a download in a VPN are no call.
LIGHT_RATE = 320_000
LEAST_COUNTED = 800
RATE_MEMORY_SECONDS = 0.25
LIGHT_AGAIN = 0.6
# A burst may wait longer than a queue that has stood for a second, as in CoDel. That one gets about a round
# trip, which is the buffer that a TCP inside the flow needs to keep the links full.
LONGEST_WAIT = 0.2
LONGEST_STANDING_WAIT = 0.08
STANDING_SECONDS = 1.0
# A live stream's reader has a buffer, and its key frames come in bursts.
LONGEST_LIVE_WAIT = 0.75
MOST_WAITING_BYTES = 8 << 20


class Source:
    """The outgoing half of one flow."""

    def __init__(self, flow: int, *, copied: bool, live: bool = False) -> None:
        self.flow = flow
        self.copied = copied
        """While it is light, each datagram takes two links."""
        self.live = live
        """It goes first even when it is heavy."""
        self.heavy = False
        self.waiting: deque[tuple[float, bytes]] = deque()
        self.waiting_since = 0.0
        self._next_number = 0
        self._rate = self._rated_at = 0.0

    def weigh(self, size: int, now: float) -> None:
        kept = math.exp(min(self._rated_at - now, 0) / RATE_MEMORY_SECONDS)
        self._rate, self._rated_at = kept * self._rate + max(size, LEAST_COUNTED) / RATE_MEMORY_SECONDS, now
        self.heavy = self._rate > LIGHT_RATE * (LIGHT_AGAIN if self.heavy else 1)

    def longest_wait(self, now: float) -> float:
        if self.live:
            return LONGEST_LIVE_WAIT
        return LONGEST_WAIT if now - self.waiting_since < STANDING_SECONDS else LONGEST_STANDING_WAIT

    def number(self, payload: bytes) -> Datagram:
        """As it leaves, so that a drop here is no gap for the far end to wait at."""
        self._next_number = ((number := self._next_number) + 1) % NUMBER_SPACE
        return Datagram(self.flow, number, self.heavy, payload)


class DatagramQueue:
    def __init__(self) -> None:
        self.urgent: dict[Source, None] = {}
        """Light and live flows, in turn."""
        self.bulk: dict[Source, None] = {}
        self.on_drop: Callable[[], None] = lambda: None
        self._size = 0

    def __bool__(self) -> bool:
        return bool(self.urgent or self.bulk)

    def add(self, source: Source, payload: bytes, now: float) -> None:
        self._expire(source, now)
        if self._size >= MOST_WAITING_BYTES:
            self.on_drop()
            return
        if not source.waiting:
            source.waiting_since = now
        source.waiting.append((now, payload))
        self._size += len(payload) + PIECE.size
        if source not in self.urgent and source not in self.bulk:
            self._enlist(source)

    def take(self, limit: int, now: float, *, urgent_only: bool = False) -> list[Datagram]:
        """Datagrams until they make up `limit` bytes. The last may pass it."""
        taken: list[Datagram] = []
        while limit > 0 and (turns := self.urgent or ({} if urgent_only else self.bulk)):
            del turns[source := next(iter(turns))]
            self._expire(source, now)
            while source.waiting and limit > 0:
                taken.append(source.number(payload := self._pop(source)))
                limit -= len(payload) + PIECE.size
            if source.waiting:
                self._enlist(source)
        return taken

    def forget(self, source: Source) -> None:
        self._expire(source, math.inf)
        self.urgent.pop(source, None)
        self.bulk.pop(source, None)

    def _enlist(self, source: Source) -> None:
        (self.bulk if source.heavy and not source.live else self.urgent)[source] = None

    def _expire(self, source: Source, now: float) -> None:
        too_old = now - source.longest_wait(now)
        while source.waiting and source.waiting[0][0] < too_old:
            self._pop(source)
            self.on_drop()

    def _pop(self, source: Source) -> bytes:
        payload = source.waiting.popleft()[1]
        self._size -= len(payload) + PIECE.size
        return payload
