"""The messages of SOCKS5 (RFC 1928 and 1929) and SOCKS4a. No I/O.

A parser takes all that has arrived. It returns the message and its length, or raises Incomplete or Malformed.
"""

import ipaddress
from enum import IntEnum
from typing import NamedTuple

from splitter.common.address import is_address, is_host
from splitter.tunnel.targets import LONGEST_HOST, Target
from splitter.wire.frames import Refused

NO_LOGIN, PASSWORD, NO_METHOD = 0, 2, 255
CONNECT, ASSOCIATE = 1, 3
GRANTED_4, REJECTED_4 = b"\0\x5a" + bytes(6), b"\0\x5b" + bytes(6)
_IPV4, _NAME, _IPV6 = 1, 3, 4


class Reply(IntEnum):
    SUCCEEDED = 0
    FAILED = 1
    NOT_ALLOWED = 2
    NO_NETWORK = 3
    NO_HOST = 4
    PORT_CLOSED = 5
    TIMED_OUT = 6
    UNKNOWN_COMMAND = 7
    UNKNOWN_ADDRESS_TYPE = 8

    @classmethod
    def to(cls, cause: Refused) -> "Reply":
        return cls.__members__.get(cause.name, cls.FAILED)


class Incomplete(Exception):
    pass


class Malformed(Exception):
    def __init__(self, reply: Reply = Reply.FAILED) -> None:
        self.reply = reply


class Request(NamedTuple):
    command: int
    target: Target


class _Cursor:
    def __init__(self, data: bytes) -> None:
        self._data, self.at = data, 0

    def take(self, count: int) -> bytes:
        if (end := self.at + count) > len(self._data):
            raise Incomplete
        taken, self.at = self._data[self.at : end], end
        return taken

    def number(self, size: int = 1) -> int:
        return int.from_bytes(self.take(size))

    def expect(self, value: int) -> None:
        if self.number() != value:
            raise Malformed

    def until_nul(self) -> bytes:
        if (end := self._data.find(0, self.at, self.at + LONGEST_HOST + 1)) < 0:
            raise Malformed if len(self._data) > self.at + LONGEST_HOST else Incomplete
        return self.take(end - self.at + 1)[:-1]

    def address(self) -> tuple[bytes | str, int]:
        """A name stays bytes, since it is yet to be checked."""
        kind = self.number()
        if kind not in (_IPV4, _IPV6, _NAME):
            raise Malformed(Reply.UNKNOWN_ADDRESS_TYPE)
        if kind == _NAME:
            return self.take(self.number()), self.number(2)
        return str(ipaddress.ip_address(self.take(4 if kind == _IPV4 else 16))), self.number(2)


def checked_host(host: bytes | str) -> str:
    if isinstance(host, str):
        return host
    name = host.decode(errors="replace").lower().removeprefix("[").removesuffix("]")
    if not is_host(name) or "%" in name or len(name.encode()) > LONGEST_HOST:
        raise Malformed(Reply.NO_HOST)
    return name


def parse_methods(data: bytes) -> tuple[bytes, int]:
    (cursor := _Cursor(data)).expect(5)
    return cursor.take(cursor.number()), cursor.at


def parse_login(data: bytes) -> tuple[tuple[bytes, bytes], int]:
    (cursor := _Cursor(data)).expect(1)
    return (cursor.take(cursor.number()), cursor.take(cursor.number())), cursor.at


def parse_request(data: bytes) -> tuple[Request, int]:
    (cursor := _Cursor(data)).expect(5)
    command, _reserved = cursor.take(2)
    host, port = cursor.address()
    if command not in (CONNECT, ASSOCIATE):
        raise Malformed(Reply.UNKNOWN_COMMAND)
    # Clients put anything in an ASSOCIATE's address, and it is not used.
    return Request(command, (checked_host(host), port) if command == CONNECT else ("", 0)), cursor.at


def parse_request_4(data: bytes) -> tuple[Target, int]:
    (cursor := _Cursor(data)).expect(4)
    command, port, ip, _user = cursor.number(), cursor.number(2), cursor.take(4), cursor.until_nul()
    by_name = ip[:3] == bytes(3) and ip[3]
    host = checked_host(cursor.until_nul()) if by_name else str(ipaddress.ip_address(ip))
    if command != CONNECT:
        raise Malformed
    return (host, port), cursor.at


def parse_datagram(packet: bytes) -> tuple[Target, bytes] | None:
    """None for a malformed one, and for a fragment, which hardly any client sends."""
    try:
        if (cursor := _Cursor(packet)).take(3)[2]:
            return None
        host, port = cursor.address()
        return (checked_host(host), port), packet[cursor.at :]
    except (Incomplete, Malformed):
        return None


def reply(code: Reply, bound: Target = ("0.0.0.0", 0)) -> bytes:
    return bytes([5, code, 0]) + _pack_address(bound)


def datagram(source: Target, payload: bytes) -> bytes | None:
    return bytes(3) + _pack_address(source) + payload if is_address(source[0]) else None


def _pack_address(place: Target) -> bytes:
    ip = ipaddress.ip_address(place[0])
    return bytes([_IPV4 if ip.version == 4 else _IPV6]) + ip.packed + place[1].to_bytes(2)
