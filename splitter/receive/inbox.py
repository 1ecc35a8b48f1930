"""The receiver's side of the conversation about files, for one session."""

import os

from anyio import to_thread
from anyio.abc import TaskGroup

from splitter.common.batches import Batches
from splitter.common.log import log
from splitter.common.ranges import Ranges
from splitter.common.text import printable
from splitter.receive.arrival import Abandoned, Arrival, TakenOver
from splitter.receive.buffer import WriteBuffer
from splitter.receive.disk import tree
from splitter.receive.disk.store import StoreResult
from splitter.receive.landing import Disk
from splitter.receive.rejection import Rejection, as_rejection
from splitter.receive.request import FileRequest
from splitter.receive.stats import ReceiverStats
from splitter.session.session import Session
from splitter.wire import frames
from splitter.wire.frames import Result, Status, WhenTaken, WireError
from splitter.wire.listings import unpack_listing

# These limits bound what one sender can make us hold. Our own sender stays far below them.
MOST_REQUESTS_OF_ONE_SENDER = 1024
MOST_LISTINGS_OF_ONE_SENDER = 64
_FIRST_RELEASE_STATUS = {Status.NAME_TAKEN: Status.REFUSED, Status.UNAVAILABLE: Status.TRY_LATER}

Asking = frames.Open | frames.Offer | frames.MakeFolder | frames.Make


class Inbox:
    def __init__(self, session: Session, tasks: TaskGroup, disk: Disk | None, stats: ReceiverStats) -> None:
        self._session = session
        self._tasks = tasks
        self._disk = disk
        self._listing = Batches()
        self._stats = stats
        self._arrivals: dict[int, Arrival] = {}
        self._listings = self._holds = 0
        session.handle(frames.Open, self._begin)
        session.handle(frames.Offer, self._begin)
        session.handle(frames.MakeFolder, self._begin)
        session.handle(frames.Make, self._begin)
        session.handle(frames.Commit, self._on_commit)
        session.handle(frames.EarlyCommit, self._on_commit)
        session.handle(frames.Abandon, self._on_abandon)
        session.handle(frames.Survey, self._on_listing)
        session.handle(frames.FinishFolders, self._on_listing)

    @property
    def busy(self) -> bool:
        return bool(self._arrivals or self._listings)

    def _is_connected(self) -> bool:
        return bool(self._session.subflows)

    def close(self) -> None:
        """The sender is gone. What has arrived stays for its next attempt."""
        for arrival in self._arrivals.values():
            arrival.abandon()

    def _begin(self, message: Asking) -> None:
        if message.flow in self._arrivals:
            raise WireError("a flow was opened twice")
        request = FileRequest.of(message)
        if self._disk is None:
            reason = "the receiver takes no files: start it with --dir"
            self._reject(message, request, Rejection(reason, Status.UNAVAILABLE))
        elif len(self._arrivals) >= MOST_REQUESTS_OF_ONE_SENDER:
            reason = f"the receiver is at its limit of {MOST_REQUESTS_OF_ONE_SENDER} files of one sender"
            self._session.send_message(Result(message.flow, Status.TRY_LATER, reason.encode()))
        else:
            self._arrivals[message.flow] = Arrival(request, self._disk.buffer, self._is_connected)
            self._stats.open_files += 1
            self._tasks.start_soon(self._answer, message, self._disk)

    def _on_commit(self, message: frames.Commit | frames.EarlyCommit) -> None:
        if arrival := self._arrivals.get(message.flow):
            arrival.commit(message)

    def _on_abandon(self, message: frames.Abandon) -> None:
        if arrival := self._arrivals.get(message.flow):
            arrival.abandon(message)

    async def _answer(self, message: Asking, disk: Disk) -> None:
        arrival = self._arrivals[message.flow]
        request = arrival.request
        try:
            if isinstance(message, frames.Open | frames.Offer):
                outcome = await self._receive_file(message.flow, arrival, disk)
                self._stats.files_received += 1
            else:
                outcome = StoreResult(await to_thread.run_sync(tree.make, disk.folder, request))
        except Abandoned:
            log.debug("file abandoned", name=_shown(request.name))
        except (Rejection, OSError) as error:
            self._reject(message, request, as_rejection(error))
        else:
            event = "file stored" if outcome.status is Status.STORED else "file already there"
            log.debug(event, name=_shown(request.name))
            self._session.send_message(Result(message.flow, *outcome))
        finally:
            del self._arrivals[message.flow]
            self._stats.open_files -= 1

    def _reject(self, message: Asking, request: FileRequest, rejection: Rejection) -> None:
        status = rejection.status
        expected = status is Status.NAME_TAKEN and request.when_taken != WhenTaken.COMPARE
        if not expected and not isinstance(rejection, TakenOver):
            self._stats.files_failed += 1
            log.warning("file not stored", name=_shown(request.name), reason=str(rejection))
        if isinstance(message, frames.Open | frames.MakeFolder):
            status = _FIRST_RELEASE_STATUS.get(status, status)
        self._session.send_message(Result(message.flow, status, str(rejection).encode(errors="replace")))

    async def _receive_file(self, flow: int, arrival: Arrival, disk: Disk) -> StoreResult:
        def sink(offset: int, payload: bytes | memoryview) -> None:
            self._stats.received_bytes += arrival.take(offset, payload)
            if disk.buffer.crowded:
                self._hold_sender(disk.buffer, listens=arrival.request.exact_version is not None)

        def ready(held: Ranges) -> None:
            self._session.sinks[flow] = sink
            self._session.send_message(frames.Ready(flow, frames.pack_ranges(held)))

        try:
            return await disk.receive(arrival, ready)
        finally:
            self._session.sinks.pop(flow, None)

    def _hold_sender(self, buffer: WriteBuffer, *, listens: bool) -> None:
        buffer.call_on_relief(self._release_sender)
        if listens and not self._holds % 2:
            self._post_hold()
        if buffer.full:
            self._session.set_reading(False)

    def _release_sender(self) -> None:
        self._session.set_reading(True)
        if self._holds % 2:
            self._post_hold()

    def _post_hold(self) -> None:
        self._holds += 1
        self._session.send_message(frames.Hold(self._holds))

    def _on_listing(self, message: frames.Survey | frames.FinishFolders) -> None:
        if self._listings >= MOST_LISTINGS_OF_ONE_SENDER:
            raise WireError(f"more than {MOST_LISTINGS_OF_ONE_SENDER} listings await an answer")
        entries, disk = unpack_listing(message.listing), self._disk

        def work() -> bytes:
            if disk is None:
                return bytes(len(entries))
            if isinstance(message, frames.Survey):
                return tree.survey(disk.folder, entries)
            tree.finish_folders(disk.folder, entries, replace=message.replace)
            return b""

        async def answer() -> None:
            self._session.send_message(Result(message.flow, Status.STORED, await self._listing.run(work)))
            self._listings -= 1

        self._listings += 1
        self._tasks.start_soon(answer)


def _shown(name: bytes) -> str:
    return printable(os.fsdecode(name[:500]))
