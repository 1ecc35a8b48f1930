"""Whether any program has a file open for writing, as far as the kernel tells. Everything blocks."""

import fcntl
import functools
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from splitter.common.proof import NO, UNKNOWN, Evidence

NETWORK_FILE_SYSTEMS = (
    *("nfs", "nfs4", "cifs", "smb3", "ceph", "9p", "virtiofs", "lustre", "gfs2", "ocfs2", "vboxsf"),
    *(
        "fuse.sshfs",
        "fuse.rclone",
        "fuse.s3fs",
        "fuse.gcsfuse",
        "fuse.glusterfs",
        "fuse.ceph-fuse",
        "fuse.gvfsd-fuse",
    ),
)


@contextmanager
def leased(path: str) -> Iterator[tuple[int, Callable[[], Evidence]]]:
    """The file, open for reading, and a function that says whether it has had no writer since.

    A read lease is refused while there is a writer, and broken by a new one, who then waits for the end of
    the block. Asking for one takes the file's owner or CAP_LEASE.
    """
    descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        yield descriptor, _take_lease(descriptor)
    finally:
        os.close(descriptor)


def _take_lease(descriptor: int) -> Callable[[], Evidence]:
    if sys.platform != "linux":
        return lambda: UNKNOWN
    if is_on_network(os.fstat(descriptor).st_dev):
        return lambda: UNKNOWN
    try:
        # A writer arriving during the lease would raise SIGIO, which kills. SIGURG is ignored.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except BlockingIOError:
        return lambda: NO
    except OSError:
        return lambda: UNKNOWN
    return lambda: Evidence.of(fcntl.fcntl(descriptor, fcntl.F_GETLEASE) == fcntl.F_RDLCK)


@functools.cache
def is_on_network(device: int) -> bool:
    """There, a lease says nothing of other machines' writers, and time stamps come from another clock."""
    try:
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return False
    number = f"{os.major(device)}:{os.minor(device)}"
    kinds = (line.partition(" - ")[2].split()[0] for line in mounts if line.split()[2] == number)
    return any(kind in NETWORK_FILE_SYSTEMS for kind in kinds)
