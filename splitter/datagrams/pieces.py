"""Datagrams to and from the bodies of packets. Small ones share a packet, and a large one is cut up."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from splitter.wire.frames import WireError

# The flow, the number, the datagram's size, and this piece's offset and length.
PIECE = struct.Struct("!IIHHH")
LARGEST_PAYLOAD = 0xFFFF
NUMBER_SPACE = 1 << 31
MOST_INCOMPLETE = 16


class Datagram(NamedTuple):
    flow: int
    number: int
    """Modulo NUMBER_SPACE."""
    in_order: bool
    """It is to wait for those before it."""
    payload: bytes


def pack(datagrams: Iterable[Datagram], room: int) -> Iterator[bytes]:
    """Bodies of up to `room` bytes. A datagram that fits one is never cut, so that one loss costs only it."""
    body = b""
    for flow, number, in_order, payload in datagrams:
        number, size, offset = number | NUMBER_SPACE * in_order, len(payload), 0
        left = room - len(body) - PIECE.size
        if left <= 0 or left < size <= room - PIECE.size:
            yield body
            body = b""
        while True:
            part = payload[offset : offset + room - len(body) - PIECE.size]
            body += PIECE.pack(flow, number, size, offset, len(part)) + part
            if (offset := offset + len(part)) == size:
                break
            yield body
            body = b""
    if body:
        yield body


@dataclass(slots=True)
class _Incomplete:
    payload: bytearray
    missing: int


class Reassembly:
    """For one link, since all pieces of a datagram take the same one."""

    def __init__(self) -> None:
        self._incomplete: dict[tuple[int, int, int], _Incomplete] = {}

    def add(self, body: bytes) -> Iterator[Datagram]:
        """The datagrams that this body completes."""
        end = 0
        while end < len(body):
            if (start := end + PIECE.size) > len(body):
                raise WireError("a datagram's header is cut off")
            flow, number, size, offset, length = PIECE.unpack_from(body, end)
            if (end := start + length) > len(body) or offset + length > size:
                raise WireError("a piece of a datagram has a wrong length")
            part = body[start:end]
            if (
                whole := part if length == size else self._join((flow, number, size), offset, part)
            ) is not None:
                yield Datagram(flow, number % NUMBER_SPACE, number >= NUMBER_SPACE, whole)

    def _join(self, key: tuple[int, int, int], offset: int, part: bytes) -> bytes | None:
        if (kept := self._incomplete.get(key)) is None:
            if len(self._incomplete) >= MOST_INCOMPLETE:
                del self._incomplete[next(iter(self._incomplete))]
            kept = self._incomplete[key] = _Incomplete(bytearray(key[2]), key[2])
        kept.payload[offset : offset + len(part)] = part
        kept.missing -= len(part)
        return None if kept.missing > 0 else bytes(self._incomplete.pop(key).payload)
