"""The receiver's answers to `splitter verify`, which change nothing. Every call blocks."""

import hmac
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from splitter.common.errors import describe
from splitter.common.ranges import Ranges
from splitter.receive.disk.folder import Folder
from splitter.receive.disk.names import split_name
from splitter.receive.disk.store import Pieces, Store, StoreResult
from splitter.receive.disk.tree import link_target
from splitter.receive.rejection import Missing, Rejection, Taken
from splitter.receive.request import FileRequest
from splitter.wire.frames import Status


class _Check(Store):
    """It reports the content as held, so only the hash is sent."""

    def write(self, pieces: Pieces) -> None:
        if pieces:
            raise Taken

    def hash_towards(self, end: int) -> None:
        with _reading():
            super().hash_towards(end)

    def finish(self, size: int, sha256: bytes) -> StoreResult:
        if self._mismatch(size, sha256) or os.fstat(self._fd).st_size != size:
            raise Taken
        return StoreResult(Status.ALREADY_THERE)

    def close(self, *, keep: bool) -> None:
        os.close(self._fd)


def open_check(folder: Folder, request: FileRequest) -> Store:
    with _reading():
        if (fd := folder.open_existing(split_name(request.name))) is None:
            raise Missing
        size = os.fstat(fd).st_size
    if not request.is_stream and size != request.size:
        os.close(fd)
        raise Taken
    return _Check(fd, Ranges([(0, size)]))


def check_made(folder: Folder, request: FileRequest) -> Status:
    """For a folder or a symbolic link."""
    *way, name = split_name(request.name)
    with _reading(), folder.descend(way) as parent:
        mode = os.stat(name, dir_fd=parent, follow_symlinks=False).st_mode
        target = request.link_target
        if hmac.compare_digest(link_target(name, parent), target) if target else stat.S_ISDIR(mode):
            return Status.ALREADY_THERE
    raise Taken


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise Missing from None
    except OSError as error:
        raise Rejection(f"the receiver cannot read it: {describe(error)}") from None
