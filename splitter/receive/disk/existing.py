"""What happens when an arriving file's name is taken. Every call blocks."""

import hashlib
import hmac
import os
import re

from splitter.common.fingerprint import Stamp
from splitter.common.names import dated_name
from splitter.common.ranges import Ranges
from splitter.receive.disk.access import file_mode_in, note_sent_mode, set_mode
from splitter.receive.disk.folder import Folder, set_time
from splitter.receive.disk.names import DATE, split_name
from splitter.receive.disk.store import Pieces, Store, StoreResult
from splitter.receive.rejection import Rejection, Taken
from splitter.receive.request import FileRequest
from splitter.wire.frames import Status, WhenTaken

REPLACING = (WhenTaken.REPLACE, WhenTaken.OVERWRITE)


class ComparingStore(Store):
    """A file that already has the name. It reports the content as held, so only the hash is sent.

    No byte is ever compared: an answer about a part would let a sender guess the content piece by piece.
    """

    def __init__(self, folder: Folder, request: FileRequest, fd: int, size: int) -> None:
        super().__init__(fd, Ranges([(0, size)]), request.check)
        self._folder, self._request, self._size = folder, request, size

    def write(self, pieces: Pieces) -> None:
        # All of the file is held, so a piece can only come from a longer stream.
        if pieces:
            raise difference(self._folder, self._request)

    def finish(self, size: int, sha256: bytes) -> StoreResult:
        if size != self._size or self._mismatch(size, sha256):
            raise difference(self._folder, self._request)
        folder, request, parts = self._folder, self._request, split_name(self._request.name)
        if request.when_taken in REPLACING and folder.allows_replacing:
            # It ends as if it had been rewritten, so the next --quick-check also finds it unchanged.
            with folder.descend(parts[:-1]) as parent:
                kept = file_mode_in(parent, request.mode, None if request.restoring else folder.umask)
            set_mode(self._fd, kept)
            note_sent_mode(self._fd, request.mode if request.has_own_mode else kept, kept)
            set_time(self._fd, request.modified_ns)
        _make_durable(folder, parts, self._fd)
        return StoreResult(Status.ALREADY_THERE)

    def close(self, *, keep: bool) -> None:
        os.close(self._fd)


def find_comparison(folder: Folder, request: FileRequest) -> ComparingStore | None:
    """None if the file is to be received. Raises if it is clear already that it cannot have the name."""
    parts = split_name(request.name)
    try:
        if (fd := folder.open_existing(parts)) is None:
            return None
        try:
            if _must_arrive_first(request, os.fstat(fd).st_size):
                os.close(fd)
                return None
            return _comparison(folder, request, fd)
        except BaseException:
            os.close(fd)
            raise
    except Taken:
        if request.when_taken in REPLACING:
            folder.check_replaceable(parts)
        elif not (request.when_taken == WhenTaken.KEEP_BOTH and (request.is_stream or request.check)):
            raise
        return None


def _must_arrive_first(request: FileRequest, size: int) -> bool:
    """Whether the existing file may be identical, and the source has no hash to show it."""
    if request.check is None or request.when_taken != WhenTaken.COMPARE:
        return False
    return request.is_stream or (size == request.size and not request.check.identifies)


def _comparison(folder: Folder, request: FileRequest, fd: int) -> ComparingStore:
    stamp = Stamp.of(os.fstat(fd))
    # Only release 0.1.0 needs this check. Later senders make it themselves before they delete.
    if request.exact_version is None and stamp.version == request.version:
        raise Rejection(
            "it is the very file that is being sent: the receiver's --dir is the sender's own folder",
            Status.TRY_LATER,
        )
    if not _worth_comparing(folder, request, stamp.size):
        raise Taken
    return ComparingStore(folder, request, fd, stamp.size)


def _worth_comparing(folder: Folder, request: FileRequest, size: int) -> bool:
    """Whether the existing file may be identical.

    A partial file shows that an earlier try found it is not.
    """
    if not request.is_stream and size != request.size:
        return False
    match request.when_taken:
        case WhenTaken.COMPARE:
            return True
        case WhenTaken.REPLACE:
            return not folder.allows_replacing or not (request.is_stream or folder.has_partial(request.key))
        case WhenTaken.KEEP_BOTH if not (request.is_stream or request.check):
            dated = os.fsencode(dated_name(os.fsdecode(request.name), request.modified_ns))
            return not folder.has_partial(request.key_for(dated, request.version))
    return False


def difference(folder: Folder, request: FileRequest) -> Rejection:
    if request.when_taken in REPLACING:
        folder.check_replaceable(split_name(request.name))
    return Taken()


def holds_content(folder: Folder, parts: list[bytes], size: int, sha256: bytes) -> bool:
    """Whether a file of this name has this content, durably."""
    try:
        fd = folder.open_existing(parts)
    except Taken:
        return False
    if fd is None:
        raise Rejection("a file of that name came and went at the receiver", Status.TRY_LATER)
    with open(fd, "rb") as existing:
        if os.fstat(fd).st_size != size:
            return False
        if not hmac.compare_digest(hashlib.file_digest(existing, "sha256").digest(), sha256):
            return False
        _make_durable(folder, parts, fd)
        return True


def dated_copies(folder: Folder, parts: list[bytes]) -> list[bytes]:
    """The names beside this one that `dated_name` could have given it, the newest first."""
    before, _, after = os.fsencode(dated_name(os.fsdecode(parts[-1]), 0)).rpartition(b".19700101T000000Z")
    pattern = re.compile(re.escape(before) + DATE.pattern + re.escape(after))
    with folder.descend([*parts[:-1], b"."]) as parent:
        return sorted(filter(pattern.fullmatch, map(os.fsencode, os.listdir(parent))), reverse=True)


def _make_durable(folder: Folder, parts: list[bytes], fd: int) -> None:
    # The sender may now delete its copy, and ours may date from just before a crash.
    os.fsync(fd)
    folder.sync_name(parts)
