"""When an unfinished upload is kept for later, and when it is taken off the server."""

import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from pathlib import Path
from typing import Generic

import anyio

from splitter.common.errors import DeliveryError, DestinationTrouble
from splitter.common.state import state_directory
from splitter.links.link import LinkContext
from splitter.send.carrier import Item
from splitter.send.http.body import open_source
from splitter.send.http.state.journal import E, Header, Journal

OPEN_UPLOADS = 4
FRESH_STARTS = 3
SWEEP_SECONDS = 3600.0
RESUMABLE_SECONDS = 7 * 86400.0


class UploadGone(Exception):
    """What the server holds of this upload is lost or of no use, so it must begin afresh."""


class Resumption(Generic[E]):
    def __init__(self, context: LinkContext, kind: type[E]) -> None:
        self._context = context
        self._journal = Journal(state_directory(), kind)
        self._holding = 0
        self._sweeping = anyio.Lock(fast_acquire=True)
        self._swept_at = -math.inf

    @asynccontextmanager
    async def hold(
        self, destination: str, key: str, abandon: Callable[[E], Awaitable[None]]
    ) -> AsyncIterator[E]:
        """Hold an upload's journal entry.

        At the end, an upload left in it is abandoned unless it will resume.
        """
        with closing(await anyio.to_thread.run_sync(self._journal.hold, destination, key)) as entry:
            keep = False
            self._holding += 1
            try:
                yield entry
            except BaseException as error:
                # A service tries again by itself after a restart, or once its keys are put right. At a full
                # destination only the last upload is kept, since the room of the others may let it finish.
                waits_for_room = isinstance(error, DestinationTrouble) and self._holding == 1
                keep = self._context.will_resume and (waits_for_room or not isinstance(error, DeliveryError))
                raise
            finally:
                self._holding -= 1
                if entry.header is not None and not keep:
                    await abandon(entry)

    async def sweep(self, destination: str, abandon: Callable[[E], Awaitable[None]]) -> None:
        """Abandon the uploads that a crash left behind and that nothing will resume."""
        async with self._sweeping:
            if time.monotonic() - self._swept_at < SWEEP_SECONDS:
                return
            self._swept_at = time.monotonic()
            entries = self._journal.unheld()
            while entry := await anyio.to_thread.run_sync(next, entries, None):
                with closing(entry):
                    header = entry.header
                    ours = header is not None and header.destination == destination
                    if header and ours and not await _resumable(header, entry.touched_at):
                        await abandon(entry)


async def _resumable(header: Header, touched_at: float) -> bool:
    if header.path is None or time.time() - touched_at > RESUMABLE_SECONDS:
        return False
    try:
        with await open_source(Item(header.key, Path(header.path))) as source:
            return header.may_be_of(source)
    except DeliveryError:
        return False
