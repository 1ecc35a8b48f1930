"""The files that the spool knows of, in the order of their next turn.

At most MOST_TRACKED are held in memory. The rest wait on disk, and a paused walk of the folder lets them in
as others leave, so that neither memory nor the time per file grows with the backlog. Files that cannot be
moved out of the spool do not count towards that limit, or they could come to block all others.
"""

import heapq
import time
from collections.abc import Callable
from contextlib import closing
from itertools import count, islice

import anyio
from anyio import from_thread, to_thread

from splitter.common.log import log
from splitter.daemon.spool.file import FileState, SpoolFile
from splitter.daemon.spool.listing import Census, take_census, walk
from splitter.daemon.spool.watch import Watcher
from splitter.send.exclusions import Exclusions

MOST_TRACKED = 10_000
BATCH = 256
MAX_PENDING_FOLDERS = 1000
CENSUS_SECONDS = 1.0
CENSUS_CPU_SHARE = 0.003


class Signal:
    """An event that waiting resets."""

    def __init__(self) -> None:
        self._event = anyio.Event()

    def set(self) -> None:
        self._event.set()

    async def wait(self) -> None:
        await self._event.wait()
        self._event = anyio.Event()


class SpoolBacklog:
    def __init__(self, root: str, exclusions: Exclusions, before_census: Callable[[], None]) -> None:
        self.root = root
        self.exclusions = exclusions
        self._before_census = before_census
        self._stuck: set[str] = set()
        self.census = Census()
        self.watcher = Watcher(root, self._notice, self._notice_folder)
        self._files: dict[str, SpoolFile] = {}
        self._turns: list[tuple[float, int, SpoolFile]] = []
        self._order = count()
        self._folders = {""}
        self._walking = False
        self._scheduled, self._room, self._folder_noticed = Signal(), Signal(), Signal()

    async def run(self) -> None:
        with closing(self.watcher):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self.watcher.run)
                tasks.start_soon(self._walk_folders)
                tasks.start_soon(self._count)

    async def take(self, most: int) -> list[SpoolFile]:
        """Wait for files whose turn has come. Each is the caller's until `schedule` or `forget`."""
        while (wait := self._turns[0][0] - time.monotonic() if self._turns else float("inf")) > 0:
            with anyio.move_on_after(max(wait, 0.005)):
                await self._scheduled.wait()
        # A walk may have found a file before we heard of its writer.
        self.watcher.catch_up()
        now = time.monotonic()
        due: list[SpoolFile] = []
        while self._turns and self._turns[0][0] <= now and len(due) < min(most, BATCH):
            due.append(heapq.heappop(self._turns)[2])
            due[-1].renewed = False
        return due

    def schedule(self, file: SpoolFile, delay: float) -> None:
        if file.state in (FileState.DELIVERED, FileState.REFUSED):
            self._stuck.add(file.name)
            self._room.set()
        else:
            self._stuck.discard(file.name)
        heapq.heappush(self._turns, (time.monotonic() + delay, next(self._order), file))
        self._scheduled.set()

    def forget(self, file: SpoolFile) -> None:
        del self._files[file.name]
        self._stuck.discard(file.name)
        self._room.set()
        if file.renewed:
            self._notice(file.name)
        if not (self._files or self._walking or self._folders):
            self.census = Census(set_aside=self.census.set_aside, trouble=self.census.trouble)
        elif file.stamp is not None:
            self.census.files = max(0, self.census.files - 1)
            self.census.size = max(0, self.census.size - file.stamp.size)

    def _notice(self, name: str) -> None:
        if name in self._files:
            self._files[name].renewed = True
        elif len(self._files) - len(self._stuck) < MOST_TRACKED:
            self._admit(name)
        else:
            self._notice_folder("")

    def _admit(self, name: str) -> None:
        self._files[name] = SpoolFile(name)
        self.schedule(self._files[name], 0)

    def _notice_folder(self, prefix: str) -> None:
        self._folders.add(prefix)
        if "" in self._folders or len(self._folders) > MAX_PENDING_FOLDERS:
            self._folders = {""}
        self._folder_noticed.set()

    async def _walk_folders(self) -> None:
        while True:
            while not self._folders:
                await self._folder_noticed.wait()
            self._walking = True
            with closing(walk(self.root, self.exclusions, self._folders.pop(), self.watcher.add)) as names:
                while batch := await to_thread.run_sync(lambda: list(islice(names, BATCH))):
                    while len(self._files) - len(self._stuck) > MOST_TRACKED:
                        await self._room.wait()
                    for name in batch:
                        if name not in self._files:
                            self._admit(name)
            self._walking = False

    def _take_census(self) -> Census:
        self._before_census()
        return take_census(self.root, self.exclusions, self._files, from_thread.check_cancelled)

    async def _count(self) -> None:
        """Keep the metrics true, and find the files that inotify did not announce."""
        while True:
            census = await to_thread.run_sync(self._take_census)
            if census.trouble and census.trouble != self.census.trouble:
                log.error("cannot list a spool folder", cause=census.trouble)
            self.census = census
            if census.unknown:
                self._notice_folder("")
            await anyio.sleep(max(CENSUS_SECONDS, census.cpu_seconds / CENSUS_CPU_SHARE))
