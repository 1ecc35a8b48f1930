"""A file's way through the spool: wait until it is finished, deliver it, then remove it or set it aside."""

import os
import stat
import time
from collections.abc import Awaitable
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Protocol

import anyio
from anyio import from_thread, to_thread
from anyio.abc import TaskGroup

from splitter.common.errors import SplitterError, describe
from splitter.common.log import log
from splitter.common.text import printable
from splitter.daemon.spool.backlog import Backlog, Entry, Signal
from splitter.daemon.spool.finished import Stamp, has_writer, is_on_network, opened
from splitter.daemon.spool.listing import is_claim
from splitter.daemon.spool.removal import Remover
from splitter.send.carrier import DeliveryError, Existing, Item, Receipt
from splitter.send.exclusions import Exclusions

DEFAULT_SETTLE = 2.0
WRITER_POLL_SECONDS = 0.5
FIRST_RETRY_SECONDS = 1.0
MAX_RETRY_SECONDS = 60.0
STRIKES_WHEN_REFUSED = 3
STRIKES_WHEN_PASSING = 30
COMPLAINT_SECONDS = 60.0


@dataclass(frozen=True)
class SpoolSettings:
    folder: Path
    archive: Path | None = None
    settle: float = DEFAULT_SETTLE
    existing: Existing = Existing.FAIL
    exclusions: Exclusions = field(default_factory=Exclusions)


class Destination(Protocol):
    @property
    def concurrency(self) -> int: ...

    def deliver(self, item: Item) -> Awaitable[Receipt]: ...


class Step(Enum):
    SEND = auto()
    CLEAR = auto()
    GONE = auto()


class Spool:
    def __init__(self, settings: SpoolSettings, destination: Destination) -> None:
        self.settings = settings
        self.delivered_files = 0
        self.failures = 0
        self._destination = destination
        self._root = str(settings.folder)
        self._on_network = is_on_network(self._root)
        self.backlog = Backlog(self._root)
        self._remover = Remover(self._root, from_thread.check_cancelled)
        self._sending = 0
        self._to_clear: list[Entry] = []
        self._intake = anyio.CancelScope()
        self._slot_freed, self._clearable = Signal(), Signal()
        self._last_complaints: dict[str, float] = {}
        self._warned_of_leases = False

    async def run(self) -> None:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self.backlog.run)
            tasks.start_soon(self._clear_files)
            with self._intake:
                await self._take_files(tasks)

    async def drain(self) -> None:
        """Start no more files, and return when those under way have left the spool."""
        self._intake.cancel()
        while self._sending or self._to_clear:
            await anyio.sleep(0.02)

    async def _take_files(self, tasks: TaskGroup) -> None:
        while True:
            while self._sending >= self._destination.concurrency:
                await self._slot_freed.wait()
            entries = await self.backlog.take(self._destination.concurrency - self._sending)
            steps = await to_thread.run_sync(list[Step | float], map(self._examine, entries))
            for entry, step in zip(entries, steps, strict=True):
                if step is Step.SEND:
                    self._sending += 1
                    tasks.start_soon(self._send, entry)
                else:
                    self._follow(entry, step)

    def _follow(self, entry: Entry, step: Step | float) -> None:
        if step is Step.GONE:
            self.backlog.forget(entry)
        elif isinstance(step, Step):
            self._to_clear.append(entry)
            self._clearable.set()
        else:
            self.backlog.schedule(entry, step)

    def _examine(self, entry: Entry) -> Step | float:
        """The next step, or the seconds until the next look. Blocks."""
        if is_claim(entry.name):
            return Step.CLEAR
        try:
            status = os.lstat(f"{self._root}/{entry.name}")
        except (FileNotFoundError, NotADirectoryError):
            return Step.GONE
        except OSError as error:
            self._complain("cannot look at a file", entry, describe(error))
            return MAX_RETRY_SECONDS
        if stat.S_ISDIR(status.st_mode):
            return Step.GONE
        if entry.stamp is None or not entry.stamp.matches(Stamp.of(status)):
            entry.restart(Stamp.of(status))
            age = 0.0 if self._on_network else max(0.0, time.time() - status.st_ctime)
            if age < self.settings.settle:
                return self.settings.settle - age
        if not stat.S_ISREG(status.st_mode):
            entry.verdict = "it is not a regular file; symbolic links are not followed"
        return Step.CLEAR if entry.verdict else self._examine_writers(entry)

    def _examine_writers(self, entry: Entry) -> Step | float:
        try:
            with opened(f"{self._root}/{entry.name}") as descriptor:
                if self._being_written(entry.name, descriptor):
                    return WRITER_POLL_SECONDS
        except OSError as error:
            passing = not isinstance(error, PermissionError)
            return self._failed(entry, DeliveryError(f"cannot read it: {describe(error)}", retry=passing))
        return Step.CLEAR if entry.delivered else Step.SEND

    def _being_written(self, name: str, descriptor: int) -> bool:
        answer = None if self._on_network else has_writer(descriptor)
        if answer is not None:
            return answer
        if not self._warned_of_leases:
            self._warned_of_leases = True
            log.warning(
                "cannot ask the kernel whether files are still open for writing",
                needs="a local spool, and CAP_LEASE for other users' files",
                otherwise="write under a dot name, then rename",
            )
        return self.backlog.watcher.saw_writer(name, os.fstat(descriptor).st_size)

    async def _send(self, entry: Entry) -> None:
        try:
            receipt = await self._destination.deliver(Item(entry.name, Path(self._root, entry.name)))
        except SplitterError as error:
            self._follow(entry, self._failed(entry, error))
        else:
            log.debug("delivered", file=printable(entry.name), bytes=receipt.size)
            self.delivered_files += 1
            entry.delivered, entry.attempts = True, 0
            self._follow(entry, Step.CLEAR)
        finally:
            self._sending -= 1
            self._slot_freed.set()

    def _failed(self, entry: Entry, error: SplitterError) -> Step | float:
        self.failures += 1
        if isinstance(error, DeliveryError):
            # While nothing else gets through either, as with a full disk, the file is not to blame.
            entry.strikes += not error.retry or self.delivered_files > entry.delivered_at_failure
            entry.delivered_at_failure = self.delivered_files
            if entry.strikes >= (STRIKES_WHEN_PASSING if error.retry else STRIKES_WHEN_REFUSED):
                entry.attempts += 1
                entry.verdict = str(error)
                return Step.CLEAR
        return self._retry("delivery failed, will retry", entry, str(error))

    def _retry(self, event: str, entry: Entry, cause: str) -> float:
        self._complain(event, entry, cause)
        entry.attempts += 1
        return min(MAX_RETRY_SECONDS, FIRST_RETRY_SECONDS * 2.0 ** min(entry.attempts - 1, 20))

    def _complain(self, event: str, entry: Entry, cause: str) -> None:
        """At most once a minute for each cause, however many files it strikes."""
        now = time.monotonic()
        recent = {
            each: then for each, then in list(self._last_complaints.items()) if now - then < COMPLAINT_SECONDS
        }
        if cause not in recent and len(recent) < 20:
            self._last_complaints = recent | {cause: now}
            log.warning(event, file=printable(entry.name), cause=printable(cause))

    async def _clear_files(self) -> None:
        while True:
            await self._clearable.wait()
            entries = self._to_clear.copy()
            steps = await to_thread.run_sync(list[Step | float], map(self._clear, entries))
            del self._to_clear[: len(entries)]
            for entry, step in zip(entries, steps, strict=True):
                self._follow(entry, step)

    def _clear(self, entry: Entry) -> Step | float:
        """Take the file out of the spool, unless it has changed. Blocks."""
        from_thread.check_cancelled()
        try:
            if entry.stamp is None:
                self._remover.put_back(entry.name)
            elif not (self._set_aside if entry.verdict else self._remove)(entry, entry.stamp):
                return WRITER_POLL_SECONDS
        except OSError as error:
            try:
                stamp = Stamp.of(os.lstat(f"{self._root}/{entry.name}"))
            except OSError:
                return Step.GONE
            # Our own renames must not make a delivered file look new.
            if entry.stamp is not None and entry.stamp.looks_like(stamp):
                entry.stamp = stamp
            action = "set a file aside" if entry.verdict else "remove or archive a delivered file"
            return self._retry(f"cannot {action}, will retry", entry, describe(error))
        return Step.GONE

    def _remove(self, entry: Entry, stamp: Stamp) -> bool:
        return self._remover.remove(
            entry.name, stamp, self.settings.archive, lambda file: self._being_written(entry.name, file)
        )

    def _set_aside(self, entry: Entry, stamp: Stamp) -> bool:
        place = self._remover.set_aside(entry.name, stamp, entry.verdict, entry.attempts)
        if place is not None:
            log.error("set aside", file=printable(str(place)), cause=printable(entry.verdict))
        return place is not None
