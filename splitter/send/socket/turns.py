"""Large files take turns to be read, so that they end one after another and memory stays bounded.

A file waits only for files that will end soon compared with itself, so a huge one holds up no smaller one.
"""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import anyio

AT_ONCE = 4
# A file does not wait for one that has more than this multiple of its own size left.
FAR_LARGER = 4
READ_AHEAD = 5 << 20

BytesLeft = Callable[[], int]


class Turns:
    def __init__(self) -> None:
        self._running: set[BytesLeft] = set()
        self._waiting: dict[BytesLeft, anyio.Event] = {}

    @property
    def read_ahead(self) -> int:
        """The bytes that each file may have waiting for the links."""
        return READ_AHEAD * AT_ONCE // max(len(self._running), AT_ONCE)

    @asynccontextmanager
    async def take(self, left: BytesLeft) -> AsyncIterator[None]:
        try:
            if self._may_start(left):
                self._running.add(left)
            else:
                self._waiting[left] = anyio.Event()
                await self._waiting[left].wait()
            yield
        finally:
            self._waiting.pop(left, None)
            self._running.discard(left)
            self._wake()

    def _may_start(self, left: BytesLeft) -> bool:
        return len(self._running) < AT_ONCE or left() < self._smallest_blocked()

    def _smallest_blocked(self) -> float:
        return sorted(each() for each in self._running)[AT_ONCE - 1] / FAR_LARGER

    def _wake(self) -> None:
        blocked = None
        for left in list(self._waiting):
            if len(self._running) >= AT_ONCE:
                blocked = self._smallest_blocked() if blocked is None else blocked
                if left() >= blocked:
                    continue
            self._running.add(left)
            self._waiting.pop(left).set()
            blocked = None
