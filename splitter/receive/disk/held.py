"""The record beside a partial file of the ranges that it holds. docs/formats.md gives the layout.

It has two slots. The live one is written as data arrives and never synced: it is true for as long as the
page cache is, so it serves after a killed process, and carries the boot's id. The synced one is written only
after the data is on disk, and serves after a power cut.
"""

import functools
import os
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path

from splitter.common.ranges import Ranges
from splitter.receive.rejection import Rejection
from splitter.wire.frames import Status, pack_ranges, unpack_ranges

FORMAT = 1
_MAGIC = b"SPLH"
_SLOT = 4096
_SYNCED, _LIVE = 0, _SLOT
_HEADER = struct.Struct("!4sH16sH")
_CHECKSUM = struct.Struct("!I")
# The lineage ends the live slot, where no ranges reach and earlier releases do not look.
_LINEAGE_SIZE = 32
_LINEAGE = _LIVE + _SLOT - _LINEAGE_SIZE


@functools.cache
def boot_id() -> bytes:
    try:
        return bytes.fromhex(Path("/proc/sys/kernel/random/boot_id").read_text().replace("-", ""))
    except (OSError, ValueError):
        return os.urandom(16)


def read_held(fd: int) -> Ranges:
    held = Ranges()
    for position in (_SYNCED, _LIVE):
        slot = os.pread(fd, _SLOT, position).ljust(_SLOT, b"\0")
        magic, version, boot, length = _HEADER.unpack_from(slot)
        if magic == _MAGIC and version > FORMAT:
            raise Rejection("its partial file was written by a newer splitter", Status.TRY_LATER)
        end = _HEADER.size + length
        intact = magic == _MAGIC and slot[end : end + _CHECKSUM.size] == _CHECKSUM.pack(
            zlib.crc32(slot[:end])
        )
        if intact and (position == _SYNCED or boot == boot_id()):
            for start, stop in unpack_ranges(slot[_HEADER.size : end]):
                held.add(start, stop)
    return held


def read_lineage(fd: int) -> bytes:
    return os.pread(fd, _LINEAGE_SIZE, _LINEAGE)


def write_lineage(fd: int, lineage: bytes) -> None:
    os.pwrite(fd, lineage, _LINEAGE)


def write_held(fd: int, ranges: Iterable[tuple[int, int]], *, synced: bool) -> None:
    packed = pack_ranges(ranges)
    slot = _HEADER.pack(_MAGIC, FORMAT, boot_id(), len(packed)) + packed
    os.pwrite(fd, slot + _CHECKSUM.pack(zlib.crc32(slot)), _SYNCED if synced else _LIVE)
