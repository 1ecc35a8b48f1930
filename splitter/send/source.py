"""An item opened for reading, which notices if it changes. Every call may block: use a worker thread."""

import errno
import hashlib
import os
import select
import stat
import sys
from types import TracebackType
from typing import NoReturn, Self

from splitter.common.errors import describe
from splitter.send.carrier import DeliveryError, Item

# A read of a silent pipe gives up after this long, so that its thread never outlives a Ctrl-C.
PIPE_POLL_SECONDS = 0.2
FETCHED_AHEAD = 256 << 10
_PASSING = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.ESTALE}


class Source:
    def __init__(self, item: Item) -> None:
        try:
            # Without O_NONBLOCK, opening a named pipe would wait for a writer.
            flags = os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY
            self._fd = os.dup(sys.stdin.fileno()) if item.path is None else os.open(item.path, flags)
        except OSError as error:
            raise _unreadable(error) from None
        try:
            self.stat = os.fstat(self._fd)
            self.size: int | None = None if item.path is None else self.stat.st_size
            """None for standard input, which can be read only once and only in order."""
            if item.path is not None:
                self._inspect()
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise _unreadable(error) from None
            raise

    def _inspect(self) -> None:
        if not stat.S_ISREG(self.stat.st_mode):
            kind = "a link to a folder" if stat.S_ISDIR(self.stat.st_mode) else "not a regular file"
            raise DeliveryError(f"it is {kind}")
        if not self.size:
            if os.pread(self._fd, 1, 0):
                self._wrong_size()
        elif sys.platform == "linux":
            os.posix_fadvise(self._fd, 0, FETCHED_AHEAD, os.POSIX_FADV_WILLNEED)

    def _wrong_size(self) -> NoReturn:
        self.check_unchanged()
        raise DeliveryError(
            "its content is not of its stated size, as in /proc and /sys: send it through standard input"
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def close(self) -> None:
        os.close(self._fd)

    @property
    def version(self) -> bytes:
        """16 bytes that stay the same for as long as the file's content does."""
        if self.size is None:
            return os.urandom(16)
        return hashlib.sha256(repr((self.stat.st_ino, *_change_marks(self.stat))).encode()).digest()[:16]

    def read_at(self, offset: int, length: int) -> bytes:
        """Exactly `length` bytes of a file."""
        try:
            data = os.pread(self._fd, length, offset)
            while len(data) < length and (more := os.pread(self._fd, length - len(data), offset + len(data))):
                data += more
        except OSError as error:
            raise _unreadable(error) from None
        if len(data) < length:
            self._wrong_size()
        return data

    def read_some(self, length: int) -> bytes | None:
        """Up to `length` bytes of standard input; empty at its end, and None if nothing has come yet."""
        try:
            waiting = select.poll()
            waiting.register(self._fd, select.POLLIN)
            return os.read(self._fd, length) if waiting.poll(PIPE_POLL_SECONDS * 1000) else None
        except OSError as error:
            raise _unreadable(error) from None

    def check_unchanged(self) -> None:
        """Call after the last read, and before the far end is told that the file is whole."""
        if self.size is None:
            return
        try:
            now = os.fstat(self._fd)
        except OSError as error:
            raise _unreadable(error) from None
        # Unlinking a file moves its change time too, but leaves the content that we hold open alone.
        marks = 3 if now.st_nlink == self.stat.st_nlink else 2
        if _change_marks(now)[:marks] != _change_marks(self.stat)[:marks]:
            raise DeliveryError("it changed while it was being sent", retry=True)


def _change_marks(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _unreadable(error: OSError) -> DeliveryError:
    return DeliveryError(f"cannot read it: {describe(error)}", retry=error.errno in _PASSING)
