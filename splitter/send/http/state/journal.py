"""The uploads in progress, one file each, so that a crash neither repeats nor orphans one.

A file is JSON lines: a header, and then the progress, in the words of its kind of destination. The process
that works on an upload holds a lock on its file. Every call may block: use a worker thread.
"""

import fcntl
import functools
import hashlib
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import BinaryIO, ClassVar, Generic, TypeVar

from splitter.common.errors import DeliveryError, describe
from splitter.common.log import log
from splitter.common.state import sync_directory
from splitter.send.carrier import Item
from splitter.send.source import Source

VERSION = 1


@dataclass(frozen=True)
class Header:
    destination: str
    key: str
    path: str | None
    """None is standard input."""
    source: str
    """Changes whenever the file's content may have."""
    part_size: int
    file: str | None = None
    """Like `source`, but unchanged by a `chmod` or a rewrite that restores the time.

    Older journals lack it.
    """

    @classmethod
    def of(cls, destination: str, key: str, item: Item, source: Source, part_size: int) -> "Header":
        if item.path is None:
            return cls(destination, key, None, os.urandom(16).hex(), part_size)
        file = source.stamp.likely_version.hex()
        return cls(destination, key, str(item.path.absolute()), source.version.hex(), part_size, file)

    def may_be_of(self, source: Source) -> bool:
        """Whether the upload may be of this file. What the far end holds must still be checked against it."""
        same = self.source == source.version.hex() or self.file == source.stamp.likely_version.hex()
        return same and self.path is not None

    def is_surely_of(self, item: Item, source: Source) -> bool:
        """Whether nothing at all has touched the file since the upload began.

        A write through a memory mapping leaves no trace, so this is too little to delete the file on.
        """
        untouched = not item.for_removal and source.untouched and item.fingerprint.stamp == source.stamp
        return untouched and self.source == source.version.hex()


class JournalEntry(ABC):
    """One upload's record. If it cannot be stored, it is kept in memory and the upload goes on."""

    folder: ClassVar[str]
    destination_key: ClassVar[str]

    def __init__(self, path: Path, file: BinaryIO | None) -> None:
        self.header: Header | None = None
        self._forget_progress()
        self._path = path
        self._file = file
        if file is not None:
            self._load(file)

    @abstractmethod
    def _forget_progress(self) -> None: ...

    @abstractmethod
    def _take_progress(self, record: dict[str, object]) -> None:
        """Raises ValueError for a record that makes no sense."""

    def _load(self, file: BinaryIO) -> None:
        file.seek(0)
        good = 0
        for line in file:
            try:
                if not line.endswith(b"\n"):
                    break
                self._take(json.loads(line))
            except (ValueError, TypeError, KeyError, AttributeError):
                break
            good += len(line)
        # A power cut can tear the last line. The part that it named is simply sent again.
        if good < os.fstat(file.fileno()).st_size:
            file.truncate(good)

    def _take(self, record: dict[str, object]) -> None:
        match record:
            case {"version": int(version)} if version > VERSION:
                raise DeliveryError(
                    f"{self._path} has format {version}, and this splitter reads {VERSION}: upgrade splitter"
                )
            case {
                "key": str(key),
                "path": str() | None as path,
                "source": str(source),
                "part_size": int(size),
            }:
                destination, file = str(record[self.destination_key]), record.get("file")
                self.header = Header(destination, key, path, source, size, str(file) if file else None)
                self._forget_progress()
            case _ if self.header:
                self._take_progress(record)
            case _:
                raise ValueError(record)

    @property
    def touched_at(self) -> float:
        return os.fstat(self._file.fileno()).st_mtime if self._file else 0.0

    def begin(self, header: Header, *, durable: bool = True) -> None:
        self.clear()
        fields = asdict(header)
        self._note({"version": VERSION, self.destination_key: fields.pop("destination"), **fields}, durable)

    def clear(self) -> None:
        """Empty the record, once nothing of the upload is left at the server."""
        self.header = None
        self._forget_progress()
        if self._file is not None:
            with suppress(OSError):
                self._file.truncate(0)

    def close(self) -> None:
        if self._file is not None:
            with self._file, suppress(OSError):
                if self.header is None:
                    self._path.unlink()

    def _note(self, record: dict[str, object], durable: bool = False) -> None:
        self._take(record)
        if self._file is None:
            return
        try:
            os.write(self._file.fileno(), json.dumps(record).encode() + b"\n")
            if durable:
                os.fsync(self._file.fileno())
                sync_directory(self._path.parent)
        except OSError as error:
            _warn(self._path.parent, describe(error))


E = TypeVar("E", bound=JournalEntry)


class Journal(Generic[E]):
    def __init__(self, state: Path, kind: type[E]) -> None:
        self._folder = state / kind.folder
        self._kind = kind

    def hold(self, destination: str, key: str) -> E:
        name = hashlib.sha256(json.dumps([destination, key]).encode()).hexdigest()[:32]
        path = self._folder / f"{name}.jsonl"
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return self._open(path)
        except BlockingIOError:
            raise DeliveryError("another splitter is uploading to that name", retry=True) from None
        except OSError as error:
            _warn(self._folder, describe(error))
            return self._kind(path, None)

    def unheld(self) -> Iterator[E]:
        """Entries that no process is working on. Close each."""
        with suppress(OSError):
            for path in sorted(self._folder.glob("*.jsonl")):
                with suppress(OSError, DeliveryError):
                    yield self._open(path)

    def _open(self, path: Path) -> E:
        while True:
            with ExitStack() as stack:
                file = stack.enter_context(path.open("a+b"))
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # Its last holder may have removed it between our opening and our locking.
                if os.fstat(file.fileno()).st_nlink:
                    entry = self._kind(path, file)
                    stack.pop_all()
                    return entry


@functools.cache
def _warn(folder: Path, cause: str) -> None:
    log.warning("uploads will not resume after a crash; set STATE_DIRECTORY", folder=str(folder), cause=cause)
