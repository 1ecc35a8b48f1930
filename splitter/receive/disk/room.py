"""The disk's free space, promised to files before their first byte, so that each that starts can end.

It also removes the partial files that stand in the way or have expired. Every call blocks.
"""

import contextlib
import fcntl
import math
import os
import threading
import time
from dataclasses import dataclass

from splitter.common.log import log
from splitter.common.units import format_size
from splitter.receive.disk.folder import Folder
from splitter.receive.disk.names import TEMPORARY, temporary_name
from splitter.receive.rejection import Rejection
from splitter.wire.frames import DISK_FULL, Status

BLOCK = 4096
# Asking a network file system takes a round trip, so an answer that leaves room is used for this long.
TRUSTED_SECONDS = 0.5


@dataclass
class _Leftover:
    size: int = 0
    touched: float = 0.0


class Room:
    def __init__(self, folder: Folder) -> None:
        self.lock = threading.Lock()
        """Held from opening a partial file until its `reserve`, so that it is not removed in between."""
        self._folder = folder
        self._promised: dict[str, int] = {}
        self._available = 0.0
        self._asked_at = -math.inf

    def reserve(self, key: str, needed: int, *, resuming: bool) -> None:
        blocks = -(-needed // BLOCK) * BLOCK
        if blocks > self._available or time.monotonic() - self._asked_at > TRUSTED_SECONDS:
            self._ask()
        if blocks > self._available and not (resuming and self._evict(key, blocks - self._available)):
            room = f"the file needs {format_size(needed)}, and {format_size(int(self._available))} is free"
            raise Rejection(f"{DISK_FULL}: {room}", Status.UNAVAILABLE)
        self._available -= blocks
        self._promised[key] = needed

    def spend(self, key: str, written: int) -> None:
        self._promised[key] = max(self._promised[key] - written, 0)

    def release(self, key: str) -> None:
        self._promised.pop(key, None)

    def _ask(self) -> None:
        promised, free = sum(self._promised.copy().values()), self._folder.free_bytes
        self._available = math.inf if free is None else max(free - promised, 0)
        self._asked_at = time.monotonic()

    def _evict(self, key: str, lacking: float) -> bool:
        """Remove smaller idle partial files to make room, and return whether that was enough.

        Otherwise partial files that fill the disk would wait for each other for ever.
        """
        leftovers = self._leftovers()
        own = leftovers.get(key, _Leftover()).size
        victims = []
        for size, other in sorted((each.size, other) for other, each in leftovers.items()):
            if lacking > 0 and size <= own and other != key and self._is_idle(other):
                victims.append(other)
                lacking -= size
        if lacking > 0:
            return False
        for other in victims:
            self._folder.discard_partial(other)
            log.info("partial file removed to make room for another", key=other)
        return True

    def expire(self, seconds: float) -> None:
        """Remove the partial files that nothing has written to for this long."""
        for key, leftover in self._leftovers().items():
            with self.lock:
                if time.time() - leftover.touched > seconds and self._is_idle(key):
                    self._folder.discard_partial(key)
                    log.info("abandoned partial file removed", key=key)

    def _leftovers(self) -> dict[str, _Leftover]:
        found: dict[str, _Leftover] = {}
        with self._folder.descend([b"."]) as root, os.scandir(root) as entries:
            for entry in entries:
                if match := TEMPORARY.fullmatch(os.fsencode(entry.name)):
                    with contextlib.suppress(FileNotFoundError):
                        status = entry.stat(follow_symlinks=False)
                        leftover = found.setdefault(match["key"].decode(), _Leftover())
                        leftover.size += status.st_blocks * 512
                        leftover.touched = max(leftover.touched, status.st_mtime)
        return found

    def _is_idle(self, key: str) -> bool:
        """Whether neither we nor another receiver on the same folder is writing it."""
        if key in self._promised:
            return False
        try:
            flags = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK
            with open(os.open(temporary_name(key, "part"), flags, dir_fd=self._folder.fd), "rb") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
        return True
