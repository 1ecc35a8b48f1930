"""Files to S3: a small one as a single PUT, a large one striped over all links as a multipart upload."""

import functools
import math
import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import anyio
from yarl import URL

from splitter.common.errors import SplitterError, UsageError
from splitter.common.log import log
from splitter.common.state import state_directory
from splitter.common.text import printable
from splitter.engine.channel import State
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import DeliveryError, Item, Receipt
from splitter.send.http.base import LAST_REQUEST_SECONDS, RequestCarrier
from splitter.send.http.body import FileBody, open_source
from splitter.send.http.connector import Unreachable
from splitter.send.http.endpoint import check_only_file
from splitter.send.http.job import Job
from splitter.send.http.link import HttpLink
from splitter.send.http.message import LinkLost, Reply, Transfer, TryAgain
from splitter.send.s3.errors import UploadGone, failure
from splitter.send.s3.existing import accept_file, accept_stream
from splitter.send.s3.journal import Entry, Header, Journal
from splitter.send.s3.object import Checksums, S3Object
from splitter.send.s3.parts import SMALLEST_PART, FileParts, Parts, StreamParts, etag_of_parts
from splitter.send.s3.upload import Upload, abandon, errand
from splitter.send.source import Source

if TYPE_CHECKING:
    from splitter.send.s3.bucket import Bucket

OPEN_UPLOADS = 4
FRESH_STARTS = 3
SWEEP_SECONDS = 3600.0
RESUMABLE_SECONDS = 7 * 86400.0


def bucket_class() -> "type[Bucket]":
    try:
        from splitter.send.s3.bucket import Bucket
    except ImportError:
        raise UsageError(
            "s3:// links need the s3 extra: run pip install '.[s3]' in splitter's source folder"
        ) from None
    return Bucket


def trusted_file(spec: LinkSpec) -> Path | None:
    bundle = os.environ.get("AWS_CA_BUNDLE")
    return spec.ca_file or (Path(bundle) if bundle else None)


class S3Carrier(RequestCarrier):
    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self._bucket = functools.cache(bucket_class())
        self._located = anyio.Event()
        self._only_names: dict[URL, str] = {}
        self._journal = Journal(state_directory())
        self._open_uploads = anyio.Semaphore(OPEN_UPLOADS)
        self._hashing = anyio.Semaphore(2)
        self._sweeping = anyio.Lock(fast_acquire=True)
        self._swept_at = -math.inf

    def make_link(self, spec: LinkSpec) -> HttpLink:
        return HttpLink(spec, self.context, self, trusted_file(spec))

    async def locate(self, spec: LinkSpec) -> URL:
        bucket = self._bucket(spec.url.host or "")
        try:
            await bucket.load()
        except SplitterError as error:
            raise Unreachable(str(error), refused=True) from None
        self._located.set()
        return bucket.url

    async def _object(self, name: str, filler: LinkSpec | None = None) -> S3Object:
        await self._located.wait()
        spec = filler or self.context.links[0].spec
        bucket = self._bucket(spec.url.host or "")
        await bucket.load()
        key = spec.url.path[1:]
        if not key or key.endswith("/"):
            key += name
        elif filler:
            key += f".{name}"
        else:
            check_only_file(name, self._only_names.setdefault(spec.url, name))
        return S3Object(bucket, key, spec.headers)

    async def deliver(self, item: Item) -> Receipt:
        if item.folder:
            # S3 has no folders, and some servers would turn a marker for one into a file that is in the way.
            return Receipt(0)
        with await open_source(item) as source:
            target = await self._object(item.name)
            await self._sweep(target.bucket)
            if source.size is None:
                return await self._deliver_stream(target, source)
            if source.size <= SMALLEST_PART:
                return await self._put(target, FileBody(source))
            return await self._deliver_file(target, item, source)

    async def _put(self, target: S3Object, body: FileBody) -> Receipt:
        async with self._hashing:
            sums = await Checksums.of(body)

        async def put(link: HttpLink, transfer: Transfer) -> bool:
            return await target.look(link) is None and await target.put(link, transfer, sums)

        if await self.dispatcher.carry(Job(put, body, raceable=True)):
            return Receipt(body.size)
        receipt = await accept_file(self.dispatcher, target, await errand(self.dispatcher, target.look), body)
        # If all of it was sent, what we found is our own copy, whose answer was lost or lost a race.
        return Receipt(body.size) if 0 < body.size == body.counted else receipt

    async def _deliver_file(self, target: S3Object, item: Item, source: Source) -> Receipt:
        parts = FileParts(source)
        header = Header(
            target.bucket.identity, target.key, str(item.path), source.version.hex(), parts.part_size
        )
        async with self._entry(target) as entry:
            for start in range(FRESH_STARTS + 1):
                # After a first try, this finds the object if only the answer to its completion was lost.
                if stored := await errand(self.dispatcher, target.look):
                    receipt = await accept_file(self.dispatcher, target, stored, FileBody(source), parts)
                    return Receipt(parts.size) if start else receipt
                try:
                    if await self._upload(target, entry, header, parts):
                        return Receipt(parts.size)
                    stored = await errand(self.dispatcher, target.look)
                    await accept_file(self.dispatcher, target, stored, FileBody(source), parts)
                    return Receipt(parts.size)
                except UploadGone as gone:
                    log.warning("an upload begins afresh", key=printable(target.key), cause=str(gone))
                    await errand(self.dispatcher, lambda link: abandon(link.fetch, target, entry))
        raise DeliveryError("the server keeps losing the upload", retry=True)

    async def _deliver_stream(self, target: S3Object, stream: Source) -> Receipt:
        with closing(StreamParts(stream)) as parts:
            first = await parts.part(1)
            assert first is not None
            if first.size <= SMALLEST_PART:
                return await self._put(target, first)
            if stored := await errand(self.dispatcher, target.look):
                return await accept_stream(self.dispatcher, target, stored, parts)
            header = Header(target.bucket.identity, target.key, None, stream.version.hex(), parts.part_size)
            async with self._entry(target) as entry:
                try:
                    if await self._upload(target, entry, header, parts):
                        return Receipt(parts.size)
                    cause = "another object took that name meanwhile"
                except UploadGone as gone:
                    cause = f"the server lost the upload ({gone}), and standard input cannot be read again"
                stored = await errand(self.dispatcher, target.look)
                if stored and stored.etag == etag_of_parts(entry.etags):
                    return Receipt(parts.size)
                raise DeliveryError(cause)

    async def _upload(self, target: S3Object, entry: Entry, header: Header, parts: Parts) -> bool:
        parts_ahead = 2 * len(self.context.links) + 2
        return await Upload(self.dispatcher, target, entry, parts_ahead).run(header, parts)

    @asynccontextmanager
    async def _entry(self, target: S3Object) -> AsyncIterator[Entry]:
        """On the way out, whatever upload the entry still names is aborted, unless it will be resumed."""
        async with self._open_uploads:
            claim = self._journal.claim
            with closing(await anyio.to_thread.run_sync(claim, target.bucket.identity, target.key)) as entry:
                keep = False
                try:
                    yield entry
                except BaseException as error:
                    # A service tries again by itself after a restart, or once its keys are put right.
                    keep = self.context.will_resume and not isinstance(error, DeliveryError)
                    raise
                finally:
                    if entry.header is not None and not keep:
                        await self._abandon_now(target, entry)

    async def _abandon_now(self, target: S3Object, entry: Entry) -> None:
        """Needs no running link, so it works after Ctrl-C too."""
        links = [link for link in self.context.links if isinstance(link, HttpLink) and not link.capped]
        links.sort(key=lambda link: (link.state is not State.UP, link.spec.priority))
        for link in links[:3]:
            with (
                anyio.move_on_after(LAST_REQUEST_SECONDS, shield=True),
                suppress(Unreachable, LinkLost, TryAgain, SplitterError),
            ):
                async with link.new_client() as client:
                    await abandon(client.fetch, target, entry)
                    return
        if entry.upload_id is not None:
            log.warning("an unfinished upload is left for a later run to abort", key=printable(target.key))

    async def _sweep(self, bucket: "Bucket") -> None:
        """Abort the uploads to this bucket that a crash left behind and that nothing will resume."""
        async with self._sweeping:
            if time.monotonic() - self._swept_at < SWEEP_SECONDS:
                return
            self._swept_at = time.monotonic()
            entries = self._journal.unclaimed()
            while entry := await anyio.to_thread.run_sync(next, entries, None):
                with closing(entry):
                    header = entry.header
                    if header and header.bucket == bucket.identity and not await _resumable(entry, header):
                        headers = self.context.links[0].spec.headers
                        await self._abandon_now(S3Object(bucket, header.key, headers), entry)

    async def send_filler(self, link: HttpLink, transfer: Transfer) -> Reply:
        target = await self._object(f"splitter-probe-{os.urandom(8).hex()}", link.spec)
        return await target.call(link.fetch, "PUT", content=transfer)

    def refusal(self, link: HttpLink, reply: Reply) -> Exception:
        return failure(reply, link.spec.url.host or "")


async def _resumable(entry: Entry, header: Header) -> bool:
    if header.path is None or time.time() - entry.touched_at > RESUMABLE_SECONDS:
        return False
    try:
        with await open_source(Item(header.key, Path(header.path))) as source:
            return source.version.hex() == header.source
    except DeliveryError:
        return False
