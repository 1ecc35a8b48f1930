"""The partial files that lie in the receiver's folder, and whether one is in use. Every call blocks."""

import contextlib
import fcntl
import hashlib
import os
import time
from collections.abc import Container
from dataclasses import dataclass
from typing import BinaryIO

from splitter.receive.disk.folder import Folder
from splitter.receive.disk.held import read_lineage
from splitter.receive.disk.names import DATE, TEMPORARY, temporary_name
from splitter.receive.request import FileRequest
from splitter.wire.frames import WhenTaken

# Where no lock can tell, a partial file counts as in use for this long after it was written to.
QUIET_SECONDS = 300.0


@dataclass
class Leftover:
    key: str
    size: int = 0
    touched: float = 0.0
    has_record: bool = False
    lineage: bytes = b""

    def is_dead(self, successor: bytes) -> bool:
        """Whether it can never be resumed, or a file of this lineage has come in its place."""
        return self.size > 0 and (not self.has_record or self.lineage == successor)


def lineage_of(request: FileRequest) -> bytes:
    """The same for every version of a file, even if each is kept under a date of its own."""
    folder, slash, last = request.name.rpartition(b"/")
    if request.when_taken == WhenTaken.KEEP_BOTH:
        last = DATE.sub(b"", last)
    return hashlib.sha256(folder + slash + last).digest()


def find_leftovers(folder: Folder, in_use: Container[str]) -> dict[str, Leftover]:
    found: dict[str, Leftover] = {}
    with folder.descend([b"."]) as root, os.scandir(root) as entries:
        for entry in entries:
            match = TEMPORARY.fullmatch(os.fsencode(entry.name))
            if match and (key := match["key"].decode()) not in in_use:
                with contextlib.suppress(FileNotFoundError):
                    status = entry.stat(follow_symlinks=False)
                    leftover = found.setdefault(key, Leftover(key))
                    leftover.size += status.st_blocks * 512
                    leftover.touched = max(leftover.touched, status.st_mtime)
                    leftover.has_record |= entry.name.endswith(".held")
    for leftover in found.values():
        with contextlib.suppress(OSError), _open(folder, leftover.key, "held") as record:
            leftover.lineage = read_lineage(record.fileno())
    return found


def is_unlocked(folder: Folder, leftover: Leftover) -> bool:
    """Whether no other receiver on the same folder is writing it."""
    try:
        with _open(folder, leftover.key, "part") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except FileNotFoundError:
        return True
    except OSError:
        return time.time() - leftover.touched > QUIET_SECONDS
    return True


def _open(folder: Folder, key: str, suffix: str) -> BinaryIO:
    flags = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK
    return open(os.open(temporary_name(key, suffix), flags, dir_fd=folder.fd), "rb")
