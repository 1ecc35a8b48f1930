"""Where arriving files land, whoever brings them: a sender's session, or a download."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from anyio import to_thread

from splitter.common.batches import Batches
from splitter.common.descriptors import descriptor_limit
from splitter.common.ranges import Ranges
from splitter.receive.arrival import Arrival, Writers
from splitter.receive.buffer import HOLD_ONE_FROM, WriteBuffer
from splitter.receive.disk.checking import open_check
from splitter.receive.disk.existing import find_comparison
from splitter.receive.disk.folder import Folder
from splitter.receive.disk.partial import Partial
from splitter.receive.disk.room import Room
from splitter.receive.disk.store import Store, StoreResult
from splitter.receive.request import FileRequest
from splitter.receive.room_queue import RoomQueue
from splitter.wire.frames import WhenTaken

# Small files are synced in several threads, since syncs that wait together share one journal commit.
SYNCS_AT_ONCE = 4

OnReady = Callable[[Ranges], None]


class Landing(ABC):
    def __init__(self, hold_from: int = HOLD_ONE_FROM) -> None:
        self.buffer = WriteBuffer(hold_from)
        self._finishing = itertools.cycle([Batches() for _ in range(SYNCS_AT_ONCE)])

    @abstractmethod
    async def receive(self, arrival: Arrival, ready: OnReady) -> StoreResult:
        """Return once the file is whole, checked and stored. Raises Rejection, OSError or Abandoned.

        `ready` is told what is held already. From then on, feed the arrival and commit it.
        """

    async def _fill(self, arrival: Arrival, store: Store, ready: OnReady) -> StoreResult:
        failure: BaseException | None = None
        try:
            await arrival.fill(store, lambda: ready(store.held))
            # A large file's last sync must not hold up a batch.
            run: Callable[[Callable[[], StoreResult]], Awaitable[StoreResult]]
            run = next(self._finishing).run if arrival.is_small else to_thread.run_sync
            return await run(arrival.finisher(store))
        except BaseException as error:
            failure = error
            raise
        finally:
            await arrival.close(store, failure)


class Disk(Landing):
    """A folder, and what all the files that arrive in it share."""

    def __init__(self, folder: Folder, hold_from: int) -> None:
        super().__init__(hold_from)
        self.folder, self.room = folder, Room(folder)
        self._writers, self._queue = Writers(descriptor_limit()), RoomQueue()
        self._opening = Batches()

    def open(self, request: FileRequest) -> Store:
        if request.when_taken == WhenTaken.VERIFY:
            return open_check(self.folder, request)
        return find_comparison(self.folder, request) or Partial(self.folder, self.room, request)

    async def receive(self, arrival: Arrival, ready: OnReady) -> StoreResult:
        async def open_store() -> Store:
            return await self._opening.run(lambda: self.open(arrival.request))

        async with self._writers.hold(arrival):
            store = await self._queue.open(arrival, open_store, self._writers)
            try:
                return await self._fill(arrival, store, ready)
            finally:
                self._queue.wake_first()


@contextmanager
def open_disk(
    path: Path, *, allows_replacing: bool, writable: bool = True, hold_from: int = HOLD_ONE_FROM
) -> Iterator[Disk]:
    """The folder is made if it is missing."""
    with closing(Folder(path, allows_replacing=allows_replacing, writable=writable)) as folder:
        yield Disk(folder, hold_from)
