"""One file on its way in: written in place under a temporary name, hashed from disk, then published.

`write` runs on the event loop; every other call blocks and belongs in a worker thread.
"""

import fcntl
import hashlib
import os
import time

from splitter.common.ranges import Ranges
from splitter.common.units import format_size
from splitter.receive.folder import Folder, Rejection, split_name, temporary_name
from splitter.receive.held import read_held, write_held
from splitter.wire.frames import UNKNOWN_SIZE, Open, Status

# A smaller file is sent again sooner than its ranges are kept track of.
RESUMABLE_FROM = 256 << 10
# The live record of held ranges lags by at most this part of the file, and this many bytes.
RECORD_STEP = 1 / 256
LARGEST_RECORD_STEP = 4 << 20
MOST_FRAGMENTS = 65_536
LARGEST_FILE = 2**62
HASH_BLOCK = 256 << 10
# One call hashes no more than this, so that a shutdown never waits long for it.
HASH_STEP = 64 << 20
DIFFERENT = "a different file of that name exists at the receiver"


def partial_key(request: Open) -> str:
    """The same for every attempt to send the same content to the same name."""
    return hashlib.sha256(request.version + request.size.to_bytes(8) + request.name).hexdigest()[:32]


def discard_partial(folder: Folder, key: str) -> None:
    # The record goes first: without it, what is left of the data is never believed.
    for suffix in ("held", "part"):
        folder.remove(temporary_name(key, suffix))


class Partial:
    def __init__(self, folder: Folder, request: Open) -> None:
        self._folder = folder
        self._request = request
        self._parts = split_name(request.name)
        self._key = partial_key(request)
        self._size = None if request.size == UNKNOWN_SIZE else request.size
        self._digest = hashlib.sha256()
        self._record: int | None = None
        self._recorded = self._synced = self._size_found = 0
        self._published = self._spoiled = False
        self.hashed = 0
        self.held = Ranges()
        existing = folder.open_existing(self._parts)
        if existing is not None and self._size is None:
            # Standard input can be compared with an existing file only once all of it has come.
            os.close(existing)
            existing = None
        self.exists = existing is not None
        self._fd = self._create() if existing is None else existing
        try:
            self._inspect()
        except BaseException:
            self.close(keep=True)
            raise

    def _create(self) -> int:
        fd = self._folder.open_temporary(self._key, "part", self._request.mode & 0o777 | 0o600)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(fd)
            raise Rejection(
                "another receiver on the same folder is taking this file", Status.TRY_LATER
            ) from None
        except OSError:
            # The file system has no locks. Within one receiver, the claims keep writers apart.
            pass
        status = os.fstat(fd)
        self._size_found = status.st_size
        if status.st_nlink > 1:
            # A crash in mid-publishing left this name on a finished file, which must not be written to.
            os.close(fd)
            discard_partial(self._folder, self._key)
            return self._create()
        return fd

    def _inspect(self) -> None:
        if self._size is None:
            return
        if self.exists:
            if os.fstat(self._fd).st_size != self._size:
                raise Rejection(DIFFERENT)
            self.held.add(0, self._size)
            return
        if self._size >= RESUMABLE_FROM:
            self._resume(self._size)

    def _resume(self, size: int) -> None:
        self._record = self._folder.open_temporary(self._key, "held", 0o600)
        self.held = Ranges(
            (start, min(end, self._size_found, size)) for start, end in read_held(self._record)
        )
        needed, free = size - self.held.total, self._folder.free_bytes
        if free is not None and needed > free:
            room = f"the file needs {format_size(needed)}, and {format_size(free)} is free"
            raise Rejection(f"the receiver's disk is full: {room}", Status.TRY_LATER)

    def write(self, offset: int, payload: bytes | memoryview) -> int:
        """Return how many bytes are new. Held ones are not written again: they may be hashed already."""
        end = offset + len(payload)
        if end > (LARGEST_FILE if self._size is None else self._size) or len(self.held) > MOST_FRAGMENTS:
            raise Rejection("the data does not fit the file that was announced")
        for start, stop in self.held.gaps(offset, end):
            while start < stop:
                start += os.pwrite(self._fd, payload[start - offset : stop - offset], start)
        fresh = self.held.add(offset, end)
        step = min(self._request.size * RECORD_STEP, LARGEST_RECORD_STEP)
        if self._record is not None and self.held.total - self._recorded >= step:
            write_held(self._record, self.held, synced=False)
            self._recorded = self.held.total
        return fresh

    def hash_towards(self, end: int) -> None:
        """Reading back what was written means that the hash vouches for the file, not just for the wire."""
        end = min(end, self.hashed + HASH_STEP)
        block = memoryview(bytearray(min(HASH_BLOCK, end - self.hashed)))
        while self.hashed < end:
            if not (count := os.preadv(self._fd, [block[: end - self.hashed]], self.hashed)):
                raise Rejection("the file was cut short at the receiver", Status.DAMAGED)
            self._digest.update(block[:count])
            self.hashed += count

    @property
    def unsynced(self) -> bool:
        return not self.exists and self.held.total > self._synced

    def sync(self, held: Ranges) -> None:
        """`held` is a copy taken before the call."""
        self._sync_data()
        self._synced = held.total
        if self._record is not None:
            write_held(self._record, held, synced=True)

    def _sync_data(self) -> None:
        try:
            os.fsync(self._fd)
        except OSError:
            # The page cache may now hold what the disk does not, and a second sync would not say so.
            self._spoiled = True
            raise

    def finish(self, size: int, sha256: bytes) -> Status:
        whole = self.hashed == size == self.held.total and self._size in (None, size)
        if not whole or self._digest.digest() != sha256:
            if self.exists:
                raise Rejection(DIFFERENT)
            raise Rejection("it was damaged on the way: its hash does not match", Status.DAMAGED)
        if self.exists:
            return self._confirm_existing(self._fd)
        if self._size_found > size:
            os.ftruncate(self._fd, size)
        if self._size is not None:
            os.utime(self._fd, ns=(time.time_ns(), self._request.modified_ns))
        self._sync_data()
        try:
            self._folder.publish(self._key, self._parts)
        except FileExistsError:
            return self._compare_with_existing(sha256)
        self._published = True
        return Status.STORED

    def _compare_with_existing(self, sha256: bytes) -> Status:
        if (fd := self._folder.open_existing(self._parts)) is None:
            raise Rejection("a file of that name came and went at the receiver", Status.TRY_LATER)
        with open(fd, "rb") as existing:
            if (
                os.fstat(fd).st_size != self.hashed
                or hashlib.file_digest(existing, "sha256").digest() != sha256
            ):
                raise Rejection(DIFFERENT)
            return self._confirm_existing(fd)

    def _confirm_existing(self, fd: int) -> Status:
        # The sender may now delete its copy, and ours may date from just before a crash.
        os.fsync(fd)
        self._folder.sync_name(self._parts)
        return Status.ALREADY_THERE

    def close(self, *, keep: bool) -> None:
        """With `keep`, what has arrived stays for a later attempt, if one could use it."""
        try:
            if self._published and self._record is None:
                return
            if not keep or self._spoiled or self._record is None or not (self.held or self._size_found):
                discard_partial(self._folder, self._key)
            elif self.held:
                write_held(self._record, self.held, synced=False)
        finally:
            os.close(self._fd)
            if self._record is not None:
                os.close(self._record)
