"""Hearing of new files from inotify. It is only a short cut: the census finds whatever it misses.

It also follows each file's writer, for spools where the kernel does not tell whether a file is still open.
"""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from enum import Enum, auto

import anyio

from splitter.common.errors import describe
from splitter.common.fingerprint import Stamp
from splitter.common.log import log
from splitter.common.proof import NO, UNKNOWN, YES, Evidence
from splitter.daemon.spool.listing import is_ignored
from splitter.send.removal import is_claim

# While we sleep, the kernel merges a busy writer's events into one.
BATCH_SECONDS = 0.02
# truncate(2) looks like a write that is never followed by a close.
UNCLOSED_SECONDS = 3600.0
MOST_FOLLOWED = 100_000
RENAMES_AT_ONCE = 256


class _Last(Enum):
    """The last that was seen of a file."""

    CREATED = auto()
    WRITTEN = auto()
    FINISHED = auto()
    """It was closed, or renamed into place, which is a producer's word that it is whole."""


class Watcher:
    def __init__(self, root: str, on_file: Callable[[str], None], on_folder: Callable[[str], None]) -> None:
        self._root = root
        self._on_file = on_file
        self._on_folder = on_folder
        self._prefixes: dict[int, str] = {}
        self._followed: dict[str, tuple[float, _Last]] = {}
        self._renamed: dict[int, tuple[float, _Last] | None] = {}
        self._moved_in: dict[str, int] = {}
        """Folders that were renamed into place, and when. That vouches for what they held then."""
        self._inotify = None
        if sys.platform == "linux":
            from inotify_simple import INotify, flags

            self._flags = flags
            try:
                self._inotify = INotify(nonblocking=True)
            except OSError as error:
                log.warning("no inotify, so new files are noticed later", cause=describe(error))

    def close(self) -> None:
        """While the spool stops, another task may still call the rest, which then does nothing."""
        if self._inotify is not None:
            self._inotify.close()
            self._inotify = None

    def add(self, prefix: str) -> None:
        """Watch one folder. Call it before listing the folder, so that no file falls between the two."""
        if self._inotify is not None:
            flags = self._flags
            mask = flags.CREATE | flags.MODIFY | flags.CLOSE_WRITE | flags.DELETE
            mask |= flags.MOVED_FROM | flags.MOVED_TO | flags.EXCL_UNLINK
            with suppress(OSError):
                self._prefixes[self._inotify.add_watch(f"{self._root}/{prefix}", mask)] = prefix

    def saw_closed(self, name: str, stamp: Stamp, *, unseen: Evidence) -> Evidence:
        """Whether the file's writer was seen to finish. `unseen` is for a file of which nothing was seen."""
        if (seen := self._followed.get(name)) is None:
            folders = (name[: end + 1] for end, character in enumerate(name) if character == "/")
            moved = (self._moved_in[each] for each in folders if each in self._moved_in)
            return YES if any(stamp.modified <= each for each in moved) else unseen
        since, last = seen
        # A hard link is also created without being closed, but it is not empty.
        if last is _Last.FINISHED or (last is _Last.CREATED and stamp.size):
            return YES
        return NO if time.monotonic() - since < UNCLOSED_SECONDS else UNKNOWN

    async def run(self) -> None:
        while self._inotify is not None:
            await anyio.wait_readable(self._inotify.fileno())
            self.catch_up()
            await anyio.sleep(BATCH_SECONDS)

    def catch_up(self) -> None:
        for event in self._inotify.read(timeout=0) if self._inotify else ():
            self._handle(event.wd, event.mask, event.cookie, event.name)

    def _handle(self, watch: int, mask: int, cookie: int, base: str) -> None:
        flags = self._flags
        prefix = self._prefixes.get(watch)
        if mask & flags.Q_OVERFLOW:
            self._forget_all()
            self._on_folder("")
        elif mask & flags.IGNORED:
            self._prefixes.pop(watch, None)
        elif prefix is not None:
            name = prefix + base
            arrived = mask & (flags.CREATE | flags.MOVED_TO) and not is_ignored(base)
            if not mask & flags.ISDIR:
                self._follow_writer(name, mask, cookie)
            elif mask & flags.MOVED_TO:
                self._moved_in[f"{name}/"] = time.time_ns()
            else:
                self._moved_in.pop(f"{name}/", None)
            if len(self._followed) + len(self._moved_in) > MOST_FOLLOWED:
                self._forget_all()
            if arrived and mask & flags.ISDIR:
                self._on_folder(f"{name}/")
            elif arrived:
                self._on_file(name)

    def _follow_writer(self, name: str, mask: int, cookie: int) -> None:
        flags, now = self._flags, time.monotonic()
        before = self._followed.pop(name, None)
        if mask & flags.MOVED_FROM:
            # Our own claim, when it is put back, is nobody's word.
            if before or is_claim(name):
                self._renamed[cookie] = before
            if len(self._renamed) > RENAMES_AT_ONCE:
                del self._renamed[next(iter(self._renamed))]
        elif mask & flags.MOVED_TO:
            if after := self._renamed.pop(cookie, None if is_claim(name) else (now, _Last.FINISHED)):
                self._followed[name] = after
        elif mask & flags.CLOSE_WRITE:
            self._followed[name] = now, _Last.FINISHED
        elif mask & (flags.CREATE | flags.MODIFY):
            self._followed[name] = now, _Last.WRITTEN if mask & flags.MODIFY else _Last.CREATED

    def _forget_all(self) -> None:
        """Once something has been missed, no file is known to be finished."""
        self._followed.clear()
        self._moved_in.clear()
