"""One multipart upload: its parts over all links, its journal entry, and its end one way or the other."""

import itertools
import math
import time
from collections.abc import Callable

import anyio

from splitter.common.log import log
from splitter.common.proof import YES
from splitter.common.text import printable
from splitter.send.http.body import FileBody
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.http.scheduling.job import SHORTEST_PATIENCE, Held, Job
from splitter.send.http.state.journal import Header
from splitter.send.http.state.resumption import UploadGone
from splitter.send.s3.existing import Occupant
from splitter.send.s3.journal import S3Entry
from splitter.send.s3.object import PartsDiffer, S3Object, checksums_of
from splitter.send.s3.parts import Parts
from splitter.send.together import together
from splitter.web.link import HttpLink
from splitter.web.message import Fetch
from splitter.web.s3.key import Checksums

REPAIRS = 3


async def abandon(fetch: Fetch, target: S3Object, entry: S3Entry) -> None:
    """Leave no part of the entry's upload at the server.

    An upload whose ID never arrived has no parts, and cannot be told from another program's.
    """
    if entry.upload_id is not None:
        await target.abort(fetch, entry.upload_id, ours=YES)
    entry.clear()


class MultipartUpload:
    def __init__(
        self, dispatcher: Dispatcher, occupant: Occupant, entry: S3Entry, parts: Parts, parts_ahead: int
    ) -> None:
        self.md5s: dict[int, bytes] = {}
        self._dispatcher = dispatcher
        self._occupant = occupant
        self._target = occupant.target
        self._entry = entry
        self._parts = parts
        self._room = anyio.Semaphore(parts_ahead)
        self._began = time.monotonic()
        self._resumed = False
        self._doubtful: list[int] = []
        """Parts that were sent twice to a server that encrypts, where each copy gets its own ETag."""

    async def begin(self, header: Header) -> str | None:
        """The object's ETag, or None if another took the key meanwhile. May raise UploadGone."""
        upload_id = await self._create(header)
        await self._send_parts(upload_id)
        return await self._finish(upload_id)

    async def resume(self, upload_id: str, untouched: Callable[[], bool]) -> str | None:
        """As `begin`. `untouched` says whether the file is surely as it was when the upload began."""
        log.info("resuming an upload", key=printable(self._target.key), finished_parts=len(self._entry.etags))
        self._resumed = True
        async with together() as tasks:
            tasks.start_soon(self._check_held_parts, dict(self._entry.etags), untouched)
            await self._send_parts(upload_id)
        return await self._finish(upload_id)

    async def _check_held_parts(self, etags: dict[int, str], untouched: Callable[[], bool]) -> None:
        for number, etag in sorted(etags.items()):
            if (body := await self._parts.part(number)) is None:
                raise UploadGone("the file is shorter than it was")
            sums = await checksums_of(body)
            self.md5s[number] = sums.md5
            if sha256 := self._entry.sha256s.get(number):
                same = sha256 == sums.sha256.hex()
            else:
                same = etag.strip('"') == sums.md5.hex() or untouched()
            if not same:
                raise UploadGone("the file was rewritten")

    async def _finish(self, upload_id: str) -> str | None:
        repairs = REPAIRS if self._parts.repeatable else 0
        while True:
            await anyio.to_thread.run_sync(self._parts.check_unchanged)
            try:
                etag = await self._dispatcher.errand(lambda link: self._complete(link, upload_id))
            except PartsDiffer:
                if not (repairs and await self._forget_lost_parts(upload_id)):
                    raise
                repairs -= 1
                await self._send_parts(upload_id)
            else:
                if etag is not None:
                    self._entry.clear()
                return etag

    async def _complete(self, link: HttpLink, upload_id: str) -> str | None:
        etags, target = self._entry.etags, self._target
        if self._doubtful and (held := await target.held_parts(link, upload_id)):
            etags.update({number: held[number] for number in self._doubtful if number in held})
        # Not every server heeds the condition on the call itself.
        write = await self._occupant.clearance(link)
        return None if write is None else await target.complete(link, upload_id, etags, write)

    async def _forget_lost_parts(self, upload_id: str) -> bool:
        """Forget the parts that the server no longer holds as sent, and return whether there were any.

        When a part is sent on two links, the slower copy can replace the finished one, or delete it.
        """
        held = await self._dispatcher.errand(lambda link: self._target.held_parts(link, upload_id))
        if held is None:
            return False
        etags = self._entry.etags
        lost = [
            number for number, etag in etags.items() if held.get(number, "").strip('"') != etag.strip('"')
        ]
        for number in lost:
            del etags[number]
        return bool(lost)

    async def _create(self, header: Header) -> str:
        entry, target = self._entry, self._target
        if entry.header is not None:
            await self._dispatcher.errand(lambda link: abandon(link.fetch, target, entry))
        await anyio.to_thread.run_sync(entry.begin, header)
        upload_id = await self._dispatcher.errand(target.create)
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(entry.created, upload_id)
        return upload_id

    async def _send_parts(self, upload_id: str) -> None:
        with self._dispatcher.expecting(self._parts.size_without(self._entry.etags)) as arrived:
            async with together() as tasks:
                for number in itertools.count(1):
                    if number in self._entry.etags:
                        continue
                    await self._room.acquire()
                    if (body := await self._parts.part(number)) is None:
                        self._room.release()
                        break
                    tasks.start_soon(self._send_part, upload_id, number, body, await checksums_of(body))
                    arrived(body.size)

    async def _send_part(self, upload_id: str, number: int, body: FileBody, sums: Checksums) -> None:
        job = Job(
            lambda link, transfer: self._target.put_part(link, upload_id, number, transfer, sums),
            body,
            # On R2 a copy that is cut off takes the finished one with it, so it must be possible to resend.
            raceable=self._parts.repeatable,
            patience=self._patience(),
        )
        try:
            etag = await self._dispatcher.carry(job)
        except Held:
            raise UploadGone("the server still waits for a part that was lost with its link") from None
        if job.starts > 1 and etag.strip('"') != sums.md5.hex():
            self._doubtful.append(number)
        self.md5s[number] = sums.md5
        await anyio.to_thread.run_sync(self._entry.finished, number, etag, sums.sha256)
        self._parts.release(number)
        self._room.release()

    def _patience(self) -> float:
        """How long to wait for a stuck server: as long as beginning afresh would take."""
        if self._resumed or not self._parts.repeatable:
            return math.inf
        return max(SHORTEST_PATIENCE, time.monotonic() - self._began)
