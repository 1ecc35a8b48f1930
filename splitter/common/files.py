"""File operations that stay safe on FAT, SMB and FUSE, which promise less than others. All block."""

import ctypes
import errno
import fcntl
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

AT_FDCWD = -100
RENAME_NOREPLACE = 1
RENAME_LOCK = b".splitter-rename.lock"
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)

_renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
_renaming = threading.Lock()


def sync_folder(descriptor: int) -> None:
    """Make the names in a folder durable, where the file system has a way to."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def rename_if_free(
    source: bytes,
    target: bytes,
    source_folder: int | None = None,
    folder: int | None = None,
    *,
    private: bool = False,
) -> None:
    """Raise FileExistsError if the target exists. `private` promises that only we use the source name."""
    if _rename_exclusively(source, target, source_folder, folder):
        return
    if private and _link(source, target, source_folder, folder):
        os.unlink(source, dir_fd=source_folder)
        return
    with _renaming, _locking(os.path.join(os.path.dirname(target), RENAME_LOCK), folder):
        with suppress(FileNotFoundError):
            os.stat(target, dir_fd=folder, follow_symlinks=False)
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), os.fsdecode(target))
        os.rename(source, target, src_dir_fd=source_folder, dst_dir_fd=folder)


def _rename_exclusively(source: bytes, target: bytes, source_folder: int | None, folder: int | None) -> bool:
    if _renameat2 is None:
        return False
    source_at, target_at = (AT_FDCWD if each is None else each for each in (source_folder, folder))
    if not _renameat2(source_at, source, target_at, target, RENAME_NOREPLACE):
        return True
    if (number := ctypes.get_errno()) in _UNSUPPORTED:
        return False
    raise OSError(number, os.strerror(number), os.fsdecode(target))


def _link(source: bytes, target: bytes, source_folder: int | None, folder: int | None) -> bool:
    try:
        os.link(source, target, src_dir_fd=source_folder, dst_dir_fd=folder, follow_symlinks=False)
    except OSError as error:
        if error.errno in (errno.EPERM, *_UNSUPPORTED):
            return False
        raise
    return True


@contextmanager
def _locking(name: bytes, folder: int | None) -> Iterator[None]:
    """Keeps other splitters out between the check that a name is free and the rename.

    If the lock file cannot be made, as on a full disk, the rename goes ahead without it.
    """
    descriptor = None
    try:
        with suppress(OSError):
            while descriptor is None:
                descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666, dir_fd=folder)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                # The last holder has removed the file that we waited for.
                if not names_file(name, descriptor, folder):
                    os.close(descriptor)
                    descriptor = None
        yield
    finally:
        if descriptor is not None:
            with suppress(OSError):
                os.unlink(name, dir_fd=folder)
            os.close(descriptor)


def names_file(name: bytes | os.PathLike[str], descriptor: int, folder: int | None = None) -> bool:
    """Whether the name still leads to the open file."""
    try:
        return os.path.samestat(os.stat(name, dir_fd=folder), os.fstat(descriptor))
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.ESTALE):
            return False
        raise


def read_umask() -> int:
    """Asking for it sets it for a moment, for every thread of the process, so that is the last resort."""
    with suppress(OSError, IndexError), open("/proc/self/status", "rb") as status:
        return int(status.read().partition(b"\nUmask:")[2].split()[0], 8)
    os.umask(umask := os.umask(0o077))
    return umask


@contextmanager
def nameless_file(content: bytes) -> Iterator[Path]:
    """A path to `content`, for what wants a file. Nothing is left behind, however the process ends."""
    # Few runs need it, and it slows the start.
    import tempfile

    in_memory = hasattr(os, "memfd_create")
    with open(os.memfd_create("splitter"), "w+b") if in_memory else tempfile.TemporaryFile() as file:
        file.write(content)
        file.seek(0)
        yield Path(f"/dev/fd/{file.fileno()}")
