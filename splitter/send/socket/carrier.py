"""Sends items to `splitter receive`, each file striped over all links.

A file is offered to the receiver, which answers with the ranges that it already holds. The rest is read, and
kept in memory only until confirmed. Many files are under way at once, so that these round trips overlap.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from urllib.parse import unquote_to_bytes

import anyio
from anyio import to_thread

from splitter.common import proof
from splitter.common.batches import Batches
from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError
from splitter.common.log import log
from splitter.common.names import LONGEST_NAME
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Existing, Write
from splitter.common.ranges import Ranges
from splitter.common.text import printable
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import Carrier, Item, Listing, NameTaken, Receipt
from splitter.send.socket.link import SocketLink
from splitter.send.socket.reader import Reader
from splitter.send.socket.session import SenderSession
from splitter.send.socket.turns import Turns
from splitter.send.source import Source, read_link
from splitter.session.flow import Flow
from splitter.wire import frames
from splitter.wire.extensions import Extension
from splitter.wire.frames import Abandon, Frame, Ready, Result, Status, WhenTaken
from splitter.wire.listings import Presence, clamp_time, pack_listings

_KEEPING = {Existing.SKIP: WhenTaken.SKIP, Existing.KEEP_BOTH: WhenTaken.KEEP_BOTH}
_DONE = (Status.STORED, Status.ALREADY_THERE)


class _PendingRequest:
    """One request to the receiver. Its scope ends with the result, or with a restart."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.scope = anyio.CancelScope()
        self.ready = anyio.Event()
        self.held = Ranges()
        self.result: Result | None = None


class SocketCarrier(Carrier):
    concurrency = 400
    keeps_symlinks = True
    sees_disk = True

    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self.session = SenderSession()
        self.session.handle(Ready, self._on_ready)
        self.session.handle(Result, self._on_result)
        self.session.on_reset.append(self._on_reset)
        self._pending: dict[int, _PendingRequest] = {}
        self._opening = Batches()
        self._turns = Turns()
        self._warnings: set[str] = set()

    def make_link(self, spec: LinkSpec) -> Link:
        return SocketLink(spec, self.context, self.session)

    @property
    def _folder(self) -> bytes:
        """The folder in the links' URL. Unless empty, it ends with a slash."""
        return unquote_to_bytes(self.context.links[0].spec.url.raw_path[1:])

    async def deliver(self, item: Item) -> Receipt:
        name = self._folder + os.fsencode(item.name)
        if len(name) > LONGEST_NAME:
            raise DeliveryError(f"its name is longer than {LONGEST_NAME} bytes")
        if b"\0" in name:
            raise DeliveryError("its name holds a NUL")
        if item.folder or item.symlink:
            return await self._make(item, name)
        with await self._opening.run(lambda: Source(item)) as source:
            return await self._deliver_file(item, name, source)

    async def _make(self, item: Item, name: bytes) -> Receipt:
        target = b"\0" + await to_thread.run_sync(read_link, item) if item.symlink else b""

        def request(flow: int, current: bool) -> Frame:
            if current:
                place = frames.pack_place(item.folder_modes, name + target)
                return frames.Make(flow, _when_taken(item), place)
            if item.symlink:
                raise _too_old("--symlinks keep")
            return frames.MakeFolder(flow, name)

        return _receipt(await self._ask(request), item, 0)

    async def _deliver_file(self, item: Item, name: bytes, source: Source) -> Receipt:
        when_taken, damaged_before = _when_taken(item), False
        while True:
            extensions = await self.session.extensions()
            with self._begin_request() as pending:
                flow = pending.flow
                reader = Reader(source, flow, self._turns, self.session.disk_keeps_up)
                if Extension.FILE_OPTIONS in extensions:
                    self.session.send_message(_offer(flow.number, item, name, source, when_taken))
                else:
                    self.session.send_message(_open(flow.number, item, name, source))
                await pending.ready.wait()
                item.progress.begin(pending.held.total, flow.confirmed)
                await reader.send(pending.held)
                if not (early := Extension.EARLY_COMMIT in extensions):
                    await flow.wait_confirmed()
                commit = frames.EarlyCommit if early else frames.Commit
                self.session.send_message(commit(flow.number, reader.size, reader.digest.digest()))
                await anyio.sleep_forever()
            result, repeatable = pending.result, source.size is not None or not pending.ready.is_set()
            if result is None:
                if not repeatable and item.fingerprint.bytes_read:
                    raise DeliveryError("the receiver restarted, and standard input cannot be read again")
            elif result.status == Status.DAMAGED and repeatable and not damaged_before:
                damaged_before = True
            elif result.status == Status.NAME_TAKEN and repeatable and when_taken is WhenTaken.REPLACE:
                when_taken = WhenTaken.OVERWRITE
            else:
                return _receipt(result, item, reader.size)

    async def has(self, name: str) -> Evidence:
        """Asks in a way that the first release understands too: it offers a file of an unlikely size."""
        while True:
            await self.session.extensions()
            with self._begin_request() as pending:
                number, place = pending.flow.number, self._folder + os.fsencode(name)
                self.session.send_message(frames.Open(number, 1, 0, 0o600, bytes(16), place))
                await pending.ready.wait()
                self.session.send_message(Abandon(number, keep_partial=False))
                return Evidence.of(bool(pending.held))
            if pending.result:
                reason = pending.result.reason.decode(errors="replace")
                # Room is asked for only once the name has been found free.
                free = reason.startswith(f"{frames.DISK_FULL}: the file needs")
                return YES if reason == frames.DIFFERENT_FILE else NO if free else UNKNOWN

    async def survey(self, files: Listing) -> Sequence[Presence]:
        if Extension.FILE_OPTIONS not in await self.session.extensions():
            self._warn("the receiver is too old to skip by name, size or time, so files are compared in full")
            return await super().survey(files)
        folder, encode, found = self._folder, os.fsencode, bytearray()
        entries = [
            (folder + encode(name), each.st_size, clamp_time(each.st_mtime_ns)) for name, each in files
        ]
        for count, listing in pack_listings(entries):
            result = await self._ask(lambda flow, current: frames.Survey(flow, listing) if current else None)  # noqa: B023
            found += result.reason[:count].ljust(count, b"\0")
        known = {each.value: each for each in Presence}
        return [known.get(each, Presence.UNKNOWN) for each in found]

    async def finish_folders(self, folders: Listing, existing: Existing) -> None:
        if Extension.FILE_OPTIONS not in await self.session.extensions():
            if any(~status.st_mode & 0o005 for _, status in folders):
                self._warn(
                    "the receiver is too old to keep folders' permissions, so private ones arrive open"
                )
            return
        prefix, replace = self._folder, existing is Existing.REPLACE
        entries = [
            (prefix + os.fsencode(name), status.st_mode & 0o777, clamp_time(status.st_mtime_ns))
            for name, status in folders
        ]

        async def finish(listing: bytes) -> None:
            await self._ask(
                lambda flow, current: frames.FinishFolders(flow, replace, listing) if current else None
            )

        for _, listing in pack_listings(entries):
            await finish(listing)

    def _warn(self, event: str) -> None:
        if event not in self._warnings:
            self._warnings.add(event)
            log.warning(event, fix="upgrade splitter at the receiver")

    async def _ask(self, request: Callable[[int, bool], Frame | None]) -> Result:
        """`request` gets the flow, and whether the receiver has FILE_OPTIONS. None asks nothing."""
        while True:
            current = Extension.FILE_OPTIONS in await self.session.extensions()
            with self._begin_request() as pending:
                if (message := request(pending.flow.number, current)) is None:
                    return Result(pending.flow.number, Status.STORED, b"")
                self.session.send_message(message)
                await anyio.sleep_forever()
            if pending.result:
                return pending.result

    @contextmanager
    def _begin_request(self) -> Iterator[_PendingRequest]:
        pending = _PendingRequest(self.session.open_flow())
        number = pending.flow.number
        self._pending[number] = pending
        try:
            with pending.scope:
                yield pending
        except BaseException as error:
            if number in self._pending:
                self.session.send_message(Abandon(number, keep_partial=not isinstance(error, DeliveryError)))
            raise
        finally:
            pending.flow.close()
            self._pending.pop(number, None)

    def _on_ready(self, message: Ready) -> None:
        if pending := self._pending.get(message.flow):
            pending.held = Ranges(frames.unpack_ranges(message.held_ranges))
            pending.ready.set()
        else:
            # Our Abandon may have overtaken our request.
            self.session.send_message(Abandon(message.flow, keep_partial=True))

    def _on_result(self, message: Result) -> None:
        if pending := self._pending.pop(message.flow, None):
            pending.result = message
            if message.status in _DONE:
                self.session.settle(pending.flow, time.monotonic())
            pending.scope.cancel()

    def _on_reset(self) -> None:
        while self._pending:
            _, pending = self._pending.popitem()
            pending.flow.close()
            pending.scope.cancel()


def _when_taken(item: Item) -> WhenTaken:
    """The receiver gathers the evidence itself, so it is told beforehand what the rule would allow."""
    if proof.write(item.existing, YES, identical=NO) is Write.OVERWRITE:
        return WhenTaken.REPLACE
    return _KEEPING.get(item.existing, WhenTaken.COMPARE)


def _described(source: Source) -> tuple[int, int, int]:
    """The file's size, modification time and permissions."""
    if source.size is None:
        return frames.UNKNOWN_SIZE, 0, 0o666
    return source.size, clamp_time(source.stat.st_mtime_ns), source.stat.st_mode & 0o777


def _offer(flow: int, item: Item, name: bytes, source: Source, when_taken: WhenTaken) -> Frame:
    exact = source.version
    likely = exact if source.size is None else source.stamp.likely_version
    place = frames.pack_place(item.folder_modes, name)
    return frames.Offer(flow, *_described(source), likely, exact, when_taken, place)


def _open(flow: int, item: Item, name: bytes, source: Source) -> Frame:
    if item.existing is Existing.REPLACE:
        raise _too_old("replacing files")
    if item.existing in (Existing.KEEP_BOTH, Existing.SKIP) and source.size is None:
        raise _too_old(f"--existing {item.existing} with standard input")
    return frames.Open(flow, *_described(source), source.version, name)


def _too_old(what: str) -> SplitterError:
    return SplitterError(f"the receiver is too old for {what}: upgrade splitter there")


def _receipt(result: Result, item: Item, size: int) -> Receipt:
    if result.status in _DONE:
        other_name = item.name[: item.name.rfind("/") + 1] + os.fsdecode(result.reason)
        found = result.status == Status.ALREADY_THERE
        stored_as = other_name if result.reason else None
        return Receipt(size, found, stored_as, stored=YES, separate=UNKNOWN if found else YES)
    reason = printable(result.reason[:500].decode(errors="replace"))
    if result.status == Status.NAME_TAKEN or reason == frames.DIFFERENT_FILE:
        raise NameTaken(reason)
    if result.status == Status.UNAVAILABLE or reason.startswith(frames.DISK_FULL):
        raise DestinationTrouble(reason)
    raise DeliveryError(reason, retry=result.status != Status.REFUSED)
