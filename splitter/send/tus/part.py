"""One upload at a tus server, filled request by request: a part of a file, or all of it."""

import math
import time
from collections.abc import Awaitable, Callable
from functools import partial

import anyio

from splitter.common.errors import DeliveryError
from splitter.send.http.body import FileBody
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.http.scheduling.job import SHORTEST_PATIENCE, Held, Job
from splitter.send.http.state.resumption import FRESH_STARTS, UploadGone
from splitter.send.source import Source
from splitter.send.tus.fallback import AFTER_TROUBLE, PartsFailed
from splitter.send.tus.journal import TusEntry
from splitter.send.tus.server import CreationFailed, Server
from splitter.web.link import HttpLink
from splitter.web.message import BodyTransfer
from splitter.web.retries import TRIES

SHORTEST_EXPIRY = 3600.0


class Part:
    def __init__(
        self,
        dispatcher: Dispatcher,
        server: Server,
        entry: TusEntry,
        source: Source,
        number: int,
        span: range,
        name: str | None = None,
    ) -> None:
        """It has a `name` if it is the whole file."""
        self.upload = entry.upload_of(number) or ""
        self.size = len(span)
        self.offset = 0
        self._dispatcher = dispatcher
        self._server = server
        self._entry = entry
        self._source = source
        self._number = number
        self._start = span.start
        self._name = name
        self._counted = 0
        self._cut_off = False
        """A request ended without an answer, so only the server knows how much it kept."""
        self._moved_on = False
        """The last request was dropped unsent, because the server had kept some of the one before."""
        self._stuck = False
        self._failed_creations = 0
        self._filled_at = -math.inf
        self._asking = anyio.Lock()

    async def open(self) -> None:
        """Create the upload, or learn how far an earlier run came."""
        self._check_still_wanted()
        self._cut_off = True
        await self._dispatcher.errand(self._catch_up)
        self._source.progress.add(max(self.offset - self._counted, 0), resumed=math.isinf(self._filled_at))
        self._counted = self.offset

    async def fill(self, before_the_end: Callable[[], Awaitable[object]] = anyio.lowlevel.checkpoint) -> None:
        setbacks, began = 0, time.monotonic()
        while (start := self.offset) < self.size:
            self._check_still_wanted()
            body = FileBody(
                self._source, self._start + start, min(self._server.request_size, self.size - start)
            )
            body.counted = min(max(self._counted - start, 0), body.size)
            if start + body.size == self.size:
                await before_the_end()
            # Waiting for a server that is stuck is worth as much time as beginning afresh would cost.
            job = Job(
                partial(self._append, body, start),
                body,
                patience=max(SHORTEST_PATIENCE, time.monotonic() - began),
            )
            # It counts as a repeat, since the server may still be waiting for the request that was cut off.
            job.starts = int(self._moved_on)
            try:
                await self._dispatcher.carry(job)
            except Held:
                self._stuck = self._cut_off = True
                await self._dispatcher.errand(self._catch_up)
                setbacks += 1
            else:
                setbacks += self.offset < start
            self._counted = max(self._counted, start + body.counted)
            self._filled_at = time.monotonic()
            if setbacks > FRESH_STARTS:
                raise DeliveryError("the server keeps losing the upload", retry=True)

    @property
    def just_filled(self) -> bool:
        """It is too new to have expired."""
        return time.monotonic() - self._filled_at < SHORTEST_EXPIRY

    async def is_gone(self) -> bool:
        return await self._dispatcher.errand(lambda link: self._server.offset(link, self.upload)) is None

    def _check_still_wanted(self) -> None:
        if self._name is None:
            self._server.fallback.check()

    async def _append(self, body: FileBody, start: int, link: HttpLink, transfer: BodyTransfer) -> None:
        await self._catch_up(link)
        # Some servers refuse a short request, so the rest of one that was cut off starts a full one.
        self._moved_on = self.offset != start
        if self._moved_on:
            return
        algorithm = self._server.abilities.checksum
        (digest,) = await body.digests(algorithm) if algorithm else [b""]
        self._cut_off = True
        self.offset = await self._server.append(link, self.upload, start, transfer, digest)
        self._cut_off = False

    async def _create(self, link: HttpLink) -> str:
        try:
            return await self._server.create(link, self.size, self._name)
        except CreationFailed as error:
            self._failed_creations += 1
            if self._name is None and self._failed_creations == TRIES:
                raise PartsFailed(str(error), AFTER_TROUBLE) from None
            raise

    async def _catch_up(self, link: HttpLink) -> None:
        # An attempt that was called off may still be waiting for the upload that it asked for.
        async with self._asking:
            if not self._cut_off:
                return
            held = await self._server.offset(link, self.upload) if self.upload and not self._stuck else None
            if held is not None and held > self.size:
                raise UploadGone("the server holds more than was sent")
            # The server may still wait for a request on a dead link, and keep the upload locked for it. A new
            # upload costs nothing while the old one is empty.
            if held is None or held == 0 < self.size:
                self.upload = await self._create(link)
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(self._entry.created, self._number, self.upload)
            self.offset, self._cut_off, self._stuck = held or 0, False, False
