"""All that a sender may ask of the folder besides files: folders, symbolic links and surveys. All block."""

import contextlib
import hmac
import itertools
import os
import stat
from collections.abc import Sequence

from splitter.common.files import sync_folder
from splitter.receive.disk.access import allowed_in, note_sent_mode, sent_mode, set_mode
from splitter.receive.disk.existing import REPLACING
from splitter.receive.disk.folder import Folder, set_time
from splitter.receive.disk.names import split_name, temporary_name
from splitter.receive.rejection import Rejection, Taken
from splitter.receive.request import FileRequest
from splitter.wire.frames import Status
from splitter.wire.listings import ListingEntry, Presence

# FAT keeps times in steps of 2 s, exFAT of 10 ms and SMB of 100 ns.
TIME_STEPS_NS = (2 * 10**9, 10**9, 10**7, 1000, 100)


def make(folder: Folder, request: FileRequest) -> Status:
    parts = split_name(request.name)
    if request.link_target:
        return folder.creating(lambda: _make_link(folder, parts, request))

    def make_folder() -> Status:
        with folder.descend(parts, request.folder_modes, restoring=request.restoring):
            return Status.STORED

    return folder.creating(make_folder)


def _make_link(folder: Folder, parts: list[bytes], request: FileRequest) -> Status:
    target, status = request.link_target, Status.STORED
    if b"\0" in target:
        raise Rejection("the link's target is not a path")
    with folder.descend(parts[:-1], request.folder_modes, restoring=request.restoring) as parent:
        try:
            os.symlink(target, parts[-1], dir_fd=parent)
        except FileExistsError:
            if hmac.compare_digest(link_target(parts[-1], parent), target):
                status = Status.ALREADY_THERE
            elif request.when_taken in REPLACING:
                folder.check_replaceable(parts)
                _replace_with_link(parts[-1], parent, target)
            else:
                raise Taken("something else has that name at the receiver") from None
        sync_folder(parent)
    return status


def link_target(name: bytes, parent: int) -> bytes:
    try:
        return os.readlink(name, dir_fd=parent)
    except OSError:
        return b""


def _replace_with_link(name: bytes, parent: int, target: bytes) -> None:
    draft = temporary_name(os.urandom(16).hex(), "copy")
    os.symlink(target, draft, dir_fd=parent)
    try:
        os.rename(draft, name, src_dir_fd=parent, dst_dir_fd=parent)
    except OSError:
        os.unlink(draft, dir_fd=parent)
        raise


def finish_folders(
    folder: Folder,
    entries: Sequence[ListingEntry],
    *,
    replace: bool,
    restoring: bool = False,
    owner_keeps: int = stat.S_IRWXU,
) -> None:
    """Set folders' permissions and times. Only a sender that may replace files can widen permissions."""
    may_widen = replace and folder.allows_replacing
    for name, mode, modified_ns in entries:
        # A folder whose files all failed may be missing, or its name may belong to a file.
        with contextlib.suppress(OSError, Rejection), folder.descend(split_name(name)) as fd:
            status, umask = os.fstat(fd), 0 if restoring else folder.umask
            before, sent = stat.S_IMODE(status.st_mode), mode if may_widen else mode & sent_mode(fd, status)
            allowed = allowed_in(fd, umask) | stat.S_IRWXU if may_widen else before
            if (after := before & ~0o777 | (mode | owner_keeps) & allowed & 0o777) != before:
                set_mode(fd, after)
            note_sent_mode(fd, sent, after)
            set_time(fd, modified_ns)


def survey(folder: Folder, entries: Sequence[ListingEntry]) -> bytes:
    """One Presence for each entry."""
    found = bytearray()
    for place, group in itertools.groupby(entries, lambda entry: entry[0].rpartition(b"/")[:2]):
        files, prefix = list(group), b"".join(place)
        try:
            with folder.descend(split_name(place[0]) if prefix else []) as parent:
                found += bytes([_presence(name[len(prefix) :], parent, *marks) for name, *marks in files])
        except (OSError, Rejection):
            found += bytes(len(files))
    return bytes(found)


def _presence(name: bytes, parent: int, size: int, modified_ns: int) -> int:
    try:
        status = os.stat(name, dir_fd=parent, follow_symlinks=False)
    except (OSError, ValueError):
        return Presence.UNKNOWN
    stored = status.st_mtime_ns
    same_time = stored == modified_ns or any(
        not stored % step and abs(stored - modified_ns) < step for step in TIME_STEPS_NS
    )
    same = same_time and status.st_size == size and stat.S_ISREG(status.st_mode)
    return Presence.SAME_SIZE_AND_TIME if same else Presence.TAKEN
