"""One file on its way in: written in place under a temporary name, hashed from disk, then published."""

import contextlib
import fcntl
import os
import stat
import time
from dataclasses import replace

from splitter.common.names import dated_names
from splitter.common.ranges import Ranges
from splitter.receive.disk.access import PRIVATE, Access, set_group, set_mode
from splitter.receive.disk.existing import REPLACING, dated_copies, difference, holds_content
from splitter.receive.disk.folder import Folder, set_time
from splitter.receive.disk.held import read_held, write_held, write_lineage
from splitter.receive.disk.leftovers import lineage_of
from splitter.receive.disk.names import split_name
from splitter.receive.disk.room import Claim, Room
from splitter.receive.disk.store import HASH_DIFFERS, Pieces, Store, StoreResult
from splitter.receive.rejection import NO_SPACE, Rejection, Taken
from splitter.receive.request import FileRequest
from splitter.wire.frames import Status, WhenTaken

# A smaller file is not resumed: sending it again costs less than recording its ranges.
RESUMABLE_FROM = 256 << 10


class Partial(Store):
    def __init__(self, folder: Folder, room: Room, request: FileRequest) -> None:
        self._folder, self._room, self._request = folder, room, request
        self._parts = split_name(request.name)
        self._replacing = request.when_taken in REPLACING and folder.allows_replacing
        self._record: int | None = None
        self._synced = self._size_found = 0
        self._published = self._spoiled = False
        resumable = not request.is_stream and request.size >= RESUMABLE_FROM
        frees = self._replaced_bytes() if self._replacing and not request.is_stream else 0
        with room.lock:
            self._key = self._choose_key() if resumable else request.key
            self._claim = Claim(self._key, lineage_of(request), 0, frees)
            super().__init__(self._create(), Ranges(), request.check)
            try:
                if resumable:
                    self._resume()
                self._claim.needed = 0 if request.is_stream else request.size - self.held.total
                if (request.check or request.restoring) and resumable and not self.held:
                    # Nobody runs beside a download's folder to expire what its earlier versions left.
                    room.remove_dead(self._claim)
                room.reserve(self._claim, resuming=bool(self.held))
                if self._record is not None:
                    write_lineage(self._record, self._claim.lineage)
            except BaseException:
                self.close(keep=True)
                raise

    def _replaced_bytes(self) -> int:
        old = self._folder.glance(self._request.name)
        return old.st_blocks * 512 if old and old.st_nlink == 1 else 0

    def _choose_key(self) -> str:
        """Prefer a partial file that release 0.1.0 left, which it named after the exact version."""
        request = self._request
        return request.former_key if self._folder.has_partial(request.former_key) else request.key

    def _create(self) -> int:
        self._folder.start_in_group(self._key, self._parts[:-1])
        fd = self._folder.open_temporary(self._key, "part")
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(fd)
            raise Rejection(
                "another receiver on the same folder is taking this file", Status.TRY_LATER
            ) from None
        except OSError:
            # The file system has no locks. Within one receiver, `Writers` keeps them apart.
            pass
        status = os.fstat(fd)
        self._size_found = status.st_size
        if status.st_nlink > 1:
            # A crash in mid-publishing left this name on a finished file, which must not be written to.
            os.close(fd)
            self._folder.discard_partial(self._key)
            return self._create()
        if self._size_found:
            # Earlier releases left it open to others.
            set_mode(fd, PRIVATE)
        return fd

    def _resume(self) -> None:
        self._record = self._folder.open_temporary(self._key, "held")
        most = min(self._size_found, self._request.size)
        self.held = Ranges((start, min(end, most)) for start, end in read_held(self._record))

    def write(self, pieces: Pieces) -> None:
        held = Ranges(self.held)
        for offset, data in pieces:
            written = 0
            while written < len(data):
                written += self._write_some(data[written:], offset + written)
            held.add(offset, offset + len(data))
        self._claim.needed = max(self._claim.needed - (held.total - self.held.total), 0)
        self.held = held
        if self._record is not None and pieces:
            write_held(self._record, self.held, synced=False)

    def _write_some(self, data: bytes, offset: int) -> int:
        try:
            return os.pwrite(self._fd, data, offset)
        except OSError as error:
            # A stream reserves nothing, so it learns only here that it lacks room.
            if error.errno in NO_SPACE and self._room.remove_dead(self._claim):
                return 0
            raise

    @property
    def unsynced(self) -> bool:
        return self.held.total > self._synced

    def sync(self) -> None:
        held = self.held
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

    def finish(self, size: int, sha256: bytes) -> StoreResult:
        request = self._request
        if (
            mismatch := self._mismatch(size, sha256)
            if request.is_stream or size == request.size
            else HASH_DIFFERS
        ):
            raise Rejection(
                mismatch if request.check else f"it was damaged on the way: {mismatch}", Status.DAMAGED
            )
        sha256 = self._digest.digest()
        if self._size_found > size:
            os.ftruncate(self._fd, size)
        if request.has_own_time:
            set_time(self._fd, request.modified_ns)
        self._sync_data()
        if self._publish(self._parts[-1]):
            return StoreResult(Status.STORED)
        if holds_content(self._folder, self._parts, size, sha256):
            return StoreResult(Status.ALREADY_THERE)
        if request.when_taken == WhenTaken.KEEP_BOTH and (request.is_stream or request.check):
            return self._keep_beside(size, sha256)
        raise difference(self._folder, request)

    def _publish(self, name: bytes) -> bool:
        request, parts = self._request, [*self._parts[:-1], name]
        access = (None if request.has_own_mode else self._access_of_namesake()) or request.mode
        with contextlib.suppress(FileExistsError):
            self._folder.publish(
                self._key,
                self._fd,
                parts,
                request.folder_modes,
                access,
                replace=self._replacing,
                restoring=request.restoring,
                noting=request.has_own_mode,
            )
            self._published = True
        return self._published

    def _access_of_namesake(self) -> Access | None:
        """What has no permissions of its own takes those of the file that has its name."""
        try:
            fd = self._folder.open_existing(self._parts)
        except Taken:
            return None
        if fd is None:
            return None
        with open(fd, "rb"):
            access = Access.of_file(fd)
        if set_group(self._fd, access.group):
            return access
        # Another group must not gain what that one had.
        return replace(access, mode=access.mode & stat.S_IRWXU)

    def _keep_beside(self, size: int, sha256: bytes) -> StoreResult:
        for name in dated_copies(self._folder, self._parts):
            if holds_content(self._folder, [*self._parts[:-1], name], size, sha256):
                return StoreResult(Status.ALREADY_THERE, name)
        moment = self._request.modified_ns if self._request.has_own_time else time.time_ns()
        for name in map(os.fsencode, dated_names(os.fsdecode(self._parts[-1]), moment)):
            if self._publish(name):
                return StoreResult(Status.STORED, name)
        raise Taken

    def close(self, *, keep: bool) -> None:
        kept = keep and self._record is not None and bool(self.held or self._size_found) and not self._spoiled
        try:
            if not kept and not (self._published and self._record is None):
                self._folder.discard_partial(self._key)
        finally:
            self._room.release(self._claim, kept=kept)
            os.close(self._fd)
            if self._record is not None:
                os.close(self._record)
