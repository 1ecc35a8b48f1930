"""Files to S3: a small one as a single PUT, a large one striped over all links as a multipart upload."""

import os
import stat
from contextlib import AbstractAsyncContextManager, closing, nullcontext
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import anyio
from yarl import URL

from splitter.common.errors import DeliveryError, SplitterError
from splitter.common.keyed_locks import KeyedLocks
from splitter.common.log import log
from splitter.common.proof import YES, Existing, Write
from splitter.common.text import printable
from splitter.links.link import LinkContext
from splitter.links.spec import SMALLEST_S3_PART, LinkSpec
from splitter.send.carrier import Item, Listing, NameTaken, Receipt
from splitter.send.existing import found_receipt, written_receipt
from splitter.send.http.base import RequestCarrier, under_free_name
from splitter.send.http.body import FileBody, open_source
from splitter.send.http.endpoint import check_only_file
from splitter.send.http.scheduling.job import Job
from splitter.send.http.state.journal import Header
from splitter.send.http.state.resumption import FRESH_STARTS, OPEN_UPLOADS, Resumption, UploadGone
from splitter.send.s3.existing import TAKEN, Occupant
from splitter.send.s3.journal import S3Entry
from splitter.send.s3.object import S3Object, checksums_of
from splitter.send.s3.parts import FileParts, StreamParts, etag_of_parts, multipart_etag, part_size_for
from splitter.send.s3.upload import MultipartUpload, abandon
from splitter.send.source import Source
from splitter.send.together import together
from splitter.web.link import HttpLink
from splitter.web.message import BodyTransfer, Reply
from splitter.web.s3.errors import failure
from splitter.web.s3.metadata import FOLDER_MARKER, Metadata, escape
from splitter.web.s3.settings import bucket_class, trusted_file

if TYPE_CHECKING:
    from splitter.send.s3.bucket import TargetBucket


class S3Carrier(RequestCarrier):
    keeps_symlinks = True

    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        # It says what to install if the import below would fail.
        bucket_class()
        from splitter.send.s3.bucket import TargetBucket

        self._bucket = cache(TargetBucket)
        self._located = anyio.Event()
        self._only_names: dict[URL, str] = {}
        self._resumption = Resumption(context, S3Entry)
        self._open_uploads = anyio.Semaphore(OPEN_UPLOADS)
        self._marking = anyio.Semaphore(self.concurrency)
        self._hashing = anyio.Semaphore(2)
        self._keys = KeyedLocks()

    def make_link(self, spec: LinkSpec) -> HttpLink:
        return HttpLink(spec, self.context, self, trusted_file(spec))

    async def locate(self, spec: LinkSpec) -> URL:
        url = await self._bucket(spec.url.host or "").locate()
        self._located.set()
        return url

    async def _object(self, name: str, filler: LinkSpec | None = None) -> S3Object:
        await self._located.wait()
        spec = filler or self.context.links[0].spec
        bucket = self._bucket(spec.url.host or "")
        await bucket.load()
        key, escaped = spec.url.path[1:], False
        if not key or key.endswith("/"):
            key, escaped = key + escape(name), escape(name) != name
        elif filler:
            key += f".{name}"
        else:
            check_only_file(name, self._only_names.setdefault(spec.url, name))
        return S3Object(bucket, key, spec.headers, escaped=escaped)

    def _turn(self, target: S3Object) -> AbstractAsyncContextManager[None]:
        """Of two names with one key, the second must find the first, even if the server has no conditions."""
        return self._keys.turn(target.key) if target.ambiguous else nullcontext()

    async def place(self, link: HttpLink, name: str) -> S3Object:
        return await self._object(name)

    async def deliver(self, item: Item) -> Receipt:
        if item.folder:
            # S3 has no folders. `finish_folders` stores markers for them, if the user wants that.
            return Receipt(0)
        target = await self._object(item.name)
        async with self._turn(target):
            return await self._deliver(target, item)

    async def _deliver(self, target: S3Object, item: Item) -> Receipt:
        with await open_source(item) as source:
            await self._resumption.sweep(target.bucket.identity, partial(self._abandon, target.bucket))
            if source.size is None:
                if item.existing is Existing.SKIP and await self.has(item.name) is YES:
                    raise NameTaken(TAKEN)
                with closing(StreamParts(source, self.part_size)) as parts:
                    return await under_free_name(
                        item, lambda name: self._deliver_stream(name, item, source, parts)
                    )
            assert item.fingerprint.stamp is not None
            mode = stat.S_IFLNK | 0o777 if item.symlink else source.stat.st_mode
            target.describe(Metadata(mode, item.fingerprint.stamp.modified, item.folder_modes))
            if item.symlink:
                # An object is never the link itself.
                return replace(await self._put(target, item, source), separate=YES)
            if source.size <= SMALLEST_S3_PART:
                return await self._put(target, item, source)
            async with self._open_uploads, self._hold_entry(target) as entry:
                return await self._deliver_file(target, item, source, entry)

    async def finish_folders(self, folders: Listing, existing: Existing) -> None:
        async def mark(name: str, status: os.stat_result) -> None:
            try:
                target = await self._object(f"{name}/{FOLDER_MARKER}")
                target.describe(Metadata(status.st_mode, status.st_mtime_ns))
                async with self._marking, self._turn(target):
                    if not await self.dispatcher.errand(target.put_marker):
                        log.warning("a folder gets no marker: another's has its key", folder=printable(name))
            except DeliveryError as error:
                raise SplitterError(f"cannot store the folder {printable(name)}: {error}") from None

        if self.context.exact_tree:
            async with together() as tasks:
                for name, status in folders:
                    tasks.start_soon(mark, name, status)

    def _occupant(self, target: S3Object, item: Item) -> Occupant:
        return Occupant(self.dispatcher, self.register, target, item.existing)

    async def _put(self, target: S3Object, item: Item, source: Source) -> Receipt:
        body, occupant = FileBody(source), self._occupant(target, item)
        async with self._hashing:
            sums = await checksums_of(body)

        async def put(link: HttpLink, transfer: BodyTransfer) -> str | None:
            write = await occupant.clearance(link)
            # Keys that may not read could not tell the winner's object from another's when a copy is refused.
            job.raceable = not target.hidden
            return None if write is None else await target.put(link, transfer, sums, write)

        job = Job(put, body)
        while (etag := await self.dispatcher.carry(job)) is None:
            if await occupant.plan(source, maybe_ours=job.starts > 1, refused=True) is Write.NEEDLESS:
                # If all of it was sent, what we found is our own copy, whose answer was lost or lost a race.
                return found_receipt(
                    body.size, occupant.seen, already_there=not 0 < body.size == body.counted
                )
        if etag != sums.md5.hex() and not target.hidden:
            await occupant.remember(etag, source)
        return written_receipt(body.size)

    async def _deliver_file(self, target: S3Object, item: Item, source: Source, entry: S3Entry) -> Receipt:
        occupant, size = self._occupant(target, item), source.size or 0
        # Kept over fresh starts, since the parts know how much of them has been counted as delivered.
        cut = cache(partial(FileParts, source))
        for start in range(FRESH_STARTS + 1):
            # After a first try, this finds the object if only the answer to its completion was lost.
            write = await occupant.plan(source, self.part_size, maybe_ours=start > 0)
            if write is Write.NEEDLESS:
                return found_receipt(size, occupant.seen, already_there=not start)
            target.bucket.conditions["POST"].check(write)
            held = (
                entry.header if entry.upload_id and entry.header and entry.header.may_be_of(source) else None
            )
            if held and self.part_size not in (None, held.part_size):
                held = None
            parts = cut(held.part_size if held else part_size_for(size, self.part_size))
            item.progress.begin(size - parts.size_without(entry.etags) if held else 0)
            upload = MultipartUpload(self.dispatcher, occupant, entry, parts, self.parts_ahead)
            try:
                if held and entry.upload_id:
                    etag = await upload.resume(entry.upload_id, partial(held.is_surely_of, item, source))
                else:
                    etag = await upload.begin(
                        Header.of(target.bucket.identity, target.key, item, source, parts.part_size)
                    )
            except UploadGone as gone:
                log.warning("an upload begins afresh", key=printable(target.key), cause=str(gone))
                await self.dispatcher.errand(lambda link: abandon(link.fetch, target, entry))
                continue
            if etag is None:
                if (
                    await occupant.plan(source, parts.part_size, maybe_ours=True, refused=True)
                    is Write.NEEDLESS
                ):
                    return found_receipt(size, occupant.seen, already_there=False)
                continue
            if not target.hidden:
                provable = etag == multipart_etag([md5 for _, md5 in sorted(upload.md5s.items())])
                if not provable or parts.part_size != part_size_for(size):
                    await occupant.remember(etag, source)
            return written_receipt(size)
        raise DeliveryError("the server keeps losing the upload", retry=True)

    async def _deliver_stream(self, name: str, item: Item, stream: Source, parts: StreamParts) -> Receipt:
        target = await self._object(name)
        first = await parts.part(1)
        assert first is not None
        if first.size <= SMALLEST_S3_PART and first.size < parts.part_size:
            return await self._put(target, item, first.source)
        occupant = self._occupant(target, item)
        if await occupant.plan_stream(parts) is Write.NEEDLESS:
            return found_receipt(parts.size, occupant.seen)
        if target.hidden and item.existing is Existing.KEEP_BOTH and name == item.name:
            raise NameTaken("the keys may not look, and a refusal at the end would lose standard input")
        header = Header.of(target.bucket.identity, target.key, item, stream, parts.part_size)
        async with self._open_uploads, self._hold_entry(target) as entry:
            try:
                upload = MultipartUpload(self.dispatcher, occupant, entry, parts, self.parts_ahead)
                if await upload.begin(header) is not None:
                    return written_receipt(parts.size)
                # Under keep-both NameTaken would try the next name, with nothing left to read.
                kind = DeliveryError if item.existing is Existing.KEEP_BOTH else NameTaken
                error = kind("another object has that name, and standard input cannot be read again")
            except UploadGone as gone:
                error = DeliveryError(
                    f"the server lost the upload ({gone}), and standard input cannot be read again"
                )
            seen = await self.dispatcher.errand(target.look)
            if seen.validator == etag_of_parts(entry.etags):
                return written_receipt(parts.size)
            raise error

    def _hold_entry(self, target: S3Object) -> AbstractAsyncContextManager[S3Entry]:
        bucket = target.bucket
        return self._resumption.hold(bucket.identity, target.key, partial(self._abandon, bucket))

    async def _abandon(self, bucket: "TargetBucket", entry: S3Entry) -> None:
        assert entry.header is not None
        target = S3Object(bucket, entry.header.key, self.context.links[0].spec.headers)
        if not await self.tidy_up(lambda way: abandon(way.fetch, target, entry)) and entry.upload_id:
            log.warning("an unfinished upload is left for a later run to abort", key=printable(target.key))

    async def send_filler(self, link: HttpLink, transfer: BodyTransfer) -> Reply:
        target = await self._object(f"splitter-probe-{os.urandom(8).hex()}", link.spec)
        return await target.call(link.fetch, "PUT", content=transfer)

    def refusal(self, link: HttpLink, reply: Reply) -> Exception:
        return failure(reply, link.spec.url.host or "")
