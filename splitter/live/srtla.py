"""SRTLA's own packets, which travel among SRT's. Each starts with one of these two-byte types."""

import struct
from collections.abc import Sequence

KEEPALIVE = b"\x90\x00"
LINK_ACK = b"\x91\x00"
NEW_GROUP = b"\x92\x00"
"""REG1."""
GROUP = b"\x92\x01"
"""REG2: from a receiver, the group's ID; from a sender, a link's request to join it."""
JOINED = b"\x92\x02"
"""REG3."""
ERROR = b"\x92\x10"
UNKNOWN_GROUP = b"\x92\x11"
REFUSED = b"\x92\x12"

ID_BYTES = 256
SENDERS_HALF = ID_BYTES // 2
ACK_EVERY = 10
# Some carriers drop UDP payloads that are smaller.
SMALLEST_PACKET = 32

_LINK_ACK = struct.Struct(f"!2s2x{ACK_EVERY}I")


def padded(packet: bytes) -> bytes:
    """Only for SRTLA's own packets. SRT would read the zeros in some of its as sequence numbers."""
    return packet.ljust(SMALLEST_PACKET, b"\0")


def group_id(packet: bytes) -> bytes | None:
    """The ID in a NEW_GROUP or GROUP packet, unless its size is wrong."""
    return packet[2:] if len(packet) == 2 + ID_BYTES else None


def link_ack(sequences: Sequence[int]) -> bytes:
    return _LINK_ACK.pack(LINK_ACK, *sequences)


def acknowledged(packet: bytes) -> tuple[int, ...]:
    """The sequence numbers in a LINK_ACK packet; none if its size is wrong."""
    return _LINK_ACK.unpack(packet)[1:] if len(packet) == _LINK_ACK.size else ()
