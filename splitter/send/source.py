"""An item opened for reading, which notices if it changes. Plain calls may block: use a worker thread."""

import errno
import os
import select
import stat
import sys
from contextlib import suppress
from types import TracebackType
from typing import NoReturn, Self

from anyio import from_thread, to_thread

from splitter.common.errors import DeliveryError, describe
from splitter.common.files import nameless_file, read_umask
from splitter.common.fingerprint import Stamp
from splitter.send.carrier import Changed, Item

# A read of a silent pipe looks up this often, so that its thread never outlives a Ctrl-C.
PIPE_POLL_SECONDS = 0.2
FETCHED_AHEAD = 256 << 10
_PASSING = {errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EAGAIN, errno.ESTALE}


class Source:
    def __init__(self, item: Item) -> None:
        self.progress = item.progress
        self._read_stream = item.content if callable(item.content) else self._read_standard_input
        try:
            self._fd = _open(item)
        except OSError as error:
            raise _unreadable(error) from None
        try:
            self.stat = os.fstat(self._fd)
            self.permissions = item.tree.permissions(self._fd, self.stat)
            self.stamp = Stamp.of(self.stat)
            self._fingerprint = item.fingerprint
            self._fingerprint.begin(self.stamp)
            self.size: int | None = None if item.is_stream else self.stat.st_size
            """None for a stream, which can be read only once and only in order."""
            if item.path is not None:
                self._inspect()
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise _unreadable(error) from None
            raise

    def _inspect(self) -> None:
        if not stat.S_ISREG(self.stat.st_mode):
            raise DeliveryError("it is not a regular file")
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
        return os.urandom(16) if self.size is None else self.stamp.version

    def read_at(self, offset: int, length: int) -> bytes:
        """Exactly `length` bytes of a file. A plain change is noticed here, at the first read after it."""
        try:
            data = os.pread(self._fd, length, offset)
            while len(data) < length and (more := os.pread(self._fd, length - len(data), offset + len(data))):
                data += more
        except OSError as error:
            raise _unreadable(error) from None
        self.check_size_and_time()
        if len(data) < length:
            self._wrong_size()
        self._fingerprint.note(offset, data)
        return data

    async def read_some(self, length: int) -> bytes:
        """From 1 to `length` bytes of a stream, or none at its end."""
        data = await self._read_stream(length)
        self._fingerprint.bytes_read += len(data)
        return data

    async def _read_standard_input(self, length: int) -> bytes:
        def read() -> bytes:
            waiting = select.poll()
            waiting.register(self._fd, select.POLLIN)
            while not waiting.poll(PIPE_POLL_SECONDS * 1000):
                stop_if_cancelled()
            return os.read(self._fd, length)

        try:
            return await to_thread.run_sync(read)
        except OSError as error:
            raise _unreadable(error) from None

    def check_size_and_time(self) -> None:
        try:
            if self.size is not None and not Stamp.of(os.fstat(self._fd)).looks_like(self.stamp):
                raise Changed
        except OSError as error:
            raise _unreadable(error) from None

    @property
    def untouched(self) -> bool:
        """Whether the file's stamp is unchanged, so that `check_unchanged` would pass without reading."""
        try:
            return self.size is None or Stamp.of(os.fstat(self._fd)) == self._fingerprint.stamp
        except OSError as error:
            raise _unreadable(error) from None

    def check_unchanged(self) -> None:
        """Call after the last read, and before the far end is told that the file is whole."""
        try:
            if self.size is not None and not self._fingerprint.still_holds(self._fd, stop_if_cancelled):
                raise Changed
        except OSError as error:
            raise _unreadable(error) from None


def _open(item: Item) -> int:
    if item.path is not None:
        # Without O_NONBLOCK, opening a named pipe would wait for a writer.
        return item.tree.open(str(item.path), os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    if item.content is None:
        return os.dup(sys.stdin.fileno())
    # A function's file stays empty, and only supplies a status.
    with nameless_file(b"" if callable(item.content) else item.content) as path:
        # As if the program had written the file. A later `get` restores this mode.
        os.chmod(path, 0o666 & ~read_umask() | stat.S_IRUSR)
        return os.open(path, os.O_RDONLY)


def read_link(item: Item) -> bytes:
    """The target of an item that is a symbolic link."""
    assert item.path is not None
    try:
        item.fingerprint.begin(Stamp.of(item.tree.lstat(str(item.path))))
        return item.tree.readlink(str(item.path))
    except OSError as error:
        raise _unreadable(error) from None


def stop_if_cancelled() -> None:
    """In a worker thread whose caller is cancelled, it raises. Anywhere else it does nothing."""
    with suppress(RuntimeError):
        from_thread.check_cancelled()


def _unreadable(error: OSError) -> DeliveryError:
    return DeliveryError(f"cannot read it: {describe(error)}", retry=error.errno in _PASSING)
