"""One file in parts over all links, and their join."""

from collections.abc import Awaitable, Callable
from functools import partial

import anyio

from splitter.common.errors import SplitterError
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.together import together
from splitter.send.tus.fallback import AFTER_REFUSAL, THIS_FILE, PartsFailed
from splitter.send.tus.journal import TusEntry
from splitter.send.tus.part import Part
from splitter.send.tus.server import Refused, Server, Unjoined
from splitter.web.message import TryAgain, Way

# Each small request needs a connection, and a burst of those overflows a small server's queue.
ERRANDS_AT_ONCE = 4
TAKEN_AWAY = "the server takes finished parts away"


class PartedUpload:
    def __init__(
        self, dispatcher: Dispatcher, server: Server, entry: TusEntry, parts: list[Part], name: str
    ) -> None:
        self._dispatcher = dispatcher
        self._server = server
        self._entry = entry
        self._parts = parts
        self._name = name
        self._size = sum(part.size for part in parts)
        self._last_filled: Part | None = None

    async def run(self, parts_ahead: int, before_joining: Callable[[], Awaitable[None]]) -> str:
        """The joined upload. Raises PartsFailed."""
        self._check_no_join_is_open()
        try:
            # The second round sends only the parts that expired.
            for _ in range(2):
                await self._send(parts_ahead)
                await before_joining()
                if final := await self._join_unless_expired():
                    return final
        except Refused as refused:
            raise PartsFailed(str(refused), AFTER_REFUSAL) from None
        raise PartsFailed("the server keeps losing parts", THIS_FILE)

    async def _send(self, parts_ahead: int) -> None:
        opening, room = anyio.Semaphore(ERRANDS_AT_ONCE), anyio.Semaphore(parts_ahead)

        async def send(part: Part, arrived: Callable[[int], None]) -> None:
            async with opening:
                await part.open()
            arrived(held := part.offset)
            async with room:
                arrived(part.size - held)
                await part.fill()
            await self._check_parts_stay(part)

        with self._dispatcher.expecting(self._size) as arrived:
            async with together() as tasks:
                for part in self._parts:
                    tasks.start_soon(send, part, arrived)

    async def _check_parts_stay(self, filled: Part) -> None:
        """A hook may move each finished upload. It runs after the answer, so ask for the part before."""
        before, self._last_filled = self._last_filled, filled
        if before and before.just_filled and not self._server.has_joined and await before.is_gone():
            raise PartsFailed(TAKEN_AWAY, AFTER_REFUSAL)

    async def _join_unless_expired(self) -> str | None:
        absolute = self._server.wants_absolute_urls
        try:
            return await self._join(absolute)
        except Unjoined:
            gone = [part for part in self._parts if await part.is_gone()]
        if not gone:
            return await self._join(not absolute)
        if 2 * len(gone) >= len(self._parts) and any(part.just_filled for part in gone):
            raise PartsFailed(TAKEN_AWAY, AFTER_REFUSAL)
        return None

    async def _join(self, absolute: bool) -> str:
        self._server.fallback.check()
        final = await self._dispatcher.errand(partial(self._ask_to_join, absolute))
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(self._entry.joined, final)
        self._server.has_joined, self._server.wants_absolute_urls = True, absolute
        return final

    async def _ask_to_join(self, absolute: bool, way: Way) -> str:
        self._check_no_join_is_open()
        uploads = [part.upload for part in self._parts]
        # A link that is already dead should lose this request, which can be repeated, and not the join.
        await self._server.offset(way, uploads[-1])
        await anyio.to_thread.run_sync(self._entry.note_joining, True)
        try:
            return await self._server.join(way, uploads, self._name, self._size, absolute=absolute)
        except (TryAgain, SplitterError):
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(self._entry.note_joining, False)
            raise

    def _check_no_join_is_open(self) -> None:
        """Each join makes a copy, and a second one might lose its answer too. A whole upload cannot."""
        if self._entry.joining:
            raise PartsFailed("the answer to the join was lost, so a stray copy may remain", THIS_FILE)
