"""The side of a conversation about files at which they arrive."""

import os
from collections.abc import Sequence

from anyio import to_thread
from anyio.abc import TaskGroup

from splitter.common.batches import Batches
from splitter.common.log import log
from splitter.common.ranges import Ranges
from splitter.common.text import printable
from splitter.receive.arrival import Abandoned, Arrival, TakenOver
from splitter.receive.buffer import WriteBuffer
from splitter.receive.disk import tree
from splitter.receive.disk.checking import check_made
from splitter.receive.disk.folder import Folder
from splitter.receive.disk.store import StoreResult
from splitter.receive.landing import Disk, Landing, OnReady
from splitter.receive.rejection import Missing, Rejection, as_rejection
from splitter.receive.request import FileRequest
from splitter.receive.stats import ReceiverStats
from splitter.session.session import Session
from splitter.wire import frames
from splitter.wire.conversation import Talk
from splitter.wire.frames import Result, Status, WhenTaken, WireError
from splitter.wire.listings import ListingEntry, unpack_listing

# These limits bound what one sender can make us hold. Our own sender stays far below them.
MOST_REQUESTS_OF_ONE_SENDER = 1024
MOST_LISTINGS_OF_ONE_SENDER = 64
_FIRST_RELEASE_STATUS = {Status.NAME_TAKEN: Status.REFUSED, Status.UNAVAILABLE: Status.TRY_LATER}

Asking = frames.Open | frames.Offer | frames.MakeFolder | frames.Make


class Inbox:
    def __init__(
        self, session: Session, talk: Talk, tasks: TaskGroup, landing: Landing | None, stats: ReceiverStats
    ) -> None:
        """The data comes through `session`, and the messages through `talk`."""
        self._session, self._talk = session, talk
        self._tasks = tasks
        self._landing = landing
        self._folder = landing.folder if isinstance(landing, Disk) else None
        self._listing = Batches()
        self._stats = stats
        self._arrivals: dict[int, Arrival] = {}
        self._listings = self._holds = 0
        talk.handle(frames.Open, self._begin)
        talk.handle(frames.Offer, self._begin)
        talk.handle(frames.MakeFolder, self._begin)
        talk.handle(frames.Make, self._begin)
        talk.handle(frames.Commit, self._on_commit)
        talk.handle(frames.EarlyCommit, self._on_commit)
        talk.handle(frames.Abandon, self._on_abandon)
        talk.handle(frames.Survey, self._on_listing)
        talk.handle(frames.FinishFolders, self._on_listing)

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
        request = self._request_of(message)
        if self._landing is None and request.when_taken == WhenTaken.VERIFY:
            self._reject(message, request, Missing())
        elif self._landing is None:
            reason = "the receiver takes no files: start it with --dir"
            self._reject(message, request, Rejection(reason, Status.UNAVAILABLE))
        elif len(self._arrivals) >= MOST_REQUESTS_OF_ONE_SENDER:
            reason = f"the receiver is at its limit of {MOST_REQUESTS_OF_ONE_SENDER} files of one sender"
            self._talk.send_message(Result(message.flow, Status.TRY_LATER, reason.encode()))
        else:
            self._arrivals[message.flow] = Arrival(request, self._landing.buffer, self._is_connected)
            self._stats.open_files += 1
            self._tasks.start_soon(self._answer, message, self._landing)

    def _request_of(self, message: Asking) -> FileRequest:
        return FileRequest.of(message)

    def _finish_folders(self, folder: Folder, entries: Sequence[ListingEntry], *, replace: bool) -> None:
        tree.finish_folders(folder, entries, replace=replace)

    def _on_commit(self, message: frames.Commit | frames.EarlyCommit) -> None:
        if arrival := self._arrivals.get(message.flow):
            arrival.commit(message)

    def _on_abandon(self, message: frames.Abandon) -> None:
        if arrival := self._arrivals.get(message.flow):
            arrival.abandon(message)

    async def _answer(self, message: Asking, landing: Landing) -> None:
        arrival = self._arrivals[message.flow]
        request = arrival.request
        try:
            if isinstance(message, frames.Open | frames.Offer):
                outcome = await self._receive_file(message.flow, arrival, landing)
            else:
                assert self._folder is not None
                work = check_made if request.when_taken == WhenTaken.VERIFY else tree.make
                outcome = StoreResult(await to_thread.run_sync(work, self._folder, request))
        except Abandoned:
            log.debug("file abandoned", name=_shown(request.name))
        except (Rejection, OSError) as error:
            self._reject(message, request, as_rejection(error))
        else:
            self._accept(message, request, outcome)
        finally:
            del self._arrivals[message.flow]
            self._stats.open_files -= 1

    def _accept(self, message: Asking, request: FileRequest, outcome: StoreResult) -> None:
        is_file = isinstance(message, frames.Open | frames.Offer)
        self._stats.files_received += is_file and request.when_taken != WhenTaken.VERIFY
        event = "file stored" if outcome.status is Status.STORED else "file already there"
        log.debug(event, name=_shown(request.name))
        self._talk.send_message(Result(message.flow, *outcome))

    def _reject(self, message: Asking, request: FileRequest, rejection: Rejection) -> None:
        status = rejection.status
        expected = status is Status.NAME_TAKEN and request.when_taken != WhenTaken.COMPARE
        if not (expected or request.when_taken == WhenTaken.VERIFY or isinstance(rejection, TakenOver)):
            self._stats.files_failed += 1
            log.warning("file not stored", name=_shown(request.name), reason=str(rejection))
        if isinstance(message, frames.Open | frames.MakeFolder):
            status = _FIRST_RELEASE_STATUS.get(status, status)
        self._talk.send_message(Result(message.flow, status, str(rejection).encode(errors="replace")))

    async def _receive(self, landing: Landing, arrival: Arrival, ready: OnReady) -> StoreResult:
        return await landing.receive(arrival, ready)

    async def _receive_file(self, flow: int, arrival: Arrival, landing: Landing) -> StoreResult:
        def sink(offset: int, payload: bytes | memoryview) -> None:
            self._stats.received_bytes += arrival.take(offset, payload)
            if landing.buffer.crowded:
                self._hold_sender(landing.buffer, listens=arrival.request.exact_version is not None)

        def ready(held: Ranges) -> None:
            self._session.sinks[flow] = sink
            self._talk.send_message(frames.Ready(flow, frames.pack_ranges(held)))

        try:
            return await self._receive(landing, arrival, ready)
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
        self._talk.send_message(frames.Hold(self._holds))

    def _on_listing(self, message: frames.Survey | frames.FinishFolders) -> None:
        if self._listings >= MOST_LISTINGS_OF_ONE_SENDER:
            raise WireError(f"more than {MOST_LISTINGS_OF_ONE_SENDER} listings await an answer")
        entries, folder = unpack_listing(message.listing), self._folder

        def work() -> bytes:
            if folder is None:
                return bytes(len(entries))
            if isinstance(message, frames.Survey):
                return tree.survey(folder, entries)
            self._finish_folders(folder, entries, replace=message.replace)
            return b""

        async def answer() -> None:
            self._talk.send_message(Result(message.flow, Status.STORED, await self._listing.run(work)))
            self._listings -= 1

        self._listings += 1
        self._tasks.start_soon(answer)


def _shown(name: bytes) -> str:
    return printable(os.fsdecode(name[:500]))
