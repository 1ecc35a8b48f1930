"""Learning something about a server from one request, before many others make the same mistake."""

from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable
from contextlib import asynccontextmanager

import anyio

from splitter.send.http.message import Reply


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


class Conditions:
    """Learns whether a server takes `If-None-Match: *`. A write that it refuses is sent again without."""

    def __init__(self) -> None:
        self._taken = True
        self._scout = Scout()

    async def write_if_new(
        self,
        link: Hashable,
        write: Callable[[dict[str, str]], Awaitable[Reply]],
        minds_header: Callable[[Reply], bool],
    ) -> Reply:
        """`write` is given the headers to add. Each link scouts for itself, so that none stands idle."""
        async with self._scout.turn(link):
            if not self._taken:
                return await write({})
            reply = await write({"If-None-Match": "*"})
            if minds_header(reply):
                reply = await write({})
                # If this is refused as well, the server minded some other header.
                self._taken = self._taken and minds_header(reply)
            self._scout.known |= reply.ok or reply.status == 412
            return reply
