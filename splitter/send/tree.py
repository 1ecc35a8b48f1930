"""Where a walk and a Source find their files. Every call blocks."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


class Tree:
    """All that this process may read."""

    def lstat(self, path: str) -> os.stat_result:
        return os.lstat(path)

    def stat(self, path: str) -> os.stat_result:
        return os.stat(path)

    def readlink(self, path: str) -> bytes:
        return os.readlink(os.fsencode(path))

    def open(self, path: str, flags: int) -> int:
        return os.open(path, flags)

    def permissions(self, fd: int, status: os.stat_result) -> int:
        """Those to send for an open file."""
        return status.st_mode & 0o777

    @contextmanager
    def scandir(self, path: str) -> Iterator[Iterator[os.DirEntry[str]]]:
        """Use the entries' names, and not their paths."""
        with os.scandir(path) as entries:
            yield entries


WHOLE_TREE = Tree()
