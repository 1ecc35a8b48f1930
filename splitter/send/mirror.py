"""Evidence that a copy which was found at the far end is not the source itself.

A destination that serves the source's own folder finds every file "already there", and deleting the source
would leave no copy. No one test gives that away everywhere:

- A marker made here shows at a far end that reads the disk, but not at one that caches its listings.
- A file that is out of the way cannot be served, unless the far end caches content too.
- A marker stored there turns up here whatever is cached, but perhaps only after some seconds.
"""

import math
import os
import time
from collections.abc import Awaitable, Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import anyio
from anyio import to_thread

from splitter.common import proof
from splitter.common.errors import DeliveryError, DestinationTrouble, describe
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Need, Risks
from splitter.send.carrier import Carrier, Item, Receipt

MARKER_PREFIX = ".splitter-marker-"
FOLDERS_REMEMBERED = 10_000
# rclone writes a cached upload to its disk after 5 s.
WRITE_BACK_SECONDS = 7.0
LOOK_SECONDS = 0.05
# FAT keeps times in steps of 2 s.
SAME_TIME_SECONDS = 2.0
ANSWER_SECONDS = 30.0


class FolderTests:
    """Runs a test for a pair of folders, unless it has passed for them within the last `seconds`."""

    def __init__(self, seconds: float = 600.0) -> None:
        self._seconds = seconds
        self._passed: dict[Hashable, float] = {}
        self._running: dict[Hashable, anyio.Event] = {}

    async def run(self, folders: Hashable, test: Callable[[], Awaitable[Evidence]]) -> Evidence:
        since = time.monotonic() - self._seconds
        while self._passed.get(folders, -math.inf) < since and (running := self._running.get(folders)):
            await running.wait()
        if self._passed.get(folders, -math.inf) >= since:
            return YES
        self._running[folders], began = anyio.Event(), time.monotonic()
        try:
            result = await test()
        finally:
            self._running.pop(folders).set()
        if len(self._passed) >= FOLDERS_REMEMBERED:
            self._passed.clear()
        if result is YES:
            self._passed[folders] = began
        return result


class MirrorCheck:
    def __init__(self) -> None:
        # The far end may be restarted on another folder at any time, so the cheap test is never reused.
        self._from_here, self._from_there = FolderTests(0), FolderTests()

    async def run(self, carrier: Carrier, item: Item, receipt: Receipt) -> Receipt:
        """The receipt, with what can be learnt of whether its copy is a separate one."""
        if item.path is None or item.fingerprint.stamp is None:
            return receipt
        here, there = item.path.parent, item.name[: item.name.rfind("/") + 1]
        unseen = await self._from_here.run((here, there), partial(_unseen_there, carrier, here, there))
        if carrier.sees_disk or unseen is NO:
            return replace(receipt, separate=unseen)
        separate, modified = YES, item.fingerprint.stamp.modified / 1e9
        name = receipt.stored_as or item.name
        if receipt.modified is None or abs(receipt.modified - modified) <= SAME_TIME_SECONDS:
            separate = await self._from_there.run((here, there), partial(_stays_there, carrier, here, name))
        return replace(receipt, separate=separate, still_served=partial(_still_served, carrier, name))


def check_separate(separate: Evidence, accepted: Risks) -> None:
    if objection := proof.objection(Need.SEPARATE, separate, accepted):
        raise (DestinationTrouble if separate is NO else DeliveryError)(str(objection))


def marker_name() -> str:
    return MARKER_PREFIX + os.urandom(8).hex()


async def _unseen_there(carrier: Carrier, here: Path, there: str) -> Evidence:
    name = marker_name()
    try:
        await to_thread.run_sync(_make_marker, here / name)
        return ~await carrier.has(there + name)
    finally:
        with suppress(OSError):
            os.unlink(here / name)


def _make_marker(path: Path) -> None:
    try:
        path.touch(exist_ok=False)
    except OSError as error:
        raise DeliveryError(
            f"cannot write to its folder, so it cannot be removed: {describe(error)}", retry=True
        ) from None
    # A web server may run as another user.
    with suppress(OSError):
        path.chmod(0o644)


async def _stays_there(carrier: Carrier, here: Path, name: str) -> Evidence:
    marker = marker_name()
    found = await carrier.with_marker(name, marker, partial(stays_absent, here / marker, WRITE_BACK_SECONDS))
    # Where no marker can be stored, the other two tests decide.
    return YES if found is None else found


async def stays_absent(path: Path, seconds: float) -> Evidence:
    until = anyio.current_time() + seconds
    while True:
        try:
            await to_thread.run_sync(os.lstat, path)
        except FileNotFoundError:
            if anyio.current_time() >= until:
                return YES
            await anyio.sleep(LOOK_SECONDS)
        except OSError:
            return UNKNOWN
        else:
            return NO


async def _still_served(carrier: Carrier, name: str) -> Evidence:
    with anyio.move_on_after(ANSWER_SECONDS):
        return await carrier.serves(name)
    return UNKNOWN
