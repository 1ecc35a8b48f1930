"""An inbox for one Fetch. The far end is not trusted, so it takes only what was asked for."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass, field

import anyio
from anyio.abc import TaskGroup

from splitter.common.names import LONGEST_NAME, dated_name
from splitter.common.proof import Existing
from splitter.common.ranges import Ranges
from splitter.common.text import printable
from splitter.get.fetcher import Order
from splitter.receive.arrival import Arrival
from splitter.receive.disk import tree
from splitter.receive.disk.folder import Folder
from splitter.receive.disk.names import DATE
from splitter.receive.disk.store import StoreResult
from splitter.receive.inbox import Asking, Inbox
from splitter.receive.landing import Landing, OnReady
from splitter.receive.rejection import Rejection
from splitter.receive.request import FileRequest
from splitter.receive.stats import ReceiverStats
from splitter.send.socket.courier import when_taken_for
from splitter.session.session import Session
from splitter.wire import frames
from splitter.wire.codec import decode
from splitter.wire.conversation import Conversation
from splitter.wire.frames import Result, Status, WhenTaken, WireError
from splitter.wire.listings import ListingEntry, unpack_listing

LONGEST_REASON = 500
_INSISTING = (WhenTaken.REPLACE, WhenTaken.OVERWRITE)


@dataclass
class Haul:
    """What is known of an order. It outlives a restart of the receiver, which then offers it all again."""

    order: Order
    top: str
    """The name that it arrives under. Empty for a folder whose contents arrive without one."""
    ended: set[str] = field(default_factory=set)
    """The names whose outcomes have been counted."""
    resumed: dict[str, int] = field(default_factory=dict)
    expected: int = 0

    def ends(self, name: str) -> bool:
        """Return whether that is news."""
        news = name not in self.ended
        self.ended.add(name)
        self.resumed.pop(name, None)
        return news

    def covers(self, name: str, *, folder: bool = False) -> bool:
        if name == self.top:
            return True
        prefix = f"{self.top}/" if self.top else ""
        inner = name.removeprefix(prefix) + "/" * folder
        return name.startswith(prefix) and not (self.order.one_file or self.order.exclusions.cover(inner))


class AskedInbox(Inbox):
    def __init__(self, session: Session, talk: Conversation, tasks: TaskGroup, haul: Haul) -> None:
        super().__init__(session, talk, tasks, haul.order.into, ReceiverStats())
        self.over = anyio.Event()
        self.answered = False
        self.failure = ""
        self._conversation, self._haul = talk, haul
        self._order, self._outcomes = haul.order, haul.order.outcomes
        self._dated: dict[bytes, tuple[str, int]] = {}
        """The names that files may try next under keep-both: each one's own name, and which copy it is."""
        self._taken_links: dict[tuple[bytes, bytes], bytes] = {}
        """By undated name and target. A link comes without its time, so its dated name cannot be foreseen."""
        self._sizes: dict[str, int] = {}
        """Of the files that were offered and have not ended."""
        self._unsent = 0
        self._verdict: frames.Fetched | None = None
        talk.handle(frames.Expect, self._on_expect)
        talk.handle(frames.Unsent, self._on_unsent)
        talk.handle(frames.Fetched, self._on_fetched)

    def take(self, packed: bytes) -> None:
        if self.over.is_set():
            return
        try:
            message = decode(packed)
            self._check(message)
            self._conversation.act_on(message)
        except WireError as error:
            self.failure = f"the far end broke the rules: {error}"
            self.over.set()

    def forget(self) -> None:
        """The receiver has restarted."""
        self.over.set()

    def _check(self, message: frames.Frame) -> None:
        match message:
            case frames.Offer() | frames.Make():
                self._check_request(message, FileRequest.of(message))
            case frames.FinishFolders():
                if self._order.one_file or message.replace > (self._order.existing is Existing.REPLACE):
                    raise WireError("it asked to change the permissions of folders")
                for name, _, _ in unpack_listing(message.listing):
                    if not self._haul.covers(os.fsdecode(name), folder=True):
                        raise _unasked(name)
            case frames.Open() | frames.MakeFolder() | frames.Survey():
                raise WireError(f"a {type(message).__name__} message is out of place")

    def _check_request(self, message: frames.Offer | frames.Make, request: FileRequest) -> None:
        order, is_file = self._order, isinstance(message, frames.Offer)
        covered = self._haul.covers(self._own_name(request), folder=not (is_file or request.link_target))
        if not covered or (request.is_stream if is_file else order.one_file):
            raise _unasked(request.name)
        if order.one_file and self.busy:
            raise WireError("it offered a second file")
        allowed = when_taken_for(order.existing)
        if request.when_taken != allowed and (allowed, request.when_taken) != _INSISTING:
            raise WireError("it did not keep to --existing")

    def _own_name(self, request: FileRequest) -> str:
        if request.link_target:
            return os.fsdecode(self._taken_links.get(_undated_link(request), request.name))
        return self._dated.get(request.name, (os.fsdecode(request.name), 0))[0]

    def _request_of(self, message: Asking) -> FileRequest:
        return dataclasses.replace(FileRequest.of(message), restoring=True)

    def _finish_folders(self, folder: Folder, entries: Sequence[ListingEntry], *, replace: bool) -> None:
        keeps = self._outcomes.owner_keeps
        tree.finish_folders(folder, entries, replace=replace, restoring=True, owner_keeps=keeps)

    def _on_commit(self, message: frames.Commit | frames.EarlyCommit) -> None:
        """The store holds the file to the commit's hash, so it is enough to check that."""
        wanted, arrival = self._order.sha256, self._arrivals.get(message.flow)
        if arrival and wanted not in (None, message.sha256):
            arrival.fail(Rejection(f"its SHA-256 is {message.sha256.hex()}, and not the one in --sha256"))
        else:
            super()._on_commit(message)

    async def _receive(self, landing: Landing, arrival: Arrival, ready: OnReady) -> StoreResult:
        name, resumed = self._own_name(arrival.request), self._haul.resumed

        def on_ready(held: Ranges) -> None:
            # What a later try finds beyond the first was got by this run.
            resumed[name] = min(resumed.get(name, held.total), held.total)
            if name not in self._haul.ended:
                progress.begin(0, arrival.received)
            ready(held)

        self._sizes[name] = arrival.request.size
        with self._outcomes.under_way(name) as progress:
            return await landing.receive(arrival, on_ready)

    def _accept(self, message: Asking, request: FileRequest, outcome: StoreResult) -> None:
        name, is_file = self._own_name(request), isinstance(message, frames.Offer)
        size, resumed = self._sizes.pop(name, 0), self._haul.resumed.get(name, 0)
        self._dated.pop(request.name, None)
        if (is_file or request.link_target) and self._haul.ends(name):
            if outcome.status is Status.STORED:
                self._outcomes.stored(name, size, resumed)
            else:
                self._outcomes.already_there(size)
            if name != os.fsdecode(request.name):
                self._outcomes.renamed(name, os.fsdecode(request.name))
        self._talk.send_message(Result(message.flow, *outcome))
        if is_file and name == self._haul.top and len(self._arrivals) == 1:
            # Nothing more may come, so the far end's verdict is not worth a round trip.
            self.answered = True
            self.over.set()

    def _reject(self, message: Asking, request: FileRequest, rejection: Rejection) -> None:
        """The far end may try again. If it gives up, it says so with an Unsent."""
        name, existing = self._own_name(request), self._order.existing
        if rejection.status is Status.NAME_TAKEN and existing is Existing.SKIP:
            if self._haul.ends(name):
                self._outcomes.skipped(self._sizes.pop(name, 0))
        elif rejection.status is Status.NAME_TAKEN and existing is Existing.KEEP_BOTH:
            self._allow_dated_name(name, request)
        self._talk.send_message(
            Result(message.flow, rejection.status, rejection.here.encode(errors="replace"))
        )

    def _allow_dated_name(self, name: str, request: FileRequest) -> None:
        if request.link_target:
            self._taken_links.setdefault(_undated_link(request), request.name)
        else:
            copy = self._dated.pop(request.name, (name, 0))[1] + 1
            self._dated[os.fsencode(dated_name(name, request.modified_ns, copy))] = name, copy

    def _on_expect(self, message: frames.Expect) -> None:
        self._outcomes.expect(message.size - self._haul.expected)
        self._haul.expected = message.size

    def _on_unsent(self, message: frames.Unsent) -> None:
        packed, _, reason = message.report.partition(b"\0")
        if self._haul.ends(name := os.fsdecode(packed[:LONGEST_NAME])):
            self._outcomes.failed(name, _shown(reason), self._sizes.pop(name, 0))
        self._unsent += 1
        self._end_if_answered()

    def _on_fetched(self, message: frames.Fetched) -> None:
        self._verdict = message
        self._end_if_answered()

    def _end_if_answered(self) -> None:
        """The verdict may have overtaken some of the failures."""
        if self._verdict and self._unsent >= self._verdict.unsent:
            self.answered, self.failure = True, _shown(self._verdict.reason)
            for name in self._sizes.keys() - self._haul.ended if not self.failure else ():
                self._outcomes.failed(name, "the far end did not finish it", self._sizes[name])
                self._haul.ends(name)
            self.over.set()


def _undated_link(request: FileRequest) -> tuple[bytes, bytes]:
    folder, slash, last = request.name.rpartition(b"/")
    return folder + slash + DATE.sub(b"", last), request.link_target


def _unasked(name: bytes) -> WireError:
    return WireError(f"it sent {_shown(name)}, which was not asked for")


def _shown(text: bytes) -> str:
    return printable(os.fsdecode(text[:LONGEST_REASON]))
