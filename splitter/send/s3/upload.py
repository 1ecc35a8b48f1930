"""One multipart upload: its parts over all links, its journal entry, and its end one way or the other."""

import itertools
import math
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

import anyio

from splitter.common.log import log
from splitter.common.text import printable
from splitter.send.http.body import FileBody, NoBody
from splitter.send.http.dispatch import Dispatcher
from splitter.send.http.job import Held, Job
from splitter.send.http.link import HttpLink
from splitter.send.s3.errors import PartsDiffer, UploadGone
from splitter.send.s3.journal import Entry, Header
from splitter.send.s3.object import Checksums, Fetch, S3Object
from splitter.send.s3.parts import Parts

T = TypeVar("T")

SHORTEST_PATIENCE = 5.0
REPAIRS = 3


async def errand(dispatcher: Dispatcher, call: Callable[[HttpLink], Awaitable[T]]) -> T:
    """A call without payload, over whichever link is fastest."""
    return await dispatcher.carry(Job(lambda link, _: call(link), NoBody()))


async def abandon(fetch: Fetch, target: S3Object, entry: Entry) -> None:
    """Leave nothing of the entry's upload at the server."""
    if entry.upload_id is not None:
        await target.abort(fetch, entry.upload_id)
    elif entry.header is not None:
        await target.abort_empty_uploads(fetch, but=None)
    entry.clear()


class Upload:
    def __init__(self, dispatcher: Dispatcher, target: S3Object, entry: Entry, parts_ahead: int) -> None:
        self._dispatcher = dispatcher
        self._target = target
        self._entry = entry
        self._room = anyio.Semaphore(parts_ahead)
        self._began = time.monotonic()
        self._resumed = False
        self._doubtful: list[int] = []
        """Parts that were sent twice to a server that encrypts, where each copy gets its own ETag."""
        self._failure: Exception | None = None

    async def run(self, header: Header, parts: Parts) -> bool:
        """False if another object took the key meanwhile. Raises UploadGone if it has to begin afresh."""
        entry, target = self._entry, self._target
        if entry.header == header and entry.upload_id is not None:
            log.info("resuming an upload", key=printable(target.key), finished_parts=len(entry.etags))
            upload_id, self._resumed = entry.upload_id, True
        else:
            upload_id = await self._create(header)
        repairs = REPAIRS if parts.repeatable else 0
        while True:
            await self._send_parts(upload_id, parts)
            await anyio.to_thread.run_sync(parts.check_unchanged)
            try:
                if done := await errand(self._dispatcher, lambda link: self._complete(link, upload_id)):
                    entry.clear()
                return done
            except PartsDiffer:
                if not (repairs and await self._forget_lost_parts(upload_id)):
                    raise
                repairs -= 1

    async def _complete(self, link: HttpLink, upload_id: str) -> bool:
        etags, target = self._entry.etags, self._target
        if self._doubtful and (held := await target.held_parts(link, upload_id)):
            etags.update({number: held[number] for number in self._doubtful if number in held})
        # Not every server heeds the condition on the call itself.
        return await target.look(link) is None and await target.complete(link, upload_id, etags)

    async def _forget_lost_parts(self, upload_id: str) -> bool:
        """Whether there were any. The loser of a race can replace the winner's part, or take it with it."""
        held = await errand(self._dispatcher, lambda link: self._target.held_parts(link, upload_id))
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
            await errand(self._dispatcher, lambda link: abandon(link.fetch, target, entry))
        await anyio.to_thread.run_sync(entry.begin, header)
        job = Job(lambda link, _: target.create(link), NoBody())
        upload_id = await self._dispatcher.carry(job)
        with anyio.CancelScope(shield=True):
            await anyio.to_thread.run_sync(entry.created, upload_id)
        if job.starts > 1:
            await errand(self._dispatcher, lambda link: target.abort_empty_uploads(link.fetch, but=upload_id))
        return upload_id

    async def _send_parts(self, upload_id: str, parts: Parts) -> None:
        unseen = parts.size_without(self._entry.etags)
        self._dispatcher.unseen += unseen
        async with anyio.create_task_group() as tasks:
            try:
                for number in itertools.count(1):
                    if number in self._entry.etags:
                        continue
                    await self._room.acquire()
                    if (body := await parts.part(number)) is None:
                        self._room.release()
                        break
                    sums = await Checksums.of(body)
                    tasks.start_soon(
                        self._send_part, upload_id, number, body, sums, parts, tasks.cancel_scope
                    )
                    seen = min(body.size, unseen)
                    unseen -= seen
                    self._dispatcher.unseen -= seen
            except Exception as error:
                self._fail(error, tasks.cancel_scope)
            finally:
                self._dispatcher.unseen -= unseen
        if self._failure is not None:
            raise self._failure

    async def _send_part(
        self,
        upload_id: str,
        number: int,
        body: FileBody,
        sums: Checksums,
        parts: Parts,
        scope: anyio.CancelScope,
    ) -> None:
        job = Job(
            lambda link, transfer: self._target.put_part(link, upload_id, number, transfer, sums),
            body,
            # On R2 a copy that is cut off takes the finished one with it, so it must be possible to resend.
            raceable=parts.repeatable,
            patience=self._patience(parts),
        )
        try:
            etag = await self._dispatcher.carry(job)
            if job.starts > 1 and etag.strip('"') != sums.md5.hex():
                self._doubtful.append(number)
            await anyio.to_thread.run_sync(self._entry.finished, number, etag)
            parts.release(number)
            self._room.release()
        except Held:
            self._fail(UploadGone("the server still waits for a part that was lost with its link"), scope)
        except Exception as error:
            self._fail(error, scope)

    def _patience(self, parts: Parts) -> float:
        """Waiting for a server that is stuck is worth as much time as beginning afresh would cost."""
        if self._resumed or not parts.repeatable:
            return math.inf
        return max(SHORTEST_PATIENCE, time.monotonic() - self._began)

    def _fail(self, error: Exception, scope: anyio.CancelScope) -> None:
        """Callers get the first failure itself, not a group of all the parts' failures."""
        self._failure = self._failure or error
        scope.cancel()
