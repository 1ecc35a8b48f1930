"""The file that keeps the user's own upload limits while ours stand in their place."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from yarl import URL

from splitter.common.errors import SplitterError, describe
from splitter.common.locks import locked
from splitter.common.state import write_atomically
from splitter.common.text import read_text
from splitter.seeding.govern.client import UploadLimit

VERSION = 1


class SavedLimits:
    """One file for each client address. Every method blocks."""

    def __init__(self, directory: Path, url: URL) -> None:
        self._address = str(url)
        self.path = directory / f"seed-limits-{hashlib.sha256(self._address.encode()).hexdigest()[:16]}.json"

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps a second governor out, which would save the first one's limits as the user's."""
        with self._reporting():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            lock = os.open(self.path.with_suffix(".lock"), os.O_RDWR | os.O_CREAT, 0o600)
        with locked(lock, f"another splitter is already governing {self._address}"):
            yield

    def load(self) -> dict[str, UploadLimit]:
        if not os.path.exists(self.path):
            return {}
        text = read_text(self.path)
        try:
            stored = json.loads(text)
            if stored["version"] > VERSION:
                raise SplitterError(
                    f"{self.path} has format version {stored['version']}, and this splitter "
                    f"reads up to {VERSION}: upgrade splitter"
                )
            return {torrent: _limit(**fields) for torrent, fields in stored["limits"].items()}
        except (ValueError, LookupError, TypeError, AttributeError):
            raise SplitterError(
                f"{self.path} is damaged: check the torrents' upload limits in the client, then delete it"
            ) from None

    def store(self, limits: Mapping[str, UploadLimit]) -> None:
        entries = {
            torrent: {"bytes_per_second": limit.rate, "enabled": limit.enabled}
            for torrent, limit in limits.items()
        }
        with self._reporting():
            if entries:
                stored = {"version": VERSION, "url": self._address, "limits": entries}
                write_atomically(self.path, json.dumps(stored, indent=1).encode(), 0o600)
            else:
                self.path.unlink(missing_ok=True)

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise SplitterError(f"cannot save your limits in {self.path}: {describe(error)}") from error


def _limit(bytes_per_second: object, enabled: object) -> UploadLimit:
    if not isinstance(bytes_per_second, int) or bytes_per_second < 0 or not isinstance(enabled, bool):
        raise ValueError
    return UploadLimit(bytes_per_second, enabled)
