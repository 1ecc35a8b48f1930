"""What was stored where, so that an unchanged file is recognised without downloading it.

It is only an aid. Without it files are compared by download, so no failure here fails a delivery.
"""

import hashlib
import json
import os
import sqlite3
import threading
from pathlib import Path
from typing import Any, NamedTuple

from yarl import URL

from splitter.common.batches import Batches
from splitter.common.errors import describe
from splitter.common.log import log
from splitter.links.spec import LinkSpec

VERSION = 1
FILE_NAME = "stored.sqlite"
MOST_RECORDS = 1_000_000
LOCKED_SECONDS = 5.0
PLACE_BYTES = 16


class Record(NamedTuple):
    validator: str
    """What identifies this content at the server: a strong ETag, or a tus upload's address."""
    size: int
    sha256: bytes

    def describes(self, validator: str, size: int | None) -> bool:
        return self.validator == validator and size in (None, self.size)


def place(spec: LinkSpec, url: URL) -> bytes:
    """The register's key for a URL. It is a hash, because a URL may hold a secret.

    It includes the user, because one URL may show each user different files.
    """
    return place_of(str(url), spec.basic_auth[0] if spec.basic_auth else "")


def place_of(*words: str) -> bytes:
    return hashlib.sha256(json.dumps(words).encode()).digest()[:PLACE_BYTES]


class Register:
    def __init__(self, state: Path, name: str = FILE_NAME, *, or_in_memory: bool = False) -> None:
        """With `or_in_memory`, a file that cannot be used gives way to a table for this process alone."""
        self._path = state / name
        self._or_in_memory = or_in_memory
        self._batches = Batches()
        self._database: sqlite3.Connection | None = None
        self._lock = threading.Lock()
        self._closed = self._warned = False

    async def recall(self, place: bytes) -> Record | None:
        return next(iter(await self.recall_all(place)), None)

    async def recall_all(self, prefix: bytes) -> list[Record]:
        statement = "SELECT validator, size, sha256 FROM stored WHERE place BETWEEN ? AND ?"
        rows = await self._run(statement, prefix, prefix.ljust(PLACE_BYTES, b"\xff"))
        return [Record(json.loads(row[0]), *row[1:]) for row in rows]

    async def note(self, place: bytes, record: Record) -> None:
        if not record.validator:
            await self.forget(place)
            return
        # As JSON, because a header may hold bytes that are not UTF-8.
        values = place, json.dumps(record.validator), record.size, record.sha256
        await self._run("INSERT OR REPLACE INTO stored VALUES (?, ?, ?, ?)", *values)

    async def forget(self, place: bytes) -> None:
        await self._run("DELETE FROM stored WHERE place = ?", place)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._database is not None:
                self._database.close()

    async def _run(self, statement: str, *values: object) -> list[Any]:
        return await self._batches.run(lambda: self._execute(statement, values))

    def _execute(self, statement: str, values: tuple[object, ...]) -> list[Any]:
        with self._lock:
            if self._closed:
                return []
            try:
                self._database = self._database or _open(self._path)
                return self._database.execute(statement, values).fetchall()
            except (OSError, sqlite3.Error) as error:
                if not self._warned:
                    log.warning(
                        "cannot remember what is stored; delete the file, or set STATE_DIRECTORY",
                        file=str(self._path),
                        cause=describe(error),
                    )
                self._warned = True
            if not self._or_in_memory:
                return []
            if self._database is not None:
                self._database.close()
            self._database = _connect(":memory:")
            return self._database.execute(statement, values).fetchall()


def _open(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    # Whoever knows the address of a tus upload may be able to read it.
    if not path.exists():
        os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
    return _connect(path)


def _connect(path: Path | str) -> sqlite3.Connection:
    database = sqlite3.connect(path, LOCKED_SECONDS, isolation_level=None, check_same_thread=False)
    try:
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > VERSION:
            raise sqlite3.NotSupportedError(f"it has format {version}, and this splitter reads {VERSION}")
        # A power cut may then forget the newest records, but no record costs a sync.
        database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;")
        if version < VERSION:
            database.executescript(f"""
                BEGIN IMMEDIATE;
                CREATE TABLE IF NOT EXISTS stored
                    (place BLOB PRIMARY KEY, validator TEXT, size INTEGER, sha256 BLOB);
                CREATE TRIGGER IF NOT EXISTS drop_oldest AFTER INSERT ON stored
                    BEGIN DELETE FROM stored WHERE rowid <= NEW.rowid - {MOST_RECORDS}; END;
                PRAGMA user_version = {VERSION};
                COMMIT;
            """)
    except BaseException:
        database.close()
        raise
    return database
