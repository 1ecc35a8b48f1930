"""One file's data, from the event loop to its Store, which worker threads write, hash and sync."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import anyio
from anyio import to_thread

from splitter.common.ranges import Ranges
from splitter.receive.buffer import PIECE_OVERHEAD, WriteBuffer
from splitter.receive.disk.partial import RESUMABLE_FROM
from splitter.receive.disk.store import Pieces, Store, StoreResult
from splitter.receive.rejection import Rejection, as_rejection
from splitter.receive.request import FileRequest
from splitter.wire.frames import Abandon, Commit, EarlyCommit, Status

MOST_OPEN_FILES = 4096
MOST_FRAGMENTS = 65_536
LARGEST_FILE = 2**62
# Data is written once this many bytes wait, or the first of them has waited this many seconds.
WRITE_BATCH = 1 << 20
WRITE_SECONDS = 0.05
HASH_BATCH = 2 << 20
# Syncing as the data comes keeps the last sync short, and bounds what a power cut costs.
SYNC_SECONDS = 1.0


class TakenOver(Rejection):
    pass


class Abandoned(Exception):
    pass


class Arrival:
    def __init__(self, request: FileRequest, buffer: WriteBuffer, connected: Callable[[], bool]) -> None:
        self.request = request
        self.connected = connected
        """Whether its sender has a connection."""
        self.over = anyio.Event()
        self._buffer = buffer
        self._commit: Commit | EarlyCommit | None = None
        self._failure: Exception | None = None
        self._keep_partial = True
        self._received = Ranges()
        self._unwritten: list[tuple[int, bytes]] = []
        self._unwritten_bytes = self._buffered = 0
        self._write_timer: asyncio.TimerHandle | None = None
        self._writable, self._hashable, self._woken = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._all_written = self._closed = False

    @property
    def is_small(self) -> bool:
        return self.request.size < RESUMABLE_FROM

    @property
    def received(self) -> Ranges:
        """From `ready` on, it includes what was held."""
        return self._received

    @property
    def failed(self) -> bool:
        return self._failure is not None

    @property
    def _complete(self) -> bool:
        """Whether the sender has said that no more is to come than is here."""
        if isinstance(self._commit, EarlyCommit):
            return self._received.prefix >= self._commit.size
        return self._commit is not None

    def commit(self, message: Commit | EarlyCommit) -> None:
        self._commit = message
        if self._complete:
            self._writable.set()

    def abandon(self, message: Abandon | None = None) -> None:
        self._keep_partial = message is None or message.keep_partial
        self.fail(Abandoned())

    def fail(self, failure: Exception) -> None:
        self._failure = self._failure or failure
        self._writable.set()
        self._hashable.set()
        self.wake()

    def wake(self) -> None:
        self._woken.set()

    async def pause(self, seconds: float) -> None:
        """Wait for `wake`, at most this long. Raise if the file has failed."""
        with anyio.move_on_after(seconds):
            await self._woken.wait()
        self._woken.clear()
        if self._failure:
            raise self._failure

    def take(self, offset: int, payload: bytes | memoryview) -> int:
        """Return how many bytes are new. Held ones are not written again: they may be hashed already."""
        end = offset + len(payload)
        if end > min(self.request.size, LARGEST_FILE) or len(self._received) > MOST_FRAGMENTS:
            self.fail(Rejection("the data does not fit the file that was announced"))
        if self._failure or self._complete:
            return 0
        for start, stop in self._received.gaps(offset, end):
            self._unwritten.append((start, bytes(payload[start - offset : stop - offset])))
            cost = stop - start + PIECE_OVERHEAD
            self._unwritten_bytes += cost
            self._buffered += cost
            self._buffer.waiting += cost
        fresh = self._received.add(offset, end)
        if self._unwritten_bytes >= WRITE_BATCH or self._complete:
            self._writable.set()
        elif self._write_timer is None:
            self._write_timer = asyncio.get_running_loop().call_later(WRITE_SECONDS, self._writable.set)
        return fresh

    async def fill(self, store: Store, ready: Callable[[], None]) -> None:
        """Return when all that is left to do is `finish`. `take` may be called from `ready` on."""
        self._received = Ranges(store.held)
        ready()
        if self.is_small:
            await self._write_until_complete(store)
        else:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._keep_synced, store)
                async with anyio.create_task_group() as hashing:
                    hashing.start_soon(self._keep_hashed, store)
                    await self._write_until_complete(store)
                    await self._write(store)
                    self._all_written = True
                    self._hashable.set()
                tasks.cancel_scope.cancel()
        if self._failure:
            raise self._failure

    async def _write_until_complete(self, store: Store) -> None:
        while self._failure is None and not self._complete:
            await self._writable.wait()
            self._writable.clear()
            if not self._complete:
                await self._write(store)

    async def _write(self, store: Store) -> None:
        if self._unwritten and self._failure is None:
            cost, pieces = self._unwritten_bytes, self._take_unwritten()
            with anyio.CancelScope(shield=True):
                await self._in_thread(lambda: store.write(pieces))
            self._release(cost)
            self._hashable.set()

    async def _keep_hashed(self, store: Store) -> None:
        while self._failure is None:
            self._hashable.clear()
            if store.held.prefix - store.hashed >= HASH_BATCH:
                await self._in_thread(lambda: store.hash_towards(store.held.prefix))
            elif self._all_written:
                return
            else:
                await self._hashable.wait()

    async def _keep_synced(self, store: Store) -> None:
        while self._failure is None:
            await anyio.sleep(SYNC_SECONDS)
            if store.unsynced:
                await self._in_thread(store.sync)

    async def _in_thread(self, work: Callable[[], None]) -> None:
        try:
            await to_thread.run_sync(work)
        except (Rejection, OSError) as error:
            self.fail(error)

    def _take_unwritten(self) -> Pieces:
        if self._write_timer is not None:
            self._write_timer.cancel()
        pieces, self._unwritten, self._unwritten_bytes, self._write_timer = self._unwritten, [], 0, None
        return pieces

    def _release(self, count: int) -> None:
        self._buffered -= count
        self._buffer.release(count)

    def finisher(self, store: Store) -> Callable[[], StoreResult]:
        """The remaining disk work as one call, since a thread costs more than a small file does."""
        commit, pieces = self._commit, self._take_unwritten()
        assert commit is not None

        def finish() -> StoreResult:
            store.write(pieces)
            outcome = store.finish(commit.size, commit.sha256)
            self._close(store, keep=False)
            return outcome

        return finish

    async def close(self, store: Store, error: BaseException | None) -> None:
        pieces, keep = self._take_unwritten(), self._keep_partial
        if isinstance(error, Rejection | OSError):
            keep = keep and as_rejection(error).status in (Status.TRY_LATER, Status.UNAVAILABLE)

        def save() -> None:
            with suppress(OSError, Rejection):
                store.write(pieces if keep else [])
            self._close(store, keep=keep)

        if not self._closed:
            with anyio.CancelScope(shield=True):
                await to_thread.run_sync(save)
        self._release(self._buffered)

    def _close(self, store: Store, *, keep: bool) -> None:
        self._closed = True
        with suppress(OSError):
            store.close(keep=keep)


class Writers:
    """Which arrival is writing each partial file. The newest wins: the older is a killed sender's."""

    def __init__(self, descriptors: int) -> None:
        self._holders: dict[str, Arrival] = {}
        # A file takes up to two descriptors, and half of them are left to connections.
        self._slots = anyio.Semaphore(max(min(MOST_OPEN_FILES, descriptors // 4), 1), fast_acquire=True)

    @asynccontextmanager
    async def hold(self, arrival: Arrival) -> AsyncIterator[None]:
        request = arrival.request
        keys = {request.key, request.former_key}
        while holder := next(filter(None, map(self._holders.get, keys)), None):
            holder.fail(TakenOver("another sender is sending the same file", Status.TRY_LATER))
            await holder.over.wait()
        self._holders.update(dict.fromkeys(keys, arrival))
        try:
            async with self._slots:
                yield
        finally:
            for key in keys:
                del self._holders[key]
            arrival.over.set()

    async def end_orphans(self, keys: list[str]) -> bool:
        """End those of these files whose sender has no connection, and return whether there were any.

        A stream is spared, because its sender may return and could not send it again.
        """
        holders = filter(None, map(self._holders.get, keys))
        orphans = [each for each in holders if not each.connected() and not each.request.is_stream]
        for orphan in orphans:
            orphan.fail(TakenOver("another version of the file needed its room", Status.TRY_LATER))
            await orphan.over.wait()
        return bool(orphans)
