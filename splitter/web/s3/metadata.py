"""A file's kind, permissions and time as an object's metadata, in the way of rclone and s3fs."""

import re
import stat
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from splitter.web.message import Reply
from splitter.wire.listings import clamp_time

MODE = "x-amz-meta-mode"
MODIFIED = "x-amz-meta-mtime"
FOLDER_MODES = "x-amz-meta-splitter-folder-modes"
ESCAPED = "x-amz-meta-splitter-escaped"
# An empty object that stands for its folder. Some servers would turn a key that ends with `/` into a file.
FOLDER_MARKER = ".splitter-marker-folder"
# S3 allows 2 kB of metadata.
MOST_FOLDERS = 64


class Metadata(NamedTuple):
    mode: int | None
    """As in `st_mode`."""
    modified_ns: int | None
    folder_modes: Sequence[int] = ()
    """The permissions of the innermost folders in its key."""
    escaped: bool = False
    """Its name is not UTF-8, and went through `escape`."""

    def headers(self) -> list[tuple[str, str]]:
        values = {
            MODE: "" if self.mode is None else f"{stat.S_IFMT(self.mode) | self.mode & 0o777:o}",
            MODIFIED: "" if self.modified_ns is None else f"{Decimal(self.modified_ns).scaleb(-9):f}",
            FOLDER_MODES: ",".join(f"{mode:o}" for mode in self.folder_modes[-MOST_FOLDERS:]),
            ESCAPED: "1" * self.escaped,
        }
        return [(name, value) for name, value in values.items() if value]

    @classmethod
    def of(cls, reply: Reply, *, is_marker: bool) -> "Metadata":
        """What cannot be read is left out."""
        seconds = re.fullmatch(r"-?\d{1,10}(\.\d{1,18})?", reply.headers.get(MODIFIED, ""))
        folders = re.fullmatch(r"[0-7]{1,3}(,[0-7]{1,3})*", reply.headers.get(FOLDER_MODES, ""))
        return cls(
            _mode(
                reply.headers.get(MODE, ""), (stat.S_IFDIR,) if is_marker else (stat.S_IFREG, stat.S_IFLNK)
            ),
            clamp_time(int(Decimal(seconds[0]).scaleb(9))) if seconds else None,
            [int(mode, 8) for mode in folders[0].split(",")] if folders else (),
            reply.headers.get(ESCAPED) == "1",
        )


def escape(name: str) -> str:
    """A key must be UTF-8, so each byte that is not becomes ‛ and two hex digits. Other names stay."""
    if not re.search("[\udc80-\udcff]", name):
        return name
    return re.sub("[\udc80-\udcff]", lambda byte: f"‛{ord(byte[0]) & 0xFF:X}", name.replace("‛", "‛‛"))


def is_ambiguous(key: str) -> bool:
    """Whether it fits an escaped name as well as a literal one. Only the metadata tells which it holds."""
    return bool(re.search("‛[89A-F][0-9A-F]", key))


def unescape(name: str) -> str:
    return re.sub(
        "‛‛|‛([89A-F][0-9A-F])", lambda code: chr(0xDC00 + int(code[1], 16)) if code[1] else "‛", name
    )


def _mode(text: str, kinds: Sequence[int]) -> int | None:
    """rclone writes it in octal and s3fs in decimal. Only one reading gives a kind that it can be."""
    for base in (8, 10):
        with suppress(ValueError):
            if (mode := int(text, base)) & ~0o7777 in kinds:
                return mode
    return None
