"""Learning something about a server from one request, before many others make the same mistake."""

from collections import defaultdict
from collections.abc import AsyncIterator, Hashable
from contextlib import asynccontextmanager

import anyio


class Scout:
    def __init__(self) -> None:
        self.known = False
        self._queues: dict[Hashable, anyio.Lock] = defaultdict(anyio.Lock)

    @asynccontextmanager
    async def turn(self, queue: Hashable = None) -> AsyncIterator[None]:
        """Until the answer is `known`, the requests of one queue go one at a time."""
        if not self.known:
            async with self._queues[queue]:
                if not self.known:
                    yield
                    return
        yield
