"""Files to a tus server.

Most know no names, and give each upload an address of its own. There a name counts as taken if the register
says that we stored a file under it, and the server still holds that upload. Others store into a folder, which
is asked as any web server is.
"""

import math
from collections.abc import Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import cache, partial

import anyio
from yarl import URL

from splitter.common.errors import DeliveryError, SplitterError, UsageError
from splitter.common.log import log
from splitter.common.proof import UNKNOWN, YES, Evidence, Existing, Write
from splitter.common.text import printable
from splitter.common.units import format_size
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import Finding, Item, NameTaken, Receipt
from splitter.send.existing import TAKEN, found_receipt, written_receipt
from splitter.send.http.base import RequestCarrier, last_request, under_free_name
from splitter.send.http.body import WholeFile, open_whole
from splitter.send.http.endpoint import UrlPlace
from splitter.send.http.state.journal import Header
from splitter.send.http.state.resumption import FRESH_STARTS, OPEN_UPLOADS, Resumption, UploadGone
from splitter.send.register import Record
from splitter.send.source import Source
from splitter.send.together import together
from splitter.send.tus.existing import Occupant
from splitter.send.tus.fallback import AFTER_REFUSAL, AFTER_TROUBLE, JOINS_BY_REFERENCE, PartsFailed
from splitter.send.tus.journal import WASTE, TusEntry
from splitter.send.tus.parted import ERRANDS_AT_ONCE
from splitter.send.tus.server import LARGEST_REQUEST, CreationFailed, Refused, Server
from splitter.send.tus.upload import MIB, WHOLE, Upload, part_size_for
from splitter.web.link import HttpLink
from splitter.web.message import BodyTransfer, Reply, Way
from splitter.web.requester import Requester, refusal


class TusCarrier(RequestCarrier):
    # The server keeps filler until it is deleted.
    largest_filler = LARGEST_REQUEST

    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self._server_of = cache(partial(Server, Requester(), self.register))
        self._resumption = Resumption(context, TusEntry)
        self._open_uploads = anyio.Semaphore(OPEN_UPLOADS)

    async def locate(self, spec: LinkSpec) -> URL:
        return self._server_of(spec).folder.url

    def refusal(self, link: HttpLink, reply: Reply) -> Exception:
        return refusal(link.spec, reply)

    async def place(self, link: HttpLink, name: str) -> UrlPlace:
        return self._server_of(link.spec).folder.place(name)

    async def verify(self, item: Item) -> Finding:
        raise UsageError(
            "tus has no way to read a file back: give the https:// URL at which the files are served"
        )

    async def has(self, name: str) -> Evidence:
        occupant = Occupant(self.dispatcher, self.register, self._server_of(self.links[0].spec), name)
        with suppress(SplitterError):
            return (await occupant.look()).taken
        return UNKNOWN

    async def deliver(self, item: Item) -> Receipt:
        if item.folder:
            log.warning("the server keeps no empty folders", folder=printable(item.name))
            return Receipt(0)
        if item.path is None and item.existing is Existing.SKIP and await self.has(item.name) is YES:
            raise NameTaken(TAKEN)
        server = self._server_of(self.links[0].spec)
        with await open_whole(item) as source:
            if not server.learnt:
                await self.dispatcher.errand(server.learn)
            await self._resumption.sweep(server.identity, partial(self._abandon, server))
            return await under_free_name(item, partial(self._send, server, item, source))

    async def _send(self, server: Server, item: Item, source: Source, name: str) -> Receipt:
        body, occupant = WholeFile(source), Occupant(self.dispatcher, self.register, server, name)
        async with self._resumption.hold(server.identity, name, partial(self._abandon, server)) as entry:
            seen, write = await occupant.plan(body, item.existing, entry)
            if write is Write.NEEDLESS:
                # An upload of ours under an address of its own cannot be the source.
                return replace(found_receipt(body.size, seen), separate=YES if occupant.earlier else UNKNOWN)
            if (limit := server.abilities.max_size) and body.size > limit:
                raise DeliveryError(f"the server takes no file larger than {format_size(limit)}")
            upload = await self._upload(server, entry, item, body, name)
            with anyio.CancelScope(shield=True):
                await self.register.note(occupant.key, Record(upload, body.size, await body.sha256()))
                # A server that knows names has replaced the file itself.
                replaced = write is Write.OVERWRITE and not server.knows_names
                if replaced and occupant.earlier and occupant.earlier.validator != upload:
                    await anyio.to_thread.run_sync(entry.created, WASTE, occupant.earlier.validator)
            entry.uploads.pop(upload, None)
            # The file is stored, so what cannot be deleted now is left for later.
            with suppress(SplitterError):
                await self._remove_uploads(server, entry)
                entry.clear()
            return written_receipt(body.size)

    async def _upload(self, server: Server, entry: TusEntry, item: Item, body: WholeFile, name: str) -> str:
        try:
            return await self._begin_or_resume(server, entry, item, body, name, None)
        except PartsFailed as error:
            failure = error
        log.warning("a file goes whole instead of in parts", name=printable(name), cause=str(failure))
        await self._remove_uploads(server, entry)
        entry.clear()
        upload = await self._begin_or_resume(server, entry, item, body, name, failure)
        with anyio.CancelScope(shield=True):
            await server.fallback.whole_stored(failure)
        return upload

    async def _begin_or_resume(
        self,
        server: Server,
        entry: TusEntry,
        item: Item,
        body: WholeFile,
        name: str,
        parts_failure: PartsFailed | None,
    ) -> str:
        for _ in range(FRESH_STARTS + 1):
            header = entry.header
            if header and header.may_be_of(body.source):
                log.info("resuming an upload", name=printable(name))
            else:
                await self._remove_uploads(server, entry)
                part_size = WHOLE if parts_failure else self._part_size(server, body.size)
                header = Header.of(server.identity, name, item, body.source, part_size)
                await anyio.to_thread.run_sync(partial(entry.begin, header, durable=body.size > MIB))
            try:
                async with AsyncExitStack() as stack:
                    if header.part_size != WHOLE:
                        await stack.enter_async_context(self._open_uploads)
                    upload = await Upload(self.dispatcher, server, entry, item, body, name).run(
                        self.parts_ahead, parts_failure
                    )
                if header.part_size != WHOLE:
                    await self._check_join(server, entry, upload)
                return upload
            except UploadGone as gone:
                log.warning("an upload begins afresh", name=printable(name), cause=str(gone))
                await self._remove_uploads(server, entry)
                entry.clear()
        raise DeliveryError("the server keeps losing the upload", retry=True)

    def _part_size(self, server: Server, size: int) -> int:
        can = server.abilities.concatenates and not server.fallback.active
        worth_it = len(self.links) > 1 or self.part_size is not None
        return part_size_for(size, self.part_size) if can and worth_it else WHOLE

    async def _check_join(self, server: Server, entry: TusEntry, final: str) -> None:
        """Some servers join by reference, so that deleting the parts would empty the file."""
        if server.join_copies or not server.abilities.terminates:
            return

        async def readable() -> bool:
            return await self.dispatcher.errand(lambda link: server.serves(link, final))

        if not entry.was_readable:
            if server.join_copies is None and not await readable():
                _warn_of_parts()
                return
            await anyio.to_thread.run_sync(entry.found_readable)
        await self._remove_uploads(server, entry)
        seconds = AFTER_TROUBLE
        with suppress(DeliveryError):
            if await readable():
                server.join_copies = True
                return
            seconds = AFTER_REFUSAL
        server.join_copies = False
        await anyio.to_thread.run_sync(entry.created, WASTE, final)
        raise PartsFailed("the joined upload did not outlive its parts", seconds, JOINS_BY_REFERENCE)

    async def _remove_uploads(self, server: Server, entry: TusEntry) -> None:
        spare = _spare_uploads(server, entry)
        await _for_each(
            spare, lambda each: self.dispatcher.errand(partial(_remove, server, entry, each, spare[each]))
        )

    async def _abandon(self, server: Server, entry: TusEntry) -> None:
        async def remove_all(way: Way) -> None:
            spare = _spare_uploads(server, entry)
            await _for_each(spare, lambda each: _remove(server, entry, each, spare[each], way))

        assert entry.header is not None
        # A last request has little time, so it is made again for as long as it gets somewhere.
        left = math.inf
        while 0 < len(entry.uploads) < left:
            left = len(entry.uploads)
            await self.tidy_up(remove_all)
        if not entry.uploads:
            entry.clear()
        else:
            log.warning(
                "unfinished uploads are left for a later run to delete", name=printable(entry.header.key)
            )

    async def send_filler(self, link: HttpLink, transfer: BodyTransfer) -> Reply:
        server = self._server_of(link.spec)
        await server.learn(link)
        if not server.abilities.terminates:
            raise SplitterError(f"{link.name} cannot be probed: the server could not delete the filler")
        upload = await _create_filler(server, link, transfer.body.size)
        try:
            return await server.patch(link, upload, 0, transfer)
        finally:
            await last_request(link, lambda way: server.remove(way, upload, spare=YES))


async def _create_filler(server: Server, way: Way, size: int) -> str:
    """A part if the server takes one, since nothing mistakes that for a file."""
    if server.abilities.concatenates:
        with suppress(Refused, CreationFailed):
            return await server.create(way, size, None)
    return await server.create(way, size, "splitter-probe")


@cache
def _warn_of_parts() -> None:
    log.warning("parts are left on the server, since it does not show that a joined file can do without them")


async def _for_each(uploads: Iterable[str], call: Callable[[str], Awaitable[None]]) -> None:
    waiting = list(uploads)

    async def work() -> None:
        while waiting:
            await call(waiting.pop())

    async with together() as tasks:
        for _ in range(min(ERRANDS_AT_ONCE, len(waiting))):
            tasks.start_soon(work)


async def _remove(server: Server, entry: TusEntry, upload: str, spare: Evidence | None, way: Way) -> None:
    await server.remove(way, upload, spare=spare)
    entry.uploads.pop(upload, None)


def _spare_uploads(server: Server, entry: TusEntry) -> dict[str, Evidence | None]:
    """Judged all at once, since each removal changes which upload is its part's last."""
    return {upload: _is_spare(server, entry, upload) for upload in entry.uploads}


def _is_spare(server: Server, entry: TusEntry, upload: str) -> Evidence | None:
    """None for an upload that may be the file itself."""
    if entry.uploads.get(upload) == WASTE:
        return YES
    if entry.header and entry.header.part_size == WHOLE:
        return None
    if upload != entry.upload_of(entry.uploads[upload]):
        # The part was begun afresh, and only its last upload was joined.
        return YES
    # A joined file may be made of its parts. While that is being tried, it does not count as stored yet.
    return YES if entry.final is None or server.join_copies or entry.was_readable else UNKNOWN
