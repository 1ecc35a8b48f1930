"""Many names in one message, so that a large tree costs neither a message nor a round trip for each file."""

import struct
import zlib
from collections.abc import Iterable, Iterator
from enum import IntEnum

from splitter.wire.frames import WireError

MOST_ENTRIES = 512
# The most bytes in a listing before compression. It keeps a packed one well below the largest frame.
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


def pack_listings(entries: Iterable[ListingEntry]) -> Iterator[tuple[int, bytes]]:
    """As few listings as the limits allow, each with the number of entries in it."""
    packed: list[bytes] = []
    size = 0
    for name, number, time in entries:
        if len(packed) == MOST_ENTRIES or size + ENTRY_OVERHEAD + len(name) > LARGEST_LISTING:
            yield len(packed), zlib.compress(b"".join(packed), 1)
            packed, size = [], 0
        packed.append(_ENTRY.pack(number, time, len(name)) + name)
        size += ENTRY_OVERHEAD + len(name)
    if packed:
        yield len(packed), zlib.compress(b"".join(packed), 1)


def unpack_listing(packed: bytes) -> list[ListingEntry]:
    inflater, position = zlib.decompressobj(), 0
    entries: list[ListingEntry] = []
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
