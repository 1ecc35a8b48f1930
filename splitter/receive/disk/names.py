"""Which names a sender may use, and those that the receiver keeps for itself."""

import re

from splitter.common.files import RENAME_LOCK
from splitter.common.names import LONGEST_NAME, LONGEST_PART
from splitter.receive.rejection import Rejection

TEMPORARY = re.compile(rb"\.splitter-(?P<key>[0-9a-f]{32})\.(part|held|copy)")
DATE = re.compile(rb"\.\d{8}T\d{6}Z(-\d+)?")
"""What `dated_name` adds to a name."""
_NOT_PLAIN = frozenset((b"", b".", b".."))


def split_name(name: bytes) -> list[bytes]:
    parts = name.split(b"/")
    if len(name) > LONGEST_PART and (len(name) > LONGEST_NAME or max(map(len, parts)) > LONGEST_PART):
        raise Rejection(f"the name is over the limit of {LONGEST_NAME} bytes, or {LONGEST_PART} for one part")
    if b"\0" in name or not _NOT_PLAIN.isdisjoint(parts):
        raise Rejection("the name is not a plain relative path")
    # On a disk that ignores case, capitals would reach a partial file too.
    if TEMPORARY.fullmatch(parts[0].lower()) or RENAME_LOCK in parts:
        raise Rejection("the name is one that the receiver keeps for its partial files")
    return parts


def temporary_name(key: str, suffix: str) -> bytes:
    return f".splitter-{key}.{suffix}".encode()
