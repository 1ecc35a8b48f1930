"""The receiver's side of the conversation about files, for one session."""

import errno
import itertools
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field

import anyio
from anyio import to_thread
from anyio.abc import TaskGroup

from splitter.common.batches import Batches
from splitter.common.errors import describe
from splitter.common.log import log
from splitter.common.ranges import Ranges
from splitter.common.text import printable
from splitter.receive.folder import Folder, Rejection, split_name
from splitter.receive.partial import RESUMABLE_FROM, Partial, partial_key
from splitter.receive.stats import ReceiverStats
from splitter.session.session import Session
from splitter.wire.frames import (
    Abandon,
    Commit,
    EarlyCommit,
    MakeFolder,
    Open,
    Ready,
    Result,
    Status,
    WireError,
    pack_ranges,
)

# Beyond the first, files wait their turn; beyond the second, which our sender never nears, they are refused.
MOST_OPEN_FILES = 4096
MOST_FILES_OF_ONE_SENDER = 1024
# The file system serves syncs that wait together with one commit of its journal.
SYNCS_AT_ONCE = 4
HASH_BATCH = 2 << 20
# Syncing as the data comes keeps the last sync short, and bounds what a power cut costs.
SYNC_SECONDS = 1.0
# These lie in the file's name or size. Any other error is the receiver's own, and may be mended.
_LASTING = {errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.EFBIG}


@dataclass
class _Arrival:
    commit: Commit | EarlyCommit | None = None
    failure: Exception | None = None
    abandoned: Abandon | None = None
    news: anyio.Event = field(default_factory=anyio.Event)
    over: anyio.Event = field(default_factory=anyio.Event)

    def is_complete(self, partial: Partial) -> bool:
        """Whether the sender has said that no more is to come than is here."""
        if isinstance(self.commit, EarlyCommit):
            return partial.held.prefix >= self.commit.size
        return self.commit is not None

    def fail(self, failure: Exception) -> None:
        self.failure = self.failure or failure
        self.news.set()


class Claims:
    """Which arrival is writing each partial file. The newest wins: the older is a killed sender's."""

    def __init__(self, descriptors: int) -> None:
        self._holders: dict[str, _Arrival] = {}
        # A file takes up to two descriptors, and half of them are left to connections.
        self._room = anyio.Semaphore(max(min(MOST_OPEN_FILES, descriptors // 4), 1), fast_acquire=True)

    def __contains__(self, key: str) -> bool:
        return key in self._holders

    @asynccontextmanager
    async def hold(self, key: str, arrival: _Arrival) -> AsyncIterator[None]:
        while holder := self._holders.get(key):
            holder.fail(_TakenOver("another sender is sending the same file", Status.TRY_LATER))
            await holder.over.wait()
        self._holders[key] = arrival
        try:
            async with self._room:
                yield
        finally:
            del self._holders[key]
            arrival.over.set()


class _TakenOver(Rejection):
    pass


class _Abandoned(Exception):
    pass


class Inbox:
    def __init__(
        self, session: Session, tasks: TaskGroup, folder: Folder | None, claims: Claims, stats: ReceiverStats
    ) -> None:
        self._session = session
        self._tasks = tasks
        self._given_folder = folder
        self._claims = claims
        self._opening = Batches()
        self._finishing = itertools.cycle([Batches() for _ in range(SYNCS_AT_ONCE)])
        self._stats = stats
        self._arrivals: dict[int, _Arrival] = {}
        session.handle(Open, lambda request: self._begin(request, self._receive_file))
        session.handle(MakeFolder, lambda request: self._begin(request, self._make_folder))
        session.handle(Commit, self._on_commit)
        session.handle(EarlyCommit, self._on_commit)
        session.handle(Abandon, self._on_abandon)

    @property
    def _folder(self) -> Folder:
        if self._given_folder is None:
            raise Rejection("the receiver takes no files: start it with --dir", Status.TRY_LATER)
        return self._given_folder

    @property
    def busy(self) -> bool:
        return bool(self._arrivals)

    def close(self) -> None:
        """The sender is gone. What has arrived stays for its next attempt."""
        for arrival in self._arrivals.values():
            arrival.fail(_Abandoned())

    def _begin(self, request: Open | MakeFolder, work: Callable[..., Awaitable[Status]]) -> None:
        if request.flow in self._arrivals:
            raise WireError("a flow was opened twice")
        if len(self._arrivals) >= MOST_FILES_OF_ONE_SENDER:
            reason = f"the receiver is at its limit of {MOST_FILES_OF_ONE_SENDER} files of one sender"
            self._session.post(Result(request.flow, Status.TRY_LATER, reason.encode()))
            return
        self._arrivals[request.flow] = _Arrival()
        self._stats.open_files += 1
        self._tasks.start_soon(self._answer, request, work)

    def _on_commit(self, message: Commit | EarlyCommit) -> None:
        if arrival := self._arrivals.get(message.flow):
            arrival.commit = message
            arrival.news.set()

    def _on_abandon(self, message: Abandon) -> None:
        if arrival := self._arrivals.get(message.flow):
            arrival.abandoned = message
            arrival.fail(_Abandoned())

    async def _answer(self, request: Open | MakeFolder, work: Callable[..., Awaitable[Status]]) -> None:
        name = printable(os.fsdecode(request.name[:500]))
        try:
            status = await work(request, self._arrivals[request.flow])
        except _Abandoned:
            log.debug("file abandoned", name=name)
        except (Rejection, OSError) as error:
            rejection = _as_rejection(error)
            if not isinstance(error, _TakenOver):
                self._stats.files_failed += 1
                log.warning("file not stored", name=name, reason=str(rejection))
            self._session.post(
                Result(request.flow, rejection.status, str(rejection).encode(errors="replace"))
            )
        else:
            self._stats.files_received += isinstance(request, Open)
            log.debug("file stored", name=name)
            self._session.post(Result(request.flow, status, b""))
        finally:
            del self._arrivals[request.flow]
            self._stats.open_files -= 1

    async def _make_folder(self, request: MakeFolder, arrival: _Arrival) -> Status:
        await to_thread.run_sync(self._folder.make_folder, split_name(request.name))
        return Status.STORED

    async def _receive_file(self, request: Open, arrival: _Arrival) -> Status:
        async with self._claims.hold(partial_key(request), arrival):
            partial = await self._opening.run(lambda: Partial(self._folder, request))
            keep = True
            try:
                commit = await self._take_data(request, arrival, partial)
                # A large file's last sync must not hold up a batch.
                run = next(self._finishing).run if commit.size < RESUMABLE_FROM else to_thread.run_sync
                status = await run(lambda: _finish(partial, commit))
                keep = False
            except Rejection as rejection:
                keep = rejection.status is Status.TRY_LATER
                raise
            finally:
                if arrival.abandoned and not arrival.abandoned.keep_partial:
                    keep = False
                with suppress(OSError):
                    partial.close(keep=keep)
            return status

    async def _take_data(self, request: Open, arrival: _Arrival, partial: Partial) -> Commit | EarlyCommit:
        def sink(offset: int, payload: bytes | memoryview) -> None:
            try:
                if arrival.failure is None and not arrival.is_complete(partial):
                    self._stats.received_bytes += partial.write(offset, payload)
            except (Rejection, OSError) as error:
                arrival.fail(error)
            if partial.held.prefix - partial.hashed >= HASH_BATCH or arrival.is_complete(partial):
                arrival.news.set()

        self._session.sinks[request.flow] = sink
        self._session.post(Ready(request.flow, pack_ranges(partial.held)))
        try:
            if request.size < RESUMABLE_FROM:
                await _hash_until_commit(arrival, partial)
            else:
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(_keep_synced, arrival, partial)
                    await _hash_until_commit(arrival, partial)
                    tasks.cancel_scope.cancel()
        finally:
            self._session.sinks.pop(request.flow, None)
        if arrival.failure or arrival.commit is None:
            raise arrival.failure or _Abandoned()
        return arrival.commit


async def _hash_until_commit(arrival: _Arrival, partial: Partial) -> None:
    while arrival.failure is None:
        arrival.news = anyio.Event()
        if partial.held.prefix - partial.hashed >= HASH_BATCH:
            try:
                await to_thread.run_sync(partial.hash_towards, partial.held.prefix)
            except (Rejection, OSError) as error:
                arrival.fail(error)
        elif arrival.is_complete(partial):
            return
        else:
            await arrival.news.wait()


async def _keep_synced(arrival: _Arrival, partial: Partial) -> None:
    while True:
        await anyio.sleep(SYNC_SECONDS)
        if partial.unsynced:
            try:
                await to_thread.run_sync(partial.sync, Ranges(partial.held))
            except OSError as error:
                arrival.fail(error)
                return


def _finish(partial: Partial, commit: Commit | EarlyCommit) -> Status:
    partial.hash_towards(partial.held.prefix)
    return partial.finish(commit.size, commit.sha256)


def _as_rejection(error: Rejection | OSError) -> Rejection:
    if isinstance(error, Rejection):
        return error
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    reason = "the receiver's disk is full" if full else f"the receiver cannot store it: {describe(error)}"
    return Rejection(reason, Status.REFUSED if error.errno in _LASTING else Status.TRY_LATER)
