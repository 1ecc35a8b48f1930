"""Where an arriving file's bytes go: into a partial file, or against the file that already has its name.

Every call blocks. `write`, `hash_towards` and `sync` may each run in a thread of their own at the same time.
"""

import hashlib
import hmac
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from splitter.common.digests import DigestCheck
from splitter.common.ranges import Ranges
from splitter.receive.rejection import Rejection
from splitter.wire.frames import Status

HASH_BLOCK = 256 << 10
# One call hashes no more than this, so that a shutdown never waits long for it.
HASH_STEP = 64 << 20
HASH_DIFFERS = "its hash does not match"

Pieces = Sequence[tuple[int, bytes]]


class StoreResult(NamedTuple):
    status: Status
    other_name: bytes = b""
    """The last part of the name that the file has, if that is not its own."""


class Store(ABC):
    def __init__(self, fd: int, held: Ranges, check: DigestCheck | None = None) -> None:
        self._check = check
        self._fd = fd
        self._digest = hashlib.sha256()
        self.held = held
        """The ranges that have arrived. It is replaced and never changed, so that any thread may read it."""
        self.hashed = 0

    @abstractmethod
    def write(self, pieces: Pieces) -> None:
        """No piece overlaps what is held."""

    @abstractmethod
    def finish(self, size: int, sha256: bytes) -> StoreResult: ...

    @abstractmethod
    def close(self, *, keep: bool) -> None:
        """With `keep`, what has arrived stays for a later attempt, if one could use it."""

    @property
    def unsynced(self) -> bool:
        return False

    def sync(self) -> None:  # noqa: B027
        """Make what is held durable."""

    def hash_towards(self, end: int) -> None:
        """Reading back what was written means that the hash vouches for the file, not just for the wire."""
        end = min(end, self.hashed + HASH_STEP)
        block = memoryview(bytearray(min(HASH_BLOCK, end - self.hashed)))
        while self.hashed < end:
            if not (count := os.preadv(self._fd, [block[: end - self.hashed]], self.hashed)):
                raise Rejection("the file was cut short at the receiver", Status.DAMAGED)
            self._hash(block[:count])

    def _hash(self, data: memoryview) -> None:
        self._digest.update(data)
        if self._check:
            self._check.update(data)
        self.hashed += len(data)

    def _mismatch(self, size: int, sha256: bytes) -> str:
        """Empty if the file is whole and as its source says."""
        self.hash_towards(self.held.prefix)
        whole, ours = self.hashed == size == self.held.total, self._digest.digest()
        if whole and self._check:
            return self._check.mismatch(ours)
        return "" if whole and hmac.compare_digest(ours, sha256) else HASH_DIFFERS
