"""The little that must be read of SRT's packets. Their payload, encrypted or not, is never looked at."""

import struct

HEADER = 16
LARGEST_PACKET = 1500
SEQUENCE_SPACE = 1 << 31
LONGEST_LATENCY = 65.535
# One data packet may end both a row and a column.
MOST_FEC_PACKETS = 2
HANDSHAKE = b"\x80\x00"
ACK = b"\x80\x02"
SHUTDOWN = b"\x80\x05"

_RETRANSMITTED = 0x04
_MESSAGE_NUMBER = (1 << 26) - 1
_HANDSHAKE_KIND = slice(36, 40)
_CONCLUSION = b"\xff\xff\xff\xff"
_EXTENSIONS = 64
_RESPONSE = 2
# The extension's type, and after its length, version and flags, the two directions' latencies.
_LATENCIES = struct.Struct("!H10xHH")


def is_data(packet: bytes) -> bool:
    return len(packet) >= HEADER and packet[0] < 0x80


def is_control(packet: bytes) -> bool:
    return len(packet) >= HEADER and packet[0] in (0x80, 0xFF)


def sequence(data: bytes) -> int:
    return int.from_bytes(data[:4])


def is_fec(data: bytes) -> bool:
    """A packet filter's own packet has no message number, and repeats the last sequence number."""
    return not int.from_bytes(data[4:8]) & _MESSAGE_NUMBER


def is_retransmitted(data: bytes) -> bool:
    return bool(data[4] & _RETRANSMITTED)


def as_retransmitted(data: bytes) -> bytes:
    """SRT leaves this flag out of what it encrypts and signs."""
    return data[:4] + bytes([data[4] | _RETRANSMITTED]) + data[5:]


def connection(data: bytes) -> bytes:
    """The destination's socket ID. Each connection numbers its packets afresh."""
    return data[12:16]


def distance(start: int, end: int) -> int:
    """How far sequence number `end` is ahead of `start`, the shorter way round."""
    return (end - start + SEQUENCE_SPACE // 2) % SEQUENCE_SPACE - SEQUENCE_SPACE // 2


def agreed_latency(packet: bytes) -> float | None:
    """In seconds, if this is the listener's last handshake."""
    if packet[:2] != HANDSHAKE or packet[_HANDSHAKE_KIND] != _CONCLUSION:
        return None
    if len(packet) < _EXTENSIONS + _LATENCIES.size:
        return None
    extension, listeners, _ = _LATENCIES.unpack_from(packet, _EXTENSIONS)
    return listeners / 1000 if extension == _RESPONSE and listeners else None
