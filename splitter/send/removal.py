"""Removing a delivered file without ever losing one. Everything blocks.

Checking a file and then unlinking its name would delete a newer file renamed there in between. So the file
is first renamed to a claim, which no producer writes to, and checked under that name. A claim that turns
out to be another file is put back.
"""

import errno
import fcntl
import os
import signal
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from itertools import count
from pathlib import Path

from splitter.common.files import rename_if_free
from splitter.common.fingerprint import Fingerprint, Stamp
from splitter.common.names import dated_name

CLAIM_PREFIX = ".splitter-claimed."
NETWORK_FILE_SYSTEMS = ("nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "fuse.sshfs")


class Removal(Enum):
    DONE = auto()
    BEING_WRITTEN = auto()
    CHANGED = auto()


def remove_delivered(
    path: str,
    sent: Fingerprint,
    being_written: Callable[[int], bool | None],
    checkpoint: Callable[[], None],
    dispose: Callable[[str], None] = os.unlink,
) -> Removal:
    if sent.stamp is None or not Stamp.of(os.lstat(path)).looks_like(sent.stamp):
        return Removal.CHANGED
    # While it is open, no newer file can get its inode number.
    with opened(path) as descriptor:
        if being_written(descriptor):
            return Removal.BEING_WRITTEN
        if not sent.vouches_for(descriptor, checkpoint):
            return Removal.CHANGED
        try:
            with _claimed(path) as claim:
                if not Stamp.of(os.lstat(claim)).looks_like(sent.stamp):
                    return Removal.CHANGED
                if being_written(descriptor):
                    return Removal.BEING_WRITTEN
                dispose(claim)
                return Removal.DONE
        except OSError:
            # A file that cannot be archived would otherwise be read again at every try.
            sent.allow_for_rename(Stamp.of(os.fstat(descriptor)))
            raise


def remove_link(path: str) -> Removal:
    with _claimed(path) as claim:
        if not stat.S_ISLNK(os.lstat(claim).st_mode):
            return Removal.CHANGED
        os.unlink(claim)
        return Removal.DONE


@contextmanager
def _claimed(path: str) -> Iterator[str]:
    claim = _claim(path)
    try:
        yield claim
    finally:
        if claim != path and os.path.lexists(claim):
            move(claim, Path(path))


def _claim(path: str) -> str:
    folder, _, base = path.rpartition("/")
    claim = f"{folder}/{CLAIM_PREFIX}{base}"
    try:
        rename_if_free(os.fsencode(path), os.fsencode(claim))
    except OSError as error:
        # A full disk must still drain, and a name near the limit has no room for the prefix.
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.ENAMETOOLONG):
            return path
        raise
    return claim


def move(source: str, target: Path) -> Path:
    """Rename without replacing: a name that is taken gets the time added."""
    for free in names_for(target):
        try:
            rename_if_free(os.fsencode(source), os.fsencode(free))
        except FileExistsError:
            continue
        break
    return free


def names_for(target: Path) -> Iterator[Path]:
    yield target
    now = time.time_ns()
    for copy in count(1):
        yield target.with_name(dated_name(target.name, now, copy))


@contextmanager
def opened(path: str) -> Iterator[int]:
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def has_writer(descriptor: int) -> bool | None:
    """Whether any process has the file open for writing; None if the kernel will not tell us.

    A read lease is refused exactly then. Asking takes the file's owner or CAP_LEASE.
    """
    if sys.platform != "linux":
        return None
    try:
        # A writer arriving during the lease would raise SIGIO, which kills. SIGURG is ignored.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def is_on_network(path: str) -> bool:
    """There, leases are refused for other reasons, and time stamps come from another machine's clock."""
    try:
        device = os.stat(path).st_dev
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    number = f"{os.major(device)}:{os.minor(device)}"
    kinds = (line.partition(" - ")[2].split()[0] for line in mounts if line.split()[2] == number)
    return any(kind in NETWORK_FILE_SYSTEMS for kind in kinds)
