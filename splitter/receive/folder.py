"""The receiver's folder, and the only code that turns a sender's names into places on disk.

Every step below the root is opened relative to the one before and never follows a symbolic link, so no name
and no concurrent rename can lead outside. Every call blocks: use a worker thread.
"""

import contextlib
import errno
import os
import re
import shutil
import stat
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from splitter.common.errors import UsageError, describe
from splitter.common.state import sync_directory
from splitter.wire.frames import Status

LONGEST_PART = 255
LONGEST_NAME = 4096
_TEMPORARY = re.compile(rb"\.splitter-[0-9a-f]{32}\.(part|held|copy)")
_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW

T = TypeVar("T")


class Rejection(Exception):
    """A file is not stored, for a reason that its sender is told."""

    def __init__(self, reason: str, status: Status = Status.REFUSED) -> None:
        super().__init__(reason)
        self.status = status


def split_name(name: bytes) -> list[bytes]:
    parts = name.split(b"/")
    if len(name) > LONGEST_NAME or any(len(part) > LONGEST_PART for part in parts):
        raise Rejection(f"the name is over the limit of {LONGEST_NAME} bytes, or {LONGEST_PART} for one part")
    if b"\0" in name or any(part in (b"", b".", b"..") for part in parts):
        raise Rejection("the name is not a plain relative path")
    if _TEMPORARY.fullmatch(parts[0]):
        raise Rejection("the name is one that the receiver keeps for its partial files")
    return parts


def temporary_name(key: str, suffix: str) -> bytes:
    return f".splitter-{key}.{suffix}".encode()


class Folder:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self.fd = _open_root(path)
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else describe(error)
            raise UsageError(f"cannot receive into {path}: {cause}") from None
        if not os.access(path, os.W_OK | os.X_OK):
            self.close()
            raise UsageError(f"cannot receive into {path}: it is not writable")
        # Held from making a folder until it is synced, so that no file is called durable inside it earlier.
        self._making = threading.Lock()

    def close(self) -> None:
        os.close(self.fd)

    @property
    def free_bytes(self) -> int | None:
        """None on a file system that does not say."""
        space = os.fstatvfs(self.fd)
        return space.f_bavail * space.f_frsize if space.f_blocks else None

    @contextlib.contextmanager
    def _descend(self, parts: list[bytes], *, create: bool) -> Iterator[int]:
        fd = self.fd
        try:
            with self._making if create else contextlib.nullcontext():
                for part in parts:
                    parent, fd = fd, _open_folder(fd, part, create)
                    self._leave(parent)
            yield fd
        finally:
            self._leave(fd)

    def _leave(self, fd: int) -> None:
        if fd != self.fd:
            os.close(fd)

    def _creating(self, create: Callable[[], T]) -> T:
        """If the root was deleted under us, go on in the folder now at its path, made as at the start."""
        try:
            return create()
        except FileNotFoundError:
            root = _open_root(self._path)
            try:
                # Other threads are using the number.
                os.dup2(root, self.fd, inheritable=False)
            finally:
                os.close(root)
            return create()

    def open_temporary(self, key: str, suffix: str, mode: int) -> int:
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
        return self._creating(lambda: os.open(temporary_name(key, suffix), flags, mode, dir_fd=self.fd))

    def make_folder(self, parts: list[bytes]) -> None:
        def make() -> None:
            with self._descend(parts, create=True):
                pass

        self._creating(make)

    def open_existing(self, parts: list[bytes]) -> int | None:
        """The file of this name for reading, or None if the name is free."""
        try:
            with self._descend(parts[:-1], create=False) as parent:
                if not stat.S_ISREG(os.stat(parts[-1], dir_fd=parent, follow_symlinks=False).st_mode):
                    raise Rejection("something that is not a file has that name at the receiver")
                return os.open(parts[-1], os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
        except FileNotFoundError:
            return None

    def publish(self, key: str, parts: list[bytes]) -> None:
        """Give a synced partial file its name, durably. Raise FileExistsError if the name is taken."""
        partial = temporary_name(key, "part")
        with self._descend(parts[:-1], create=True) as parent:
            try:
                _rename_if_free(self.fd, partial, parent, parts[-1])
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                self._copy_across(key, parent, parts[-1])
            os.fsync(parent)

    def sync_name(self, parts: list[bytes]) -> None:
        with self._descend(parts[:-1], create=False) as parent:
            os.fsync(parent)

    def _copy_across(self, key: str, parent: int, name: bytes) -> None:
        """The target's folder is another file system, mounted inside ours."""
        copy = temporary_name(key, "copy")
        try:
            with open(os.open(temporary_name(key, "part"), os.O_RDONLY, dir_fd=self.fd), "rb") as source:
                status = os.fstat(source.fileno())
                flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
                with open(os.open(copy, flags, status.st_mode & 0o777, dir_fd=parent), "wb") as target:
                    shutil.copyfileobj(source, target)
                    target.flush()
                    os.utime(target.fileno(), ns=(status.st_atime_ns, status.st_mtime_ns))
                    os.fsync(target.fileno())
            _rename_if_free(parent, copy, parent, name)
        finally:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(copy, dir_fd=parent)
        self.remove(temporary_name(key, "part"))

    def remove(self, name: bytes) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self.fd)

    def stale_keys(self, seconds: float) -> set[str]:
        """The keys of partial files that nothing has touched for this long."""
        newest: dict[str, float] = {}
        with self._descend([b"."], create=False) as root, os.scandir(root) as entries:
            for entry in entries:
                if _TEMPORARY.fullmatch(os.fsencode(entry.name)):
                    key = entry.name.removeprefix(".splitter-").partition(".")[0]
                    with contextlib.suppress(FileNotFoundError):
                        newest[key] = max(newest.get(key, 0), entry.stat(follow_symlinks=False).st_mtime)
        return {key for key, touched in newest.items() if time.time() - touched > seconds}


def _open_root(path: Path) -> int:
    missing = [each for each in (path, *path.parents) if not each.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for each in missing:
        # A parent that may be written but not read cannot be synced.
        with contextlib.suppress(PermissionError):
            sync_directory(each.parent)
    return os.open(path, os.O_RDONLY | os.O_DIRECTORY)


def _open_folder(parent: int, name: bytes, create: bool) -> int:
    try:
        try:
            return os.open(name, _FOLDER_FLAGS, dir_fd=parent)
        except FileNotFoundError:
            if not create:
                raise
        with contextlib.suppress(FileExistsError):
            os.mkdir(name, dir_fd=parent)
        os.fsync(parent)
        return os.open(name, _FOLDER_FLAGS, dir_fd=parent)
    except OSError as error:
        if error.errno in (errno.ENOTDIR, errno.ELOOP):
            raise Rejection(
                "a file or a symbolic link at the receiver stands where its folder should be"
            ) from None
        raise


def _rename_if_free(source_folder: int, source: bytes, folder: int, name: bytes) -> None:
    try:
        # Unlike a rename, a link never replaces anything.
        os.link(source, name, src_dir_fd=source_folder, dst_dir_fd=folder, follow_symlinks=False)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.ENOTSUP, errno.ENOSYS):
            raise
        # FAT and some network file systems have no hard links.
        with contextlib.suppress(FileNotFoundError):
            os.stat(name, dir_fd=folder, follow_symlinks=False)
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=folder)
    else:
        os.unlink(source, dir_fd=source_folder)
