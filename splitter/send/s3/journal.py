"""The multipart uploads in progress, one file each, so that a crash neither repeats nor orphans one.

A file is JSON lines: a header, then the upload's ID, then a line for each finished part. The process that
works on an upload holds a lock on its file. Every call may block: use a worker thread.
"""

import fcntl
import functools
import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import BinaryIO

from splitter.common.errors import describe
from splitter.common.log import log
from splitter.common.state import sync_directory
from splitter.send.carrier import DeliveryError

VERSION = 1
FOLDER = "uploads"


@dataclass(frozen=True)
class Header:
    bucket: str
    """Its URL."""
    key: str
    path: str | None
    """None is standard input."""
    source: str
    """Changes whenever the file does."""
    part_size: int


class Entry:
    """One upload's record. If it cannot be stored, it is kept in memory and the upload goes on."""

    def __init__(self, path: Path, file: BinaryIO | None) -> None:
        self.header: Header | None = None
        self.upload_id: str | None = None
        self.etags: dict[int, str] = {}
        self._path = path
        self._file = file
        if file is not None:
            self._load(file)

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
                "bucket": str(bucket),
                "key": str(key),
                "path": str() | None as path,
                "source": str(source),
                "part_size": int(size),
            }:
                self.header, self.upload_id, self.etags = Header(bucket, key, path, source, size), None, {}
            case {"upload_id": str(upload_id)} if self.header:
                self.upload_id = upload_id
            case {"part": int(number), "etag": str(etag)} if self.upload_id:
                self.etags[number] = etag
            case _:
                raise ValueError(record)

    @property
    def touched_at(self) -> float:
        return os.fstat(self._file.fileno()).st_mtime if self._file else 0.0

    def begin(self, header: Header) -> None:
        """Before the upload is created, so that one whose ID never arrives can still be looked for."""
        self.clear()
        self.header = header
        self._append({"version": VERSION, **asdict(header)}, durable=True)

    def created(self, upload_id: str) -> None:
        self.upload_id = upload_id
        self._append({"upload_id": upload_id}, durable=True)

    def finished(self, number: int, etag: str) -> None:
        self.etags[number] = etag
        self._append({"part": number, "etag": etag})

    def clear(self) -> None:
        """Nothing of the upload is left at the server."""
        self.header, self.upload_id, self.etags = None, None, {}
        if self._file is not None:
            with suppress(OSError):
                self._file.truncate(0)

    def close(self) -> None:
        if self._file is not None:
            with self._file, suppress(OSError):
                if self.header is None:
                    self._path.unlink()

    def _append(self, record: dict[str, object], *, durable: bool = False) -> None:
        if self._file is None:
            return
        try:
            os.write(self._file.fileno(), json.dumps(record).encode() + b"\n")
            if durable:
                os.fsync(self._file.fileno())
                sync_directory(self._path.parent)
        except OSError as error:
            _warn(self._path.parent, describe(error))


class Journal:
    def __init__(self, state: Path) -> None:
        self._folder = state / FOLDER

    def claim(self, bucket: str, key: str) -> Entry:
        path = self._folder / f"{hashlib.sha256(json.dumps([bucket, key]).encode()).hexdigest()[:32]}.jsonl"
        try:
            self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            return _open(path)
        except BlockingIOError:
            raise DeliveryError("another splitter is uploading to that key", retry=True) from None
        except OSError as error:
            _warn(self._folder, describe(error))
            return Entry(path, None)

    def unclaimed(self) -> Iterator[Entry]:
        """Entries that no process is working on. Close each."""
        with suppress(OSError):
            for path in sorted(self._folder.glob("*.jsonl")):
                with suppress(OSError, DeliveryError):
                    yield _open(path)


def _open(path: Path) -> Entry:
    while True:
        with ExitStack() as stack:
            file = stack.enter_context(path.open("a+b"))
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Its last holder may have removed it between our opening and our locking.
            if os.fstat(file.fileno()).st_nlink:
                entry = Entry(path, file)
                stack.pop_all()
                return entry


@functools.cache
def _warn(folder: Path, cause: str) -> None:
    log.warning("uploads will not resume after a crash; set STATE_DIRECTORY", folder=str(folder), cause=cause)
