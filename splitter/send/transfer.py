"""One run of sending: everything that a walk finds is skipped or delivered, and counted."""

import itertools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import anyio
from anyio import to_thread
from anyio.abc import TaskGroup

from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError, UsageError
from splitter.common.log import log
from splitter.common.proof import Existing, Risks
from splitter.common.text import printable
from splitter.send.carrier import Courier, Item, NameTaken, Receipt, SizeCeiling
from splitter.send.emptying import Emptying
from splitter.send.removal import Delivered
from splitter.send.walk import Found, Symlinks, Walk
from splitter.wire.listings import MOST_ENTRIES, Presence

if TYPE_CHECKING:
    from splitter.send.sender import Sender

# The round trips of this many listings overlap.
LISTINGS_AT_ONCE = 24
SIZING_DELAY_SECONDS = 0.15
LOOKS_IN_A_TIMEOUT = 20
WAYS_OUT = "; to go on, add --existing skip, keep-both or replace"


class Choices(NamedTuple):
    existing: Existing = Existing.FAIL
    quick_check: bool = False
    remove_sources: bool = False
    dry_run: bool = False
    timeout: float | None = None
    accepted_risks: Risks = ()

    @property
    def surveys(self) -> bool:
        """Whether files may be skipped by name, size and time. That is too little to delete them on."""
        return (self.quick_check or self.existing is Existing.SKIP) and not self.remove_sources


@dataclass
class Tally:
    files: int = 0
    size: int = 0
    resumed_bytes: int = 0
    """The part of `size` that an earlier run had sent."""
    already_there: int = 0
    skipped: int = 0
    passed_size: int = 0
    """The bytes in the files that were already there or skipped."""
    failed_size: int = 0
    removed: int = 0
    downloaded_bytes: int = 0
    renamed: list[dict[str, str]] = field(default_factory=list)
    failed: list[dict[str, str]] = field(default_factory=list)
    planned: list[str] = field(default_factory=list)
    """What a dry run would send."""
    expected_size: int | None = None

    @property
    def done(self) -> int:
        return self.files + self.already_there + self.skipped


class Transfer:
    def __init__(
        self,
        walk: Walk,
        choices: Choices,
        on_failure: Callable[[str, str], None],
        on_sized: Callable[[int], None] = lambda size: None,
    ) -> None:
        self.tally = Tally()
        self._walk, self._choices, self._on_failure = walk, choices, on_failure
        self._on_sized = on_sized
        self._under_way: dict[str, Item] = {}
        self._emptying = Emptying(walk, choices.accepted_risks)
        self._told_of_borrowed = False
        self._ceiling = SizeCeiling()
        self._begun = False

    @property
    def current_file(self) -> str | None:
        """The file that has been under way the longest."""
        return next(iter(self._under_way), None)

    @property
    def done_bytes(self) -> int:
        return (
            self.tally.size
            + self.tally.passed_size
            + sum(item.progress.arrived for item in self._under_way.values())
        )

    def plan(self) -> None:
        """A dry run that asks the far end nothing."""
        for found in self._walk:
            self._plan(found)

    async def run(self, sender: "Sender", courier: Courier | None = None) -> None:
        """A `courier` stands between the walk and the sender."""
        if self._walk.symlinks is Symlinks.KEEP and not sender.carrier.keeps_symlinks:
            raise UsageError("--symlinks: only a receiver or S3 can keep links; choose copy or skip")
        sender.context.accepted_risks = self._choices.accepted_risks
        sender.context.exact_tree = self._walk.symlinks is Symlinks.KEEP
        async with anyio.create_task_group() as watching:
            if self._choices.timeout is not None:
                watching.start_soon(self._watch_progress, sender, self._choices.timeout)
            await self.carry(courier or sender)
            watching.cancel_scope.cancel()
        self.tally.downloaded_bytes = sender.carrier.downloaded_bytes

    async def carry(self, courier: Courier) -> None:
        async with anyio.create_task_group() as watching:
            if all(root.path is not None for root in self._walk.roots):
                watching.start_soon(self._size_up)
            if self._choices.remove_sources and not self._choices.dry_run:
                await self._empty(courier)
            else:
                await self._take_all(courier, iter(self._walk))
            if not self._choices.dry_run:
                await self._finish_folders(courier)
            watching.cancel_scope.cancel()

    async def _empty(self, courier: Courier) -> None:
        for part in (self._emptying.first, self._emptying.rest):
            await self._take_all(courier, part())
            for found, link in await self._emptying.postponed():
                await self._remove(found, link)

    async def _take_all(self, courier: Courier, everything: Iterator[Found]) -> None:
        slots = anyio.Semaphore(courier.concurrency, fast_acquire=True)
        listings = anyio.Semaphore(LISTINGS_AT_ONCE if self._choices.surveys else 1, fast_acquire=True)

        async def take(batch: list[Found], tasks: TaskGroup) -> None:
            for found in await self._sift(courier, batch) if self._choices.surveys else batch:
                if self._choices.dry_run or found.problem:
                    self._plan(found)
                else:
                    await slots.acquire()
                    tasks.start_soon(deliver, found)
            listings.release()

        async def deliver(found: Found) -> None:
            await self._deliver(courier, found)
            slots.release()

        async with anyio.create_task_group() as tasks:
            while batch := await to_thread.run_sync(_next_batch, everything):
                await listings.acquire()
                tasks.start_soon(take, batch, tasks)

    async def _sift(self, courier: Courier, batch: list[Found]) -> list[Found]:
        """Ask the far end about a batch, count the files that can be skipped, and return the others."""
        files = [found for found in batch if found.is_file]
        wanted = [found for found in batch if not found.is_file] if len(files) < len(batch) else []
        presences = await courier.survey([(each.name, each.status) for each in files if each.status])
        for found, presence in zip(files, presences, strict=True):
            if presence is Presence.SAME_SIZE_AND_TIME:
                self.tally.already_there += 1
                self._pass(found, "already there")
            elif presence is Presence.TAKEN and self._choices.existing is Existing.SKIP:
                self.tally.skipped += 1
                self._pass(found, "skipped")
            else:
                wanted.append(found)
        return wanted

    def _pass(self, found: Found, event: str) -> None:
        self.tally.passed_size += found.size
        if log.verbose:
            log.debug(event, name=printable(found.name))

    def _plan(self, found: Found) -> None:
        if found.problem:
            self._fail(found, found.problem)
        else:
            self.tally.planned.append(found.name + "/" * found.is_folder)
            self.tally.files += not found.is_folder
            self.tally.size += found.size

    def _fail(self, found: Found, reason: str, *, delivered: bool = False) -> None:
        self.tally.failed_size += 0 if delivered else found.size
        self.tally.failed.append({"name": found.name, "reason": reason})
        self._on_failure(found.name, reason)
        if self._choices.remove_sources:
            self._emptying.failed(found)

    async def _deliver(self, courier: Courier, found: Found) -> None:
        if self._ceiling.bars(found.size):
            self._fail(found, f"not tried, because of an earlier file: {self._ceiling.cause}")
            return
        item = found.item(self._choices.existing, self._walk.tree)
        if removing := self._choices.remove_sources and not (item.folder or found.parent.borrowed):
            item = replace(item, for_removal=True)
        self._under_way[found.name] = item
        if self._choices.remove_sources and found.parent.borrowed and not self._told_of_borrowed:
            self._told_of_borrowed = True
            log.warning(
                "files behind a link to a folder are sent but not removed", first=printable(found.name)
            )
        self._begun = True
        try:
            self._count(found, item, receipt := await courier.deliver(item))
            # It is counted now, and must not show as under way too.
            item.progress.begin()
            if removing and found.path is not None:
                delivered = Delivered(found.path, item.fingerprint, receipt)
                if found.linked:
                    self._emptying.postpone(found, delivered)
                else:
                    await self._remove(found, delivered)
        except NameTaken as error:
            if item.existing is Existing.SKIP:
                self.tally.skipped += 1
                self._pass(found, "skipped")
            else:
                self._fail(found, f"{error}{WAYS_OUT if item.existing is Existing.FAIL else ''}")
        except DeliveryError as error:
            if isinstance(error, DestinationTrouble) and found.is_file:
                self._ceiling.lower(found.size, str(error))
            self._fail(found, str(error))
        finally:
            self._under_way.pop(found.name, None)

    def _count(self, found: Found, item: Item, receipt: Receipt) -> None:
        if receipt.stored_as is not None:
            self.tally.renamed.append({"name": found.name, "stored_as": receipt.stored_as})
        if found.is_folder:
            return
        if receipt.already_there:
            self.tally.already_there += 1
            self._pass(found, "already there")
        else:
            self.tally.files += 1
            self.tally.size += receipt.size
            self.tally.resumed_bytes += item.progress.resumed
            log.debug("sent", name=printable(receipt.stored_as or found.name), bytes=receipt.size)

    async def _remove(self, found: Found, file: Delivered) -> None:
        if cause := await self._emptying.remove(file):
            self._fail(found, f"it was delivered, but {cause}", delivered=True)
        else:
            self.tally.removed += 1

    async def _finish_folders(self, courier: Courier) -> None:
        """Set the folders' permissions and times.

        It comes last, since each new file moves its folder's time.
        """
        folders = list(self._walk.folders.items())
        for start in range(0, len(folders), step := MOST_ENTRIES * LISTINGS_AT_ONCE):
            async with anyio.create_task_group() as tasks:
                for first in range(start, min(start + step, len(folders)), MOST_ENTRIES):
                    listing = folders[first : first + MOST_ENTRIES]
                    tasks.start_soon(courier.finish_folders, listing, self._choices.existing)

    async def _size_up(self) -> None:
        """A second walk adds the sizes up beside the transfer, so that a large tree starts at once."""
        while True:
            await anyio.sleep(SIZING_DELAY_SECONDS)
            if self._begun:
                break
        total, everything = 0, iter(replace(self._walk))
        while batch := await to_thread.run_sync(_next_batch, everything):
            total += sum(found.size for found in batch)
        self.tally.expected_size = total
        self._on_sized(total)

    async def _watch_progress(self, sender: "Sender", timeout: float) -> None:
        seen, moved_at = None, time.monotonic()
        while time.monotonic() - moved_at < timeout:
            read = sum(item.fingerprint.bytes_read for item in self._under_way.values())
            now = self.tally.done, read, sum(link.delivered_bytes for link in sender.links)
            if now != seen:
                seen, moved_at = now, time.monotonic()
            await anyio.sleep(timeout / LOOKS_IN_A_TIMEOUT)
        cause = f" ({sender.trouble})" if sender.trouble else ""
        raise SplitterError(f"--timeout: nothing has moved for {timeout:g} s{cause}; a rerun resumes")


def _next_batch(everything: Iterator[Found]) -> list[Found]:
    return list(itertools.islice(everything, MOST_ENTRIES))
