"""Many names in one message, so that a large tree costs neither a message nor a round trip for each file."""

import struct
import zlib
from collections.abc import Iterable
from enum import IntEnum

from splitter.wire.frames import WireError

MOST_ENTRIES = 512
# Unpacked. It keeps a packed listing well below the largest frame.
LARGEST_LISTING = 256 << 10
_ENTRY = struct.Struct("!QqH")
ENTRY_OVERHEAD = _ENTRY.size

ListingEntry = tuple[bytes, int, int]
"""A name, a number (a file's size or a folder's permissions), and a modification time in nanoseconds."""


class Presence(IntEnum):
    UNKNOWN = 0
    """The name is free, or the far end cannot tell."""
    SAME_SIZE_AND_TIME = 1
    TAKEN = 2


def clamp_time(nanoseconds: int) -> int:
    return min(max(nanoseconds, -(2**63)), 2**63 - 1)


def pack_listing(entries: Iterable[ListingEntry]) -> bytes:
    pack = _ENTRY.pack
    return zlib.compress(
        b"".join([pack(number, time, len(name)) + name for name, number, time in entries]), 1
    )


def unpack_listing(packed: bytes) -> list[ListingEntry]:
    inflater, entries, position = zlib.decompressobj(), [], 0
    try:
        data = inflater.decompress(packed, LARGEST_LISTING + 1)
        while position < len(data) and len(entries) < MOST_ENTRIES:
            number, time, length = _ENTRY.unpack_from(data, position)
            position += ENTRY_OVERHEAD + length
            entries.append((data[position - length : position], number, time))
    except (zlib.error, struct.error):
        raise WireError("a listing is damaged") from None
    if position != len(data) or position > LARGEST_LISTING or not inflater.eof:
        raise WireError("a listing is cut short or over its limit")
    return entries
