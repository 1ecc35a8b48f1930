"""An object, or everything under a prefix. Keys are names from a stranger, and only `Folder` places them."""

import os
import stat
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import anyio
from yarl import URL

from splitter.common.errors import DeliveryError
from splitter.common.names import LONGEST_NAME, dated_names
from splitter.common.proof import Existing
from splitter.get.fetcher import Order
from splitter.get.http.crew import Errand
from splitter.get.http.download import FIRST_RANGE
from splitter.get.http.fetcher import HttpFetcher, report, report_failure
from splitter.get.http.link import DownloadLink
from splitter.get.http.resource import Entry
from splitter.get.s3.listing import list_keys
from splitter.get.s3.object import WITH_CHECKSUMS, NotAFile, ObjectResource, check
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.receive.disk import tree
from splitter.receive.disk.store import StoreResult
from splitter.receive.landing import Disk
from splitter.receive.rejection import Rejection, Taken
from splitter.receive.request import FileRequest
from splitter.send.together import together
from splitter.web.message import Download, Reply
from splitter.web.s3.key import S3Key
from splitter.web.s3.settings import bucket_class, trusted_file
from splitter.wire.frames import WhenTaken

OBJECTS_AT_ONCE = 32


class S3Fetcher(HttpFetcher):
    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self._bucket = cache(bucket_class())
        self._located = anyio.Event()
        self._room = anyio.Semaphore(OBJECTS_AT_ONCE)

    def make_link(self, spec: LinkSpec) -> DownloadLink:
        return DownloadLink(spec, self.context, self, trusted_file(spec))

    async def locate(self, spec: LinkSpec) -> URL:
        url = await self._bucket((await super().locate(spec)).host or "").locate()
        self._located.set()
        return url

    def _key(self, order: Order, key: str) -> S3Key:
        return S3Key(self._bucket(order.url.host or ""), key, self.context.links[0].spec.headers)

    async def fetch(self, order: Order) -> None:
        await self._located.wait()
        path = order.url.path[1:]
        if path and not path.endswith("/") and (head := await self._head(key := self._key(order, path))):
            order.outcomes.expect(head.length or 0)
            await self._get(order, ObjectResource(key, path.rpartition("/")[2], head.length, head), [])
        else:
            await self._get_prefix(order, path and path.removesuffix("/") + "/")

    async def _head(self, key: S3Key) -> Reply | None:
        """None if there is no such object."""

        async def ask(link: DownloadLink) -> Reply | None:
            reply = await key.call(link.fetch, "HEAD", headers=[WITH_CHECKSUMS])
            if not (reply.ok or reply.status == 404 or reply.may_pass):
                # Only GET's refusal has words.
                download = Download(1, _head_only, _head_only)
                reply = await key.call(link.fetch, "GET", download=download)
            return None if reply.status == 404 else check(key, reply, has_text=False)

        return await Errand(self.crew, ask).run()

    async def _get_prefix(self, order: Order, prefix: str) -> None:
        top, found = prefix[:-1].rpartition("/")[2] or order.url.host or "", False
        folders: list[Entry] = []
        async with together() as tasks:
            async for page in list_keys(self.crew, self._key(order, ""), prefix):
                if page and order.one_file:
                    raise DeliveryError("it is a prefix, and --sha256 and --into - are for one object")
                found |= bool(page)
                page = [each for each in page if not order.exclusions.cover(each.key[len(prefix) :])]
                order.outcomes.expect(sum(each.size or 0 for each in page))
                for key, size in page:
                    if not key.startswith(prefix):
                        raise DeliveryError("the server lists keys that were not asked for")
                    await self._room.acquire()
                    tasks.start_soon(
                        self._get_listed, order, key, f"{top}/{key[len(prefix) :]}", size, folders
                    )
        if not found:
            raise DeliveryError("the bucket has no such object, and none under such a prefix")
        await _finish_folders(order, folders)

    async def _get_listed(
        self, order: Order, path: str, name: str, size: int | None, folders: list[Entry]
    ) -> None:
        try:
            # A server or a proxy might fold such a key into another.
            if {"", ".", ".."} & set(name.removesuffix("/").split("/")):
                raise DeliveryError("its key is not a plain relative path")
            if name.endswith("/") and not size:
                folders.append(Entry(name[:-1]))
                return
            key = self._key(order, path)
            head = await self._head(key) if (size or 0) > FIRST_RANGE else None
            await self._get(order, ObjectResource(key, name, size, head), folders)
        except (DeliveryError, Rejection, OSError) as error:
            report_failure(order, name, size or 0, error)
        finally:
            self._room.release()

    async def _get(self, order: Order, resource: ObjectResource, folders: list[Entry]) -> None:
        try:
            await self.download(resource, order)
            return
        except NotAFile as found:
            entry, is_link = found.entry, stat.S_ISLNK(found.kind)
        try:
            if order.one_file or not (is_link or "/" in entry.name):
                raise DeliveryError(f"it stands for a {'symbolic link' if is_link else 'folder'}, not a file")
            if is_link:
                target = await Errand(self.crew, partial(_read_target, resource)).run()
                report(order, entry.name, len(target), await _make(order, entry, target))
            else:
                name = entry.name.rpartition("/")[0]
                folders.append(replace(entry, name=name, folder_modes=(entry.mode or 0,)))
        except (DeliveryError, Rejection, OSError) as error:
            report_failure(order, entry.name, 0, error)


async def _finish_folders(order: Order, folders: list[Entry]) -> None:
    """This comes last, since each new file moves its folder's time."""
    assert isinstance(order.into, Disk)
    # A folder keeps the permissions that it was made with, so recorded ones go first, from the top down.
    for entry in sorted(folders, key=lambda entry: (entry.mode is None, entry.name)):
        try:
            await _make(order, entry)
        except (Rejection, OSError) as error:
            report_failure(order, entry.name, 0, error)
    recorded = [
        (os.fsencode(each.name), each.mode, each.modified_ns or 0)
        for each in folders
        if each.mode is not None
    ]
    finish = partial(
        tree.finish_folders,
        replace=order.existing is Existing.REPLACE,
        restoring=True,
        owner_keeps=order.outcomes.owner_keeps,
    )
    await anyio.to_thread.run_sync(finish, order.into.folder, recorded)


async def _head_only(*_: object) -> bool:
    return False


async def _read_target(resource: ObjectResource, link: DownloadLink) -> bytes:
    target = bytearray()

    async def take(head: Reply, block: bytes) -> bool:
        target.extend(block)
        return len(target) <= LONGEST_NAME

    await resource.get(link, {}, Download(resource.size or 0, take))
    if not 0 < len(target) <= LONGEST_NAME:
        raise DeliveryError("it is marked as a symbolic link, but holds no path")
    return bytes(target)


async def _make(order: Order, entry: Entry, target: bytes = b"") -> StoreResult:
    """A symbolic link, or without a `target` a folder."""
    assert isinstance(order.into, Disk)
    when_taken = WhenTaken.REPLACE if order.existing is Existing.REPLACE else WhenTaken.COMPARE
    request = FileRequest(
        os.fsencode(entry.name), entry.folder_modes, when_taken, target, restoring=entry.mode is not None
    )
    if target and order.existing is Existing.KEEP_BOTH:
        for name in (entry.name, *dated_names(entry.name, entry.modified_ns or 0)):
            with suppress(Taken):
                dated = replace(request, name=os.fsencode(name))
                status = await anyio.to_thread.run_sync(tree.make, order.into.folder, dated)
                return StoreResult(status, b"" if name == entry.name else dated.name.rpartition(b"/")[2])
    return StoreResult(await anyio.to_thread.run_sync(tree.make, order.into.folder, request))
