"""Who may use a stored file: its permissions, group and ACL. Every call blocks.

A file is written at the top of the receiver's folder, so it does not get these from its own folder by itself.
"""

import contextlib
import os
import re
import stat
import struct
import sys
from collections.abc import Sequence
from dataclasses import dataclass

PRIVATE = 0o600
_SENT_MODE = "user.splitter.mode"
_ACL, _DEFAULT_ACL = "system.posix_acl_access", "system.posix_acl_default"
# An ACL is a header, then entries of a tag, permissions and an id.
_ACL_HEADER = 4
_ACL_ENTRY = struct.Struct("<HHI")
_OWNER, _GROUP, _MASK, _OTHERS = 0x01, 0x04, 0x10, 0x20


@dataclass(frozen=True, slots=True)
class Access:
    mode: int
    group: int
    acl: bytes | None
    sent_mode: int | None = None
    """What the sender's file has, if that is to be noted."""

    @classmethod
    def of_file(cls, fd: int) -> "Access":
        status = os.fstat(fd)
        return cls(status.st_mode & 0o777, status.st_gid, _read_attribute(fd, _ACL))

    @classmethod
    def in_folder(
        cls, fd: int, folder: int, status: os.stat_result, mode: int, umask: int | None, *, noting: bool
    ) -> "Access":
        """What the file would have got if it had been made in this folder, whose `status` is given."""
        acl, group = _read_attribute(folder, _DEFAULT_ACL), group_passed_on(status)
        # Some mounts pass on a folder's group without the setgid bit.
        if group != status.st_gid and os.fstat(fd).st_gid == status.st_gid:
            group = status.st_gid
        kept = _file_mode(mode, acl, umask)
        return cls(kept, group, acl, mode if noting and kept != mode else None)

    def give_to(self, fd: int, way: Sequence[os.stat_result] = ()) -> int:
        """Return the mode that was set, which leaves out those whom a folder on the `way` keeps out.

        The owner can still write, or a crash would leave a partial file that cannot be resumed.
        """
        mode, has_group = self.mode | PRIVATE, set_group(fd, self.group)
        if self.sent_mode is not None:
            note_sent_mode(fd, self.sent_mode, self.mode)
        for folder in way:
            if not folder.st_mode & stat.S_IXOTH:
                mode &= ~stat.S_IRWXO if has_group and folder.st_gid == self.group else stat.S_IRWXU
            if not folder.st_mode & stat.S_IXGRP:
                mode &= stat.S_IRWXU
        _write_acl(fd, self.acl and _with_mode(self.acl, mode))
        set_mode(fd, mode)
        return mode


def file_mode_in(folder: int, mode: int, umask: int | None) -> int:
    """The permissions of a file that is stored in this folder. Without a `umask`, it is being restored."""
    return _file_mode(mode, _read_attribute(folder, _DEFAULT_ACL), umask)


def _file_mode(mode: int, default_acl: bytes | None, umask: int | None) -> int:
    return mode & _allowed(default_acl, umask or 0) | (stat.S_IRUSR if umask is None else PRIVATE)


def note_sent_mode(fd: int, sent: int, kept: int) -> None:
    """Keep the sender's permissions for `get`, where the receiver has given others."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            if sent & 0o777 == kept & 0o777:
                os.removexattr(fd, _SENT_MODE)
            else:
                os.setxattr(fd, _SENT_MODE, b"%03o %03o" % (sent & 0o777, kept & 0o777))


def sent_mode(fd: int, status: os.stat_result) -> int:
    """The permissions that it was sent with, unless it has been given others since."""
    note = re.fullmatch(
        rb"([0-7]{3}) %03o" % (status.st_mode & 0o777), _read_attribute(fd, _SENT_MODE) or b""
    )
    return int(note[1], 8) if note else status.st_mode & 0o777


def allowed_in(folder: int, umask: int) -> int:
    """The permissions that something new in this folder can have."""
    return _allowed(_read_attribute(folder, _DEFAULT_ACL), umask)


def group_passed_on(folder: os.stat_result) -> int:
    return folder.st_gid if folder.st_mode & stat.S_ISGID else os.getegid()


def set_group(fd: int, group: int) -> bool:
    """Return whether the file has the group. Only a member may give it."""
    try:
        if os.fstat(fd).st_gid != group:
            os.fchown(fd, -1, group)
    except OSError:
        return False
    return True


def set_mode(fd: int, mode: int) -> None:
    # FAT and some shares have no permissions.
    with contextlib.suppress(OSError):
        os.fchmod(fd, mode)


def _read_attribute(fd: int, kind: str) -> bytes | None:
    try:
        return os.getxattr(fd, kind) if sys.platform == "linux" else None
    except OSError:
        return None


def _write_acl(fd: int, acl: bytes | None) -> None:
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            if acl is None:
                os.removexattr(fd, _ACL)
            else:
                os.setxattr(fd, _ACL, acl)


def _allowed(default_acl: bytes | None, umask: int) -> int:
    """A default ACL takes the place of the umask."""
    if default_acl is None:
        return 0o777 & ~umask
    shifts = _mode_shifts(default_acl)
    return sum(permissions << shifts[tag] for tag, permissions, _ in _entries(default_acl) if tag in shifts)


def _with_mode(acl: bytes, mode: int) -> bytes:
    """Setting an ACL sets the mode too, which must not be wider even for a moment."""
    shifts = _mode_shifts(acl)
    return acl[:_ACL_HEADER] + b"".join(
        _ACL_ENTRY.pack(tag, mode >> shifts[tag] & 0o7 if tag in shifts else permissions, who)
        for tag, permissions, who in _entries(acl)
    )


def _mode_shifts(acl: bytes) -> dict[int, int]:
    """The three entries that a mode mirrors, and where it has their bits."""
    has_mask = any(tag == _MASK for tag, _, _ in _entries(acl))
    return {_OWNER: 6, _MASK if has_mask else _GROUP: 3, _OTHERS: 0}


def _entries(acl: bytes) -> list[tuple[int, int, int]]:
    return list(_ACL_ENTRY.iter_unpack(acl[_ACL_HEADER:]))
