"""Hearing of new files from inotify. It is only a short cut: the census finds whatever it misses."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress

import anyio

from splitter.common.errors import describe
from splitter.common.log import log
from splitter.daemon.spool.listing import is_ignored

# While we sleep, the kernel merges a busy writer's events into one.
BATCH_SECONDS = 0.02
# truncate(2) looks like a write that is never followed by a close.
UNCLOSED_SECONDS = 3600.0
MAX_UNCLOSED = 10_000


class Watcher:
    def __init__(self, root: str, on_file: Callable[[str], None], on_folder: Callable[[str], None]) -> None:
        self._root = root
        self._on_file = on_file
        self._on_folder = on_folder
        self._prefixes: dict[int, str] = {}
        self._unclosed: dict[str, tuple[float, bool]] = {}
        self._renamed: dict[int, tuple[float, bool]] = {}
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

    def saw_writer(self, name: str, size: int) -> bool:
        """Whether the file was written and not closed since."""
        since, written = self._unclosed.get(name, (-UNCLOSED_SECONDS, False))
        # A hard link is also created without being closed, but it is not empty.
        return time.monotonic() - since < UNCLOSED_SECONDS and (written or size == 0)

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
            self._on_folder("")
        elif mask & flags.IGNORED:
            self._prefixes.pop(watch, None)
        elif prefix is not None:
            name = prefix + base
            arrived = mask & (flags.CREATE | flags.MOVED_TO) and not is_ignored(base)
            if not mask & flags.ISDIR:
                self._follow_writer(name, mask, cookie)
            if arrived and mask & flags.ISDIR:
                self._on_folder(f"{name}/")
            elif arrived:
                self._on_file(name)

    def _follow_writer(self, name: str, mask: int, cookie: int) -> None:
        flags = self._flags
        before = self._unclosed.pop(name, None)
        if mask & (flags.CREATE | flags.MODIFY):
            self._unclosed[name] = time.monotonic(), bool(mask & flags.MODIFY)
            if len(self._unclosed) > MAX_UNCLOSED:
                del self._unclosed[next(iter(self._unclosed))]
        elif mask & flags.MOVED_FROM and before:
            self._renamed = {cookie: before}
        elif mask & flags.MOVED_TO and cookie in self._renamed:
            self._unclosed[name] = self._renamed.pop(cookie)
