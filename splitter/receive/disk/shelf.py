"""What a receiver lets senders read, and the only code that turns their names into files to read.

Every step below the root is opened relative to the one before and never follows a symbolic link, so no name
and no concurrent rename can lead outside. Every call blocks.
"""

import errno
import os
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from splitter.common.files import RENAME_LOCK
from splitter.common.names import LONGEST_NAME
from splitter.receive.disk.access import sent_mode
from splitter.receive.disk.folder import Folder
from splitter.receive.disk.names import TEMPORARY, split_name
from splitter.receive.rejection import Rejection
from splitter.send.tree import Tree

# Passing through a folder must not need the right to list it.
_PASSING = getattr(os, "O_PATH", os.O_RDONLY) | os.O_DIRECTORY | os.O_NOFOLLOW


class ConfinedTree(Tree):
    """What lies below one folder, less partial files and their records."""

    def __init__(self, root: int) -> None:
        self._root = root

    def close(self) -> None:
        os.close(self._root)

    @contextmanager
    def _parent(self, path: str) -> Iterator[tuple[int, str]]:
        # Going step by step, the system would set no limit of its own.
        if len(os.fsencode(path.removeprefix("./"))) > LONGEST_NAME:
            raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
        parts = path.split("/")
        if any(part in ("", "..") or _is_ours(part) for part in parts):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        fd = os.dup(self._root)
        try:
            for part in parts[:-1]:
                parent, fd = fd, os.open(part, _PASSING, dir_fd=fd)
                os.close(parent)
            yield fd, parts[-1]
        finally:
            os.close(fd)

    def lstat(self, path: str) -> os.stat_result:
        with self._parent(path) as (parent, name):
            status = os.stat(name, dir_fd=parent, follow_symlinks=False)
            if stat.S_ISDIR(status.st_mode):
                # The walk reports a folder that cannot be opened.
                with suppress(OSError):
                    return _folder_as_sent(name, parent)
            return status

    stat = lstat

    def permissions(self, fd: int, status: os.stat_result) -> int:
        return sent_mode(fd, status)

    def readlink(self, path: str) -> bytes:
        with self._parent(path) as (parent, name):
            return os.readlink(os.fsencode(name), dir_fd=parent)

    def open(self, path: str, flags: int) -> int:
        with self._parent(path) as (parent, name):
            # Merely opening a device can act on it.
            mode = os.stat(name, dir_fd=parent, follow_symlinks=False).st_mode
            if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
                raise OSError(errno.EINVAL, "it is not a regular file")
            return os.open(name, flags | os.O_NOFOLLOW, dir_fd=parent)

    @contextmanager
    def scandir(self, path: str) -> Iterator[Iterator[os.DirEntry[str]]]:
        fd = self.open(path, os.O_RDONLY | os.O_DIRECTORY)
        try:
            with os.scandir(fd) as entries:
                yield (entry for entry in entries if not _is_ours(entry.name))
        finally:
            os.close(fd)


def _folder_as_sent(name: str, parent: int) -> os.stat_result:
    fd = os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=parent)
    try:
        status = os.fstat(fd)
        mode = status.st_mode & ~0o777 | sent_mode(fd, status)
        return os.stat_result((mode, *status[1:]), {"st_mtime_ns": status.st_mtime_ns})
    finally:
        os.close(fd)


def _is_ours(name: str) -> bool:
    # On a disk that ignores case, other spellings would reach a partial file too.
    folded = os.fsencode(name.casefold().rstrip(". "))
    return folded == RENAME_LOCK or bool(TEMPORARY.fullmatch(folded))


Shelf = Callable[[bytes], tuple[ConfinedTree, str]]
"""From a name that was asked for to a tree, which the caller closes, and the path in it."""


def whole_folder(folder: Folder) -> Shelf:
    def find(name: bytes) -> tuple[ConfinedTree, str]:
        path = os.fsdecode(b"/".join(split_name(name))) if name else "."
        return ConfinedTree(os.dup(folder.fd)), path

    return find


def named_paths(paths: Mapping[bytes, Path]) -> Shelf:
    """These paths and what is below them, for the owner of the account.

    Links in the paths themselves are followed, as `send` follows them.
    """

    def find(name: bytes) -> tuple[ConfinedTree, str]:
        if name in paths:
            real = Path(os.path.realpath(paths[name], strict=True))
            return ConfinedTree(os.open(real.parent, _PASSING)), real.name or "."
        for folder, path in paths.items():
            if name.startswith(folder + b"/"):
                inner = os.fsdecode(b"/".join(split_name(name[len(folder) + 1 :])))
                return ConfinedTree(os.open(os.path.realpath(path, strict=True), _PASSING)), inner
        raise Rejection("the login did not ask for that path")

    return find
