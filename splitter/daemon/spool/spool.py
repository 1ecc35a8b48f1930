"""A file's way through the spool: wait until it is finished, deliver it, then remove it or set it aside."""

import functools
import os
import stat
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import anyio
from anyio import from_thread, to_thread
from anyio.abc import TaskGroup

from splitter.common.batches import Batches
from splitter.common.errors import SplitterError, describe
from splitter.common.fingerprint import Stamp
from splitter.common.log import log
from splitter.common.text import printable
from splitter.daemon.spool.backlog import Signal, SpoolBacklog
from splitter.daemon.spool.clearing import Clearer
from splitter.daemon.spool.file import FileState, SpoolFile
from splitter.daemon.spool.listing import folder_modes, is_claim
from splitter.daemon.spool.pause import Pause
from splitter.send.carrier import (
    Changed,
    DeliveryError,
    DestinationTrouble,
    Existing,
    Item,
    NameTaken,
    Receipt,
)
from splitter.send.exclusions import Exclusions
from splitter.send.removal import Removal, has_writer, is_on_network, opened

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


class Deliverer(Protocol):
    @property
    def concurrency(self) -> int: ...

    def deliver(self, item: Item, *, for_removal: bool) -> Awaitable[Receipt]: ...


Wait = float | None
"""The seconds until the next look at a file, or None to do at once what its state calls for."""


def retry_delay(failures: int) -> float:
    return min(MAX_RETRY_SECONDS, FIRST_RETRY_SECONDS * 2.0 ** min(failures - 1, 20))


class Spool:
    def __init__(
        self, settings: SpoolSettings, destination: Deliverer, renew_lock: Callable[[], None] = lambda: None
    ) -> None:
        self.delivered_files = 0
        self.failures = 0
        self.sending: dict[str, None] = {}
        """The names of the files under way, the oldest first."""
        self._settings = settings
        self._destination = destination
        self._renew_lock = renew_lock
        self._root = str(settings.folder)
        self._on_network = is_on_network(self._root)
        self.backlog = SpoolBacklog(self._root, settings.exclusions, renew_lock)
        self._pause = Pause(self.backlog, retry_delay)
        self._clearer = Clearer(self._root, from_thread.check_cancelled)
        self._looking = Batches()
        self._to_clear: list[SpoolFile] = []
        self._intake = anyio.CancelScope()
        self._slot_freed, self._clearable = Signal(), Signal()
        self._last_complaints: dict[str, float] = {}
        self._warned_of_leases = False

    def reconfigure(self, settings: SpoolSettings) -> None:
        self._settings, self.backlog.exclusions = settings, settings.exclusions
        self._pause.lift()

    async def run(self) -> None:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self.backlog.run)
            tasks.start_soon(self._pause.run)
            tasks.start_soon(self._clear_files)
            with self._intake:
                await self._take_files(tasks)

    async def drain(self) -> None:
        """Start no more files, and return when those under way have left the spool."""
        self._intake.cancel()
        while self.sending or self._to_clear:
            await anyio.sleep(0.02)

    async def _take_files(self, tasks: TaskGroup) -> None:
        while True:
            while len(self.sending) >= self._destination.concurrency:
                await self._slot_freed.wait()
            files = await self.backlog.take(self._destination.concurrency - len(self.sending))
            for file, wait in zip(files, await to_thread.run_sync(self._examine_all, files), strict=True):
                if wait is not None or file.state is not FileState.SETTLING:
                    self._follow(file, wait)
                elif file.stamp and self._pause.admits(file, file.stamp.size):
                    file.state, self.sending[file.name] = FileState.SENDING, None
                    tasks.start_soon(self._send, file, file.stamp.size)

    def _follow(self, file: SpoolFile, wait: Wait) -> None:
        if file.state is FileState.GONE:
            self.backlog.forget(file)
        elif wait is None:
            self._to_clear.append(file)
            self._clearable.set()
        else:
            self.backlog.schedule(file, wait)

    def _examine_all(self, files: list[SpoolFile]) -> list[Wait]:
        """Blocks."""
        self._renew_lock()
        return list(map(self._examine, files))

    def _examine(self, file: SpoolFile) -> Wait:
        if is_claim(file.name):
            file.state = FileState.CLAIMED
            return None
        try:
            status = os.lstat(f"{self._root}/{file.name}")
        except (FileNotFoundError, NotADirectoryError):
            status = None
        except OSError as error:
            self._complain("cannot look at a file", file, describe(error))
            return MAX_RETRY_SECONDS
        if status is None or stat.S_ISDIR(status.st_mode) or self._settings.exclusions.cover(file.name):
            file.state = FileState.GONE
            return None
        file.observe(Stamp.of(status), 0.0 if self._on_network else max(0.0, time.time() - status.st_ctime))
        if file.state is not FileState.SETTLING:
            return None
        if (wait := file.unsettled_for(self._settings.settle)) > 0:
            return wait
        if not stat.S_ISREG(status.st_mode):
            file.refuse("it is not a regular file; symbolic links are not followed")
            return None
        try:
            with opened(f"{self._root}/{file.name}") as descriptor:
                return WRITER_POLL_SECONDS if self._being_written(file.name, descriptor) else None
        except OSError as error:
            passing = not isinstance(error, PermissionError)
            return self._failed(file, DeliveryError(f"cannot read it: {describe(error)}", retry=passing))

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

    async def _send(self, file: SpoolFile, size: int) -> None:
        try:
            item = await self._item(file.name)
            receipt = await self._destination.deliver(item, for_removal=True)
        except SplitterError as error:
            file.state = FileState.SETTLING
            if isinstance(error, DestinationTrouble):
                self._pause.failed(size)
            elif not isinstance(error, DeliveryError):
                self._pause.failed(0)
            self._follow(file, self._failed(file, error))
        else:
            log.debug("delivered", file=printable(receipt.stored_as or file.name), bytes=receipt.size)
            self.delivered_files += 1
            self._pause.succeeded(size)
            file.state, file.sent, file.attempts = FileState.DELIVERED, item.fingerprint, 0
            self._follow(file, None)
        finally:
            del self.sending[file.name]
            self._slot_freed.set()

    async def _item(self, name: str) -> Item:
        modes = await self._looking.run(lambda: folder_modes(self._root, name)) if "/" in name else ()
        return Item(name, Path(self._root, name), existing=self._settings.existing, folder_modes=modes)

    def _failed(self, file: SpoolFile, error: SplitterError) -> Wait:
        self.failures += 1
        cause, existing = str(error), self._settings.existing
        if isinstance(error, Changed):
            file.changed_too_soon()
            self._complain("a file waits until it stops changing", file, cause)
            return 0.0
        if isinstance(error, NameTaken) and existing is Existing.SKIP:
            file.strikes, cause = STRIKES_WHEN_REFUSED, f"skipped: {cause}"
        elif isinstance(error, NameTaken) and existing is Existing.FAIL:
            cause += '; to go on, set existing = "keep-both", "replace" or "skip" under [source]'
        if isinstance(error, DeliveryError) and not isinstance(error, DestinationTrouble):
            # While nothing else gets through either, the file is not to blame.
            file.strikes += not error.retry or self.delivered_files > file.delivered_at_failure
            file.delivered_at_failure = self.delivered_files
            if file.strikes >= (STRIKES_WHEN_PASSING if error.retry else STRIKES_WHEN_REFUSED):
                file.attempts += 1
                file.refuse(cause)
                return None
        return self._retry("delivery failed, will retry", file, cause)

    def _retry(self, event: str, file: SpoolFile, cause: str) -> float:
        self._complain(event, file, cause)
        file.attempts += 1
        return retry_delay(file.attempts)

    def _complain(self, event: str, file: SpoolFile, cause: str) -> None:
        """Log a warning, at most once a minute for each cause, however many files it affects."""
        now = time.monotonic()
        recent = {
            each: then for each, then in list(self._last_complaints.items()) if now - then < COMPLAINT_SECONDS
        }
        if cause not in recent and len(recent) < 20:
            self._last_complaints = recent | {cause: now}
            log.warning(event, file=printable(file.name), cause=printable(cause))

    async def _clear_files(self) -> None:
        while True:
            await self._clearable.wait()
            files = self._to_clear.copy()
            waits = await to_thread.run_sync(list[Wait], map(self._clear, files))
            del self._to_clear[: len(files)]
            for file, wait in zip(files, waits, strict=True):
                self._follow(file, wait)

    def _clear(self, file: SpoolFile) -> Wait:
        """Take the file out of the spool, unless it has changed. Blocks."""
        from_thread.check_cancelled()
        try:
            outcome = self._take_out(file)
        except OSError as error:
            if os.path.lexists(f"{self._root}/{file.name}"):
                action = (
                    "set a file aside"
                    if file.state is FileState.REFUSED
                    else "remove or archive a delivered file"
                )
                return self._retry(f"cannot {action}, will retry", file, describe(error))
            outcome = Removal.DONE
        if outcome is Removal.DONE:
            file.state = FileState.GONE
        elif outcome is Removal.CHANGED:
            file.changed_too_soon()
        return WRITER_POLL_SECONDS

    def _take_out(self, file: SpoolFile) -> Removal:
        if file.state is FileState.DELIVERED and file.sent is not None:
            # What was sent may be newer than what had settled.
            if not (file.stamp and file.sent.stamp and file.stamp.looks_like(file.sent.stamp)):
                return Removal.CHANGED
            being_written = functools.partial(self._being_written, file.name)
            return self._clearer.remove(file.name, file.sent, self._settings.archive, being_written)
        if file.state is FileState.REFUSED and file.stamp is not None:
            if (place := self._clearer.set_aside(file.name, file.stamp, file.reason, file.attempts)) is None:
                return Removal.CHANGED
            log.error("set aside", file=printable(str(place)), cause=printable(file.reason))
        else:
            self._clearer.put_back(file.name)
        return Removal.DONE
