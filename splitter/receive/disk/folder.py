"""The receiver's folder, and the only code that turns a sender's names into places on disk.

Every step below the root is opened relative to the one before and never follows a symbolic link, so no name
and no concurrent rename can lead outside. Every call blocks: use a worker thread.
"""

import contextlib
import errno
import os
import shutil
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from splitter.common.errors import SplitterError, UsageError, describe
from splitter.common.files import read_umask, rename_if_free, sync_folder
from splitter.common.state import sync_directory
from splitter.receive.disk.access import (
    PRIVATE,
    Access,
    allowed_in,
    group_passed_on,
    note_sent_mode,
    set_mode,
)
from splitter.receive.disk.names import temporary_name
from splitter.receive.rejection import Rejection, Taken

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
NOT_A_FILE = "something that is not a file has that name at the receiver"

T = TypeVar("T")


class Folder:
    def __init__(self, path: Path, *, allows_replacing: bool = False, writable: bool = True) -> None:
        """With `writable`, a folder in which nothing could be stored is refused."""
        self._path = path
        self.allows_replacing = allows_replacing
        try:
            self.fd = _open_root(path)
        except OSError as error:
            if isinstance(error, FileExistsError) and os.path.exists(path):
                raise UsageError(f"cannot receive into {path}: it is not a folder") from None
            # Not a UsageError, whose status the unit takes as final: the folder may be mounted later.
            cause = (
                "it is a link that leads nowhere" if isinstance(error, FileExistsError) else describe(error)
            )
            raise SplitterError(f"cannot receive into {path}: {cause}") from None
        if writable and not os.access(path, os.W_OK | os.X_OK):
            self.close()
            raise SplitterError(f"cannot receive into {path}: it is not writable")
        self.umask = read_umask()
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
    def descend(
        self,
        parts: list[bytes],
        modes: Sequence[int] | None = None,
        way: list[os.stat_result] | None = None,
        *,
        restoring: bool = False,
    ) -> Iterator[int]:
        """Open the folder that `parts` names.

        With `modes`, missing folders are made. The modes apply to the innermost parts. `way` is given the
        status of each folder that is entered.
        """
        fd = self.fd
        wanted = [*[None] * len(parts), *(modes or ())]
        try:
            with contextlib.nullcontext() if modes is None else self._making:
                for part, mode in zip(parts, wanted[len(wanted) - len(parts) :], strict=True):
                    parent, fd = fd, _open_folder(fd, part, mode, make=modes is not None, restoring=restoring)
                    self._leave(parent)
                    if way is not None:
                        way.append(os.fstat(fd))
            yield fd
        finally:
            self._leave(fd)

    def _leave(self, fd: int) -> None:
        if fd != self.fd:
            os.close(fd)

    def creating(self, create: Callable[[], T]) -> T:
        """Call `create`. If the root folder was deleted meanwhile, make or reopen it and call again."""
        try:
            return create()
        except FileNotFoundError:
            root = _open_root(self._path)
            try:
                # Keep the descriptor's number, because other threads are using it.
                os.dup2(root, self.fd, inheritable=False)
            finally:
                os.close(root)
            return create()

    def open_temporary(self, key: str, suffix: str) -> int:
        flags = os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW
        return self.creating(lambda: os.open(temporary_name(key, suffix), flags, PRIVATE, dir_fd=self.fd))

    def start_in_group(self, key: str, folders: list[bytes]) -> None:
        """If these folders pass on a group of their own, make the partial file there and link it to the top.

        `publish` cannot give the group if the receiver is no member of it, or is barred from `chown`.
        """
        with contextlib.suppress(OSError, Rejection):
            while folders and not (nearest := self.glance(b"/".join(folders))):
                folders = folders[:-1]
            if not folders or not nearest or not nearest.st_mode & stat.S_ISGID:
                return
            if sys.platform == "linux" and nearest.st_gid != group_passed_on(os.fstat(self.fd)):
                with self.descend(folders) as parent:
                    fd = os.open(".", os.O_TMPFILE | os.O_WRONLY, PRIVATE, dir_fd=parent)
                try:
                    os.link(f"/proc/self/fd/{fd}", temporary_name(key, "part"), dst_dir_fd=self.fd)
                finally:
                    os.close(fd)

    def glance(self, name: bytes) -> os.stat_result | None:
        """Quicker than `descend`, but it may pass through a symbolic link, so it is only a hint."""
        try:
            return os.stat(name, dir_fd=self.fd, follow_symlinks=False)
        except OSError:
            return None

    def has_partial(self, key: str) -> bool:
        return os.access(temporary_name(key, "held"), os.F_OK, dir_fd=self.fd)

    def discard_partial(self, key: str) -> None:
        # The record goes first: without it, what is left of the data is never believed.
        for suffix in ("held", "part"):
            _remove(temporary_name(key, suffix), self.fd)

    def open_existing(self, parts: list[bytes]) -> int | None:
        """The file of this name for reading, or None if the name is free."""
        try:
            with self.descend(parts[:-1]) as parent:
                if not stat.S_ISREG(os.stat(parts[-1], dir_fd=parent, follow_symlinks=False).st_mode):
                    raise Taken(NOT_A_FILE)
                return os.open(parts[-1], os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
        except FileNotFoundError:
            return None

    def check_replaceable(self, parts: list[bytes]) -> None:
        if not self.allows_replacing:
            raise Rejection("that name is taken, and the receiver replaces nothing without --allow-replace")
        with contextlib.suppress(FileNotFoundError), self.descend(parts[:-1]) as parent:
            if stat.S_ISDIR(os.stat(parts[-1], dir_fd=parent, follow_symlinks=False).st_mode):
                raise Rejection("a folder has that name at the receiver, and is never replaced")

    def publish(
        self,
        key: str,
        fd: int,
        parts: list[bytes],
        modes: Sequence[int],
        access: Access | int,
        *,
        replace: bool,
        restoring: bool = False,
        noting: bool = False,
    ) -> None:
        """Give a synced partial file its name, durably. Raise FileExistsError if the name is taken.

        If `access` is only a mode, the rest comes from the file's folder.
        """
        way: list[os.stat_result] = []
        with self.descend(parts[:-1], modes, way, restoring=restoring) as parent:
            if isinstance(access, int):
                status = way[-1] if way else os.fstat(parent)
                access = Access.in_folder(
                    fd, parent, status, access, None if restoring else self.umask, noting=noting
                )
            # Whoever can reach the name may read it at once. Nobody else may while it is still at the top.
            early_mode = access.give_to(fd, way)
            try:
                _rename(self.fd, temporary_name(key, "part"), parent, parts[-1], replace)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                self._copy_across(key, parent, parts[-1], access, replace)
            else:
                if early_mode != access.mode:
                    set_mode(fd, access.mode)
            sync_folder(parent)

    def sync_name(self, parts: list[bytes]) -> None:
        with self.descend(parts[:-1]) as parent:
            sync_folder(parent)

    def _copy_across(self, key: str, parent: int, name: bytes, access: Access, replace: bool) -> None:
        """Publish by copying, because the target's folder is another file system mounted inside ours."""
        copy = temporary_name(key, "copy")
        try:
            with open(os.open(temporary_name(key, "part"), os.O_RDONLY, dir_fd=self.fd), "rb") as source:
                status = os.fstat(source.fileno())
                flags = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
                with open(os.open(copy, flags, PRIVATE, dir_fd=parent), "wb") as target:
                    shutil.copyfileobj(source, target)
                    target.flush()
                    if access.give_to(target.fileno()) != access.mode:
                        set_mode(target.fileno(), access.mode)
                    set_time(target.fileno(), status.st_mtime_ns)
                    os.fsync(target.fileno())
            _rename(parent, copy, parent, name, replace)
        finally:
            _remove(copy, parent)
        _remove(temporary_name(key, "part"), self.fd)


def set_time(fd: int, modified_ns: int) -> None:
    # Some shares refuse it, and the content matters more.
    with contextlib.suppress(OSError):
        os.utime(fd, ns=(time.time_ns(), modified_ns))


def _remove(name: bytes, folder: int) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder)


def _rename(source_folder: int, source: bytes, folder: int, name: bytes, replace: bool) -> None:
    if replace:
        os.rename(source, name, src_dir_fd=source_folder, dst_dir_fd=folder)
    else:
        rename_if_free(source, name, source_folder, folder, private=True)


def _open_root(path: Path) -> int:
    missing = [each for each in (path, *path.parents) if not each.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for each in missing:
        # A parent that may be written but not read cannot be synced.
        with contextlib.suppress(PermissionError):
            sync_directory(each.parent)
    return os.open(path, os.O_RDONLY | os.O_DIRECTORY)


def _open_folder(parent: int, name: bytes, mode: int | None, *, make: bool, restoring: bool) -> int:
    try:
        try:
            return os.open(name, _FOLDER_FLAGS, dir_fd=parent)
        except FileNotFoundError:
            if not make:
                raise
        try:
            os.mkdir(name, 0o777 if mode is None else mode & 0o777 | stat.S_IRWXU, dir_fd=parent)
        except FileExistsError:
            mode = None
        sync_folder(parent)
        fd = os.open(name, _FOLDER_FLAGS, dir_fd=parent)
        if mode is not None:
            made = stat.S_IMODE(os.fstat(fd).st_mode)
            if not restoring:
                note_sent_mode(fd, mode, made)
            elif lacking := mode & allowed_in(parent, 0) & ~made:
                set_mode(fd, made | lacking)
        return fd
    except OSError as error:
        if error.errno in (errno.ENOTDIR, errno.ELOOP):
            raise Rejection(
                "a file or a symbolic link at the receiver stands where its folder should be"
            ) from None
        raise
