"""Puts a stream's pieces back in order. They may overlap, and come more than once."""

import heapq

from splitter.common.ranges import Ranges

# What Python spends on keeping one piece apart.
PIECE_OVERHEAD = 200


class Reorder:
    def __init__(self) -> None:
        self.ready = bytearray()
        """In order, and not yet taken."""
        self.taken = 0
        self._arrived = Ranges()
        self._early: list[tuple[int, bytes]] = []

    @property
    def memory(self) -> int:
        return self._arrived.total - self.taken + PIECE_OVERHEAD * len(self._early)

    def add(self, offset: int, payload: bytes | memoryview) -> None:
        for start, end in self._arrived.gaps(offset, offset + len(payload)):
            fresh = payload[start - offset : end - offset]
            self._arrived.add(start, end)
            if start == self.taken + len(self.ready):
                self.ready += fresh
            else:
                heapq.heappush(self._early, (start, bytes(fresh)))
            while self._early and self._early[0][0] == self.taken + len(self.ready):
                self.ready += heapq.heappop(self._early)[1]

    def take(self, size: int) -> None:
        del self.ready[:size]
        self.taken += size
