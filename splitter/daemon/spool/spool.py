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
from anyio import to_thread
from anyio.abc import TaskGroup

from splitter.common.batches import Batches
from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError, describe
from splitter.common.fingerprint import Stamp
from splitter.common.log import log
from splitter.common.progress import Progress
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Existing, Need, Objection, Risks
from splitter.common.text import printable
from splitter.daemon.spool.backlog import Signal, SpoolBacklog
from splitter.daemon.spool.clearing import ArchivePlace, set_aside
from splitter.daemon.spool.file import FileState, SpoolFile
from splitter.daemon.spool.listing import folder_modes
from splitter.daemon.spool.pause import Pause
from splitter.send.carrier import Changed, Item, NameTaken, Receipt
from splitter.send.exclusions import Exclusions
from splitter.send.removal import CHANGED, Delivered, Remover, is_claim
from splitter.send.writers import is_on_network, leased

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
    accepted_risks: Risks = ()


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
        self.sending: dict[str, Progress] = {}
        """By name, the files under way, the oldest first."""
        self._settings = settings
        self._destination = destination
        self._renew_lock = renew_lock
        self._root = str(settings.folder)
        self.backlog = SpoolBacklog(self._root, settings.exclusions, renew_lock)
        self._pause = Pause(self.backlog, retry_delay)
        self._remover = Remover()
        self._looking = Batches()
        self._clearing = self._destinations = 0
        self._intake = anyio.CancelScope()
        self._slot_freed = Signal()
        self._last_complaints: dict[str, float] = {}

    def reconfigure(self, settings: SpoolSettings, *, new_destination: bool = False) -> None:
        self._destinations += new_destination
        self._settings, self.backlog.exclusions = settings, settings.exclusions
        self._pause.lift()

    async def run(self) -> None:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self.backlog.run)
            tasks.start_soon(self._pause.run)
            with self._intake:
                await self._take_files(tasks)

    async def drain(self) -> None:
        """Start no more files, and return when those under way have left the spool."""
        self._intake.cancel()
        while self.sending or self._clearing:
            await anyio.sleep(0.02)

    async def _take_files(self, tasks: TaskGroup) -> None:
        while True:
            while len(self.sending) >= self._destination.concurrency:
                await self._slot_freed.wait()
            files = await self.backlog.take(self._destination.concurrency - len(self.sending))
            for file, wait in zip(files, await to_thread.run_sync(self._examine_all, files), strict=True):
                if wait is not None or file.state is not FileState.SETTLING:
                    self._follow(file, wait, tasks)
                elif file.stamp and self._pause.admits(file, file.stamp.size):
                    file.state, self.sending[file.name] = FileState.SENDING, Progress()
                    tasks.start_soon(self._send, file, file.stamp, tasks)

    def _follow(self, file: SpoolFile, wait: Wait, tasks: TaskGroup) -> None:
        if file.state is FileState.GONE:
            self.backlog.forget(file)
        elif wait is None:
            self._clearing += 1
            tasks.start_soon(self._clear, file, tasks)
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
        age = 0.0 if is_on_network(status.st_dev) else max(0.0, time.time() - status.st_ctime)
        file.observe(Stamp.of(status), age)
        if file.state is FileState.DELIVERED and file.delivered_to != self._destinations:
            # What the earlier destination proved says nothing of this one.
            file.state = FileState.SETTLING
        if file.state is not FileState.SETTLING:
            return None
        if (wait := file.unsettled_for(self._settings.settle)) > 0:
            return wait
        if not stat.S_ISREG(status.st_mode):
            file.refuse("it is not a regular file; symbolic links are not followed")
            return None
        try:
            with leased(f"{self._root}/{file.name}") as (_, lease_holds):
                closed = lease_holds()
            if closed is UNKNOWN:
                closed = self._seen_closed(file.name, Stamp.of(status))
            return WRITER_POLL_SECONDS if closed is NO else None
        except OSError as error:
            passing = not isinstance(error, PermissionError)
            return self._failed(file, DeliveryError(f"cannot read it: {describe(error)}", retry=passing))

    def _seen_closed(self, name: str, stamp: Stamp) -> Evidence:
        # No settle time is the user's word that files arrive by rename.
        return self.backlog.watcher.saw_closed(name, stamp, unseen=UNKNOWN if self._settings.settle else YES)

    async def _send(self, file: SpoolFile, stamp: Stamp, tasks: TaskGroup) -> None:
        size, file.delivered_to = stamp.size, self._destinations
        try:
            item = await self._item(file.name)
            receipt = await self._destination.deliver(item, for_removal=True)
        except SplitterError as error:
            file.state = FileState.SETTLING
            if isinstance(error, DestinationTrouble):
                self._pause.failed(size)
            elif not isinstance(error, DeliveryError):
                self._pause.failed(0)
            self._follow(file, self._failed(file, error), tasks)
        else:
            log.debug("delivered", file=printable(receipt.stored_as or file.name), bytes=receipt.size)
            self.delivered_files += 1
            self._pause.succeeded(size)
            seen_closed = functools.partial(self._seen_closed, file.name, stamp)
            file.delivered = Delivered(str(item.path), item.fingerprint, receipt, seen_closed)
            # A destination that may serve the spool itself is asked again less and less often.
            file.state, file.attempts = FileState.DELIVERED, file.attempts if receipt.still_served else 0
            self._follow(file, None, tasks)
        finally:
            del self.sending[file.name]
            self._slot_freed.set()

    async def _item(self, name: str) -> Item:
        modes = await self._looking.run(lambda: folder_modes(self._root, name)) if "/" in name else ()
        return Item(
            name,
            Path(self._root, name),
            existing=self._settings.existing,
            folder_modes=modes,
            progress=self.sending[name],
        )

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

    async def _clear(self, file: SpoolFile, tasks: TaskGroup) -> None:
        """Take the file out of the spool, unless something speaks against that."""
        try:
            wait = self._kept(file, await self._take_out(file))
        except OSError as error:
            if await self._looking.run(lambda: os.path.lexists(f"{self._root}/{file.name}")):
                aside = file.state is FileState.REFUSED
                action = "set a file aside" if aside else "remove or archive a delivered file"
                wait = self._retry(f"cannot {action}, will retry", file, describe(error))
            else:
                wait = self._kept(file, None)
        self._clearing -= 1
        self._follow(file, wait, tasks)

    def _kept(self, file: SpoolFile, objection: Objection | None) -> Wait:
        if objection is None:
            file.state = FileState.GONE
        elif objection.need is Need.UNCHANGED:
            file.changed_too_soon()
        elif objection != (Need.CLOSED, NO):
            if objection == (Need.SEPARATE, NO):
                # The far end may also have lost its copy meanwhile.
                file.state = FileState.SETTLING
            return self._retry("a delivered file is kept", file, str(objection))
        return WRITER_POLL_SECONDS

    async def _take_out(self, file: SpoolFile) -> Objection | None:
        settings, stamp = self._settings, file.stamp
        if file.state is FileState.DELIVERED and file.delivered is not None:
            # What was sent may be newer than what had settled.
            if not (stamp and (sent := file.delivered.sent.stamp) and stamp.looks_like(sent)):
                return CHANGED
            archive = ArchivePlace(settings.archive, self._root, file.name) if settings.archive else None
            return await self._remover.remove(file.delivered, settings.accepted_risks, archive)
        if file.state is FileState.REFUSED and stamp is not None:
            move = functools.partial(set_aside, self._root, file.name, stamp, file.reason, file.attempts)
            if (place := await self._looking.run(move)) is None:
                return CHANGED
            log.error("set aside", file=printable(str(place)), cause=printable(file.reason))
        else:
            await self._remover.restore(f"{self._root}/{file.name}")
        return None
