"""Sends items to the inbox at the other end of a session, each file striped over all links.

A file is offered, and the answer has the ranges that are there already. The rest is read, and kept in memory
only until confirmed. Many files are under way at once, so that these round trips overlap.
"""

import asyncio
import os
import time
from abc import abstractmethod
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager

import anyio
from anyio import to_thread

from splitter.common import proof
from splitter.common.batches import Batches
from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError
from splitter.common.log import log
from splitter.common.names import LONGEST_NAME
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Existing, Write
from splitter.common.ranges import Ranges
from splitter.common.release import both_releases, too_old
from splitter.common.text import printable
from splitter.send.carrier import Courier, Finding, Item, Listing, NameTaken, Receipt
from splitter.send.socket.reader import Reader
from splitter.send.socket.turns import Turns
from splitter.send.source import Source, read_link
from splitter.session.flow import Flow
from splitter.session.session import Session
from splitter.wire import frames
from splitter.wire.conversation import Talk
from splitter.wire.extensions import Extension
from splitter.wire.frames import Abandon, Frame, Hold, Ready, Result, Status, WhenTaken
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


class SessionCourier(Courier):
    concurrency = 400
    keeps_symlinks = True
    sees_disk = True

    def __init__(self, session: Session, talk: Talk, turns: Turns) -> None:
        """The data goes through `session`, and the messages through `talk`."""
        self._session, self._talk, self._turns = session, talk, turns
        talk.handle(Ready, self._on_ready)
        talk.handle(Result, self._on_result)
        talk.handle(Hold, self._on_hold)
        self._pending: dict[int, _PendingRequest] = {}
        self._opening = Batches()
        self._warnings: set[str] = set()
        self._holds = 0
        self._disk_keeps_up = asyncio.Event()
        self._disk_keeps_up.set()

    @abstractmethod
    async def _extensions(self) -> Container[int]:
        """Those of the other end, once it has been reached."""

    @property
    def _folder(self) -> bytes:
        """What goes before each name. Unless empty, it ends with a slash."""
        return b""

    async def deliver(self, item: Item) -> Receipt:
        result, size = await self._present(item, when_taken_for(item.existing))
        return _receipt(result, item, size)

    async def verify(self, item: Item) -> Finding:
        result, size = await self._present(item, WhenTaken.VERIFY)
        match result.status:
            case Status.ALREADY_THERE:
                return Finding("identical", size)
            case Status.MISSING:
                return Finding("missing")
            case Status.NAME_TAKEN:
                return Finding("different")
        raise DeliveryError(_reason(result))

    async def _present(self, item: Item, when_taken: WhenTaken) -> tuple[Result, int]:
        """The last answer, and the item's size."""
        name = self._folder + os.fsencode(item.name)
        if len(name) > LONGEST_NAME:
            raise DeliveryError(f"its name is longer than {LONGEST_NAME} bytes")
        if b"\0" in name:
            raise DeliveryError("its name holds a NUL")
        if item.folder or item.symlink:
            return await self._make(item, name, when_taken), 0
        with await self._opening.run(lambda: Source(item)) as source:
            return await self._offer_file(item, name, source, when_taken)

    async def _make(self, item: Item, name: bytes, when_taken: WhenTaken) -> Result:
        target = b"\0" + await to_thread.run_sync(read_link, item) if item.symlink else b""

        def request(flow: int, current: bool) -> Frame:
            if current:
                place = frames.pack_place(item.folder_modes, name + target)
                return frames.Make(flow, when_taken, place)
            if item.symlink:
                raise self._too_old("--symlinks keep")
            return frames.MakeFolder(flow, name)

        return await self._ask(request, when_taken)

    async def _extensions_for(self, when_taken: WhenTaken) -> Container[int]:
        extensions = await self._extensions()
        # An older receiver would store the file.
        if when_taken is WhenTaken.VERIFY and Extension.READING not in extensions:
            raise self._too_old("verify")
        return extensions

    async def _offer_file(
        self, item: Item, name: bytes, source: Source, when_taken: WhenTaken
    ) -> tuple[Result, int]:
        damaged_before = False
        while True:
            extensions = await self._extensions_for(when_taken)
            with self._begin_request(resumable=item.content is None) as pending:
                flow = pending.flow
                reader = Reader(source, flow, self._turns, self._disk_keeps_up)
                if Extension.FILE_OPTIONS in extensions:
                    self._talk.send_message(_offer(flow.number, item, name, source, when_taken))
                else:
                    self._talk.send_message(self._open(flow.number, item, name, source))
                await pending.ready.wait()
                item.progress.begin(pending.held.total, flow.confirmed)
                await reader.send(pending.held)
                if not (early := Extension.EARLY_COMMIT in extensions):
                    await flow.wait_confirmed()
                commit = frames.EarlyCommit if early else frames.Commit
                self._talk.send_message(commit(flow.number, reader.size, reader.digest.digest()))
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
                return result, reader.size

    def _open(self, flow: int, item: Item, name: bytes, source: Source) -> Frame:
        if item.existing is Existing.REPLACE:
            raise self._too_old("replacing files")
        if item.existing in (Existing.KEEP_BOTH, Existing.SKIP) and source.size is None:
            raise self._too_old(f"--existing {item.existing} with standard input")
        return frames.Open(flow, *_described(source), source.version, name)

    def _too_old(self, what: str) -> SplitterError:
        return SplitterError(too_old(what, self._session.far_release))

    async def has(self, name: str) -> Evidence:
        """Asks in a way that release 0.1.0 understands too: it offers a file of an unlikely size."""
        while True:
            await self._extensions()
            with self._begin_request() as pending:
                number, place = pending.flow.number, self._folder + os.fsencode(name)
                self._talk.send_message(frames.Open(number, 1, 0, 0o600, bytes(16), place))
                await pending.ready.wait()
                self._talk.send_message(Abandon(number, keep_partial=False))
                return Evidence.of(bool(pending.held))
            if pending.result:
                reason = pending.result.reason.decode(errors="replace")
                # Room is asked for only once the name has been found free.
                free = reason.startswith(f"{frames.DISK_FULL}: the file needs")
                return YES if reason == frames.DIFFERENT_FILE else NO if free else UNKNOWN

    async def survey(self, files: Listing) -> Sequence[Presence]:
        if Extension.FILE_OPTIONS not in await self._extensions():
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
        if Extension.FILE_OPTIONS not in await self._extensions():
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
            versions = both_releases(self._session.far_release)
            log.warning(event, fix=f"upgrade splitter at the receiver ({versions})")

    async def _ask(
        self, request: Callable[[int, bool], Frame | None], when_taken: WhenTaken = WhenTaken.COMPARE
    ) -> Result:
        """`request` gets the flow, and whether the receiver has FILE_OPTIONS. None asks nothing."""
        while True:
            current = Extension.FILE_OPTIONS in await self._extensions_for(when_taken)
            with self._begin_request() as pending:
                if (message := request(pending.flow.number, current)) is None:
                    return Result(pending.flow.number, Status.STORED, b"")
                self._talk.send_message(message)
                await anyio.sleep_forever()
            if pending.result:
                return pending.result

    @contextmanager
    def _begin_request(self, *, resumable: bool = True) -> Iterator[_PendingRequest]:
        pending = _PendingRequest(self._session.open_flow())
        number = pending.flow.number
        self._pending[number] = pending
        try:
            with pending.scope:
                yield pending
        except BaseException as error:
            if number in self._pending:
                keep = resumable and not isinstance(error, DeliveryError)
                self._talk.send_message(Abandon(number, keep_partial=keep))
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
            self._talk.send_message(Abandon(message.flow, keep_partial=True))

    def _on_result(self, message: Result) -> None:
        if pending := self._pending.pop(message.flow, None):
            pending.result = message
            if message.status in _DONE:
                self._session.settle(pending.flow, time.monotonic())
            pending.scope.cancel()

    def _on_hold(self, message: Hold) -> None:
        self._holds = max(self._holds, message.count)
        (self._disk_keeps_up.clear if self._holds % 2 else self._disk_keeps_up.set)()

    def _on_reset(self) -> None:
        self._holds = 0
        self._disk_keeps_up.set()
        while self._pending:
            _, pending = self._pending.popitem()
            pending.flow.close()
            pending.scope.cancel()


def when_taken_for(existing: Existing) -> WhenTaken:
    """The receiver gathers the evidence itself, so it is told beforehand what the rule would allow."""
    if proof.write(existing, YES, identical=NO) is Write.OVERWRITE:
        return WhenTaken.REPLACE
    return _KEEPING.get(existing, WhenTaken.COMPARE)


EXISTING_BY_CODE = {int(when_taken_for(each)): each for each in Existing}


def _described(source: Source) -> tuple[int, int, int]:
    """The file's size, modification time and permissions."""
    if source.size is None:
        return frames.UNKNOWN_SIZE, 0, 0o666
    return source.size, clamp_time(source.stat.st_mtime_ns), source.permissions


def _offer(flow: int, item: Item, name: bytes, source: Source, when_taken: WhenTaken) -> Frame:
    exact = source.version
    likely = exact if source.size is None else source.stamp.likely_version
    if when_taken is WhenTaken.VERIFY:
        # Under its own version, it would take over from a sender that is sending this file.
        likely = exact = os.urandom(16)
    place = frames.pack_place(item.folder_modes, name)
    return frames.Offer(flow, *_described(source), likely, exact, when_taken, place)


def _reason(result: Result) -> str:
    return printable(result.reason[:500].decode(errors="replace"))


def _receipt(result: Result, item: Item, size: int) -> Receipt:
    if result.status in _DONE:
        other_name = item.name[: item.name.rfind("/") + 1] + os.fsdecode(result.reason)
        found = result.status == Status.ALREADY_THERE
        stored_as = other_name if result.reason else None
        return Receipt(size, found, stored_as, stored=YES, separate=UNKNOWN if found else YES)
    reason = _reason(result)
    if result.status == Status.NAME_TAKEN or reason == frames.DIFFERENT_FILE:
        raise NameTaken(reason)
    if result.status == Status.UNAVAILABLE or reason.startswith(frames.DISK_FULL):
        raise DestinationTrouble(reason)
    raise DeliveryError(reason, retry=result.status != Status.REFUSED)
