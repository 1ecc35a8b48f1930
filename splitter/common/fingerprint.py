"""The one rule for "the file has changed".

A new size or modification time is a change. A new change time alone may be a `chmod` or another hard link
going away, but also a rewrite that put the old time back. The file is then read again, and compared with
checksums of what was read before.
"""

import hashlib
import os
import threading
import zlib
from collections.abc import Callable
from typing import NamedTuple

from splitter.common.ranges import Ranges

BLOCK = 1 << 20


class Stamp(NamedTuple):
    inode: int
    size: int
    modified: int
    changed: int

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        return cls(status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)

    def looks_like(self, other: "Stamp") -> bool:
        """Equal in all that a rename or a `chmod` leaves alone."""
        return self[:3] == other[:3]

    @property
    def version(self) -> bytes:
        """16 bytes that change whenever the content may have. Stored journals hold them."""
        return _digest(tuple(self))

    @property
    def likely_version(self) -> bytes:
        """Like `version`, but a `chmod` leaves it alone. Use it only where a hash is checked afterwards."""
        return _digest(self[:3])


class Fingerprint:
    """What has been read of one file. Its methods block, and may be called from several threads."""

    def __init__(self) -> None:
        self.stamp: Stamp | None = None
        self.bytes_read = 0
        self._runs: dict[int, set[tuple[int, int]]] = {}
        """For the offset at which a run of consecutive reads ends: where it began, and its CRC-32."""
        self._lock = threading.Lock()

    def begin(self, stamp: Stamp) -> None:
        self.stamp, self._runs = stamp, {}

    def note(self, offset: int, data: bytes) -> None:
        with self._lock:
            runs = self._runs.pop(offset, None) or {(offset, 0)}
            longer = {(start, zlib.crc32(data, checksum)) for start, checksum in runs}
            self._runs.setdefault(offset + len(data), set()).update(longer)
            self.bytes_read += len(data)

    def still_holds(self, fd: int, checkpoint: Callable[[], None] = lambda: None) -> bool:
        """Whether all that was read is still what the file holds. `checkpoint` may raise to stop it."""
        return Stamp.of(os.fstat(fd)) == self.stamp or self._reads_the_same(fd, checkpoint)

    def vouches_for(self, fd: int, checkpoint: Callable[[], None] = lambda: None) -> bool:
        """Whether the whole file is what was delivered, so that it may be deleted.

        It is always read again, because a write through a memory mapping may move none of its times.
        """
        read = Ranges((start, end) for end, runs in self._runs.items() for start, _ in runs)
        whole = self.stamp is not None and read.total == self.stamp.size
        return whole and self._reads_the_same(fd, checkpoint)

    def _reads_the_same(self, fd: int, checkpoint: Callable[[], None]) -> bool:
        now = Stamp.of(os.fstat(fd))
        if self.stamp is None or not now.looks_like(self.stamp):
            return False
        with self._lock:
            runs = [(start, end, checksum) for end, each in self._runs.items() for start, checksum in each]
        if any(self._checksum(fd, start, end, checkpoint) != checksum for start, end, checksum in runs):
            return False
        self.stamp = now
        return Stamp.of(os.fstat(fd)).looks_like(now)

    def _checksum(self, fd: int, start: int, end: int, checkpoint: Callable[[], None]) -> int:
        checksum = 0
        while start < end and (block := os.pread(fd, min(BLOCK, end - start), start)):
            checkpoint()
            checksum = zlib.crc32(block, checksum)
            start += len(block)
            self.bytes_read += len(block)
        return checksum


def _digest(marks: tuple[int, ...]) -> bytes:
    return hashlib.sha256(repr(marks).encode()).digest()[:16]
