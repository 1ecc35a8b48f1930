"""The kernel's devices, addresses and routes. Every failure is an OSError.

Netlink needs no privilege, no other program and no packet. /proc would show only the main routing table, and
a second uplink's route often lives in another.
"""

import errno
import os
import socket
import struct
import sys
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_interface
from typing import NamedTuple

# From the kernel's netlink.h, rtnetlink.h, if_link.h and if.h.
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_IFINFOMSG = struct.Struct("=4xiI4x")
_IFADDRMSG = struct.Struct("=BBxBI")
_RTMSG = struct.Struct("=BB5xBI")
_RTNEXTHOP = struct.Struct("=H2xi")
_RTM_GETLINK, _RTM_GETADDR, _RTM_GETROUTE = 18, 22, 26
_REQUEST, _DUMP_REQUEST = 0x1, 0x301
_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_IFLA_IFNAME, _IFLA_LINKINFO, _IFLA_INFO_KIND = 3, 18, 1
_IFLA_ADDRESS, _IFLA_PERM_ADDRESS = 1, 54
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
_RTA_DST, _RTA_OIF, _RTA_PRIORITY, _RTA_MULTIPATH = 1, 4, 6, 9
_RTM_F_FIB_MATCH = 0x2000
_ATTRIBUTE_TYPE = 0x3FFF
_RTN_UNICAST = 1
_RT_SCOPE_LINK = 253
_IFF_UP, _IFF_LOOPBACK, _IFF_LOWER_UP = 0x1, 0x8, 0x10000
_LARGEST_REPLY = 1 << 16
_IP_VERSIONS: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 6}

_Answer = tuple[tuple[int, ...], dict[int, bytes]]


class Device(NamedTuple):
    number: int
    name: str
    kind: str
    """Empty for real hardware."""
    up: bool
    carrier: bool
    mac: str
    """The permanent address if it has one, else the present one, else empty."""


class Route(NamedTuple):
    device: int
    version: int
    destination: bytes
    prefix_length: int
    metric: int


def devices() -> list[Device]:
    """All but loopback."""
    return [
        Device(
            number,
            _text(attributes[_IFLA_IFNAME]),
            _text(_attributes(attributes.get(_IFLA_LINKINFO, b"")).get(_IFLA_INFO_KIND, b"")),
            bool(flags & _IFF_UP),
            bool(flags & _IFF_LOWER_UP),
            _mac(attributes.get(_IFLA_PERM_ADDRESS) or attributes.get(_IFLA_ADDRESS, b"")),
        )
        for (number, flags), attributes in _ask(_RTM_GETLINK, _IFINFOMSG)
        if not flags & _IFF_LOOPBACK
    ]


def addresses() -> list[tuple[int, IPv4Interface | IPv6Interface]]:
    """Those that are more than link-local, each with its device's number."""
    return [
        (number, ip_interface((attributes.get(_IFA_LOCAL) or attributes[_IFA_ADDRESS], prefix_length)))
        for (family, prefix_length, scope, number), attributes in _ask(_RTM_GETADDR, _IFADDRMSG)
        if family in _IP_VERSIONS and scope < _RT_SCOPE_LINK
    ]


def routes() -> list[Route]:
    """Those of every table, once for each of their devices."""
    return [route for answer in _ask(_RTM_GETROUTE, _RTMSG) for route in _routes(answer)]


def route_to(target: IPv4Address | IPv6Address) -> Route | None:
    """The one that a socket takes if it is bound to nothing."""
    family = socket.AF_INET if target.version == 4 else socket.AF_INET6
    question = _RTMSG.pack(family, target.max_prefixlen, 0, _RTM_F_FIB_MATCH)
    question += _ATTRIBUTE.pack(_ATTRIBUTE.size + len(target.packed), _RTA_DST) + target.packed
    try:
        (answer,) = _ask(_RTM_GETROUTE, _RTMSG, question)
    except OSError:
        return None
    return next(_routes(answer), None)


def _routes(answer: _Answer) -> Iterator[Route]:
    (family, prefix_length, kind, _), attributes = answer
    if family in _IP_VERSIONS and kind == _RTN_UNICAST:
        destination, metric = attributes.get(_RTA_DST, b""), _number(attributes.get(_RTA_PRIORITY, b""))
        hops = [number for (_, number), _ in _records(attributes.get(_RTA_MULTIPATH, b""), _RTNEXTHOP)]
        for number in hops or [_number(attributes.get(_RTA_OIF, b""))]:
            yield Route(number, _IP_VERSIONS[family], destination, prefix_length, metric)


def _ask(request: int, layout: struct.Struct, question: bytes = b"") -> Iterator[_Answer]:
    """The fixed fields and the attributes of the answer to a question, or else of all that there is."""
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, "netlink needs Linux")
    flags, sent = (_REQUEST, question) if question else (_DUMP_REQUEST, bytes(layout.size))
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
        kernel.send(_HEADER.pack(_HEADER.size + len(sent), request, flags, 0, 0) + sent)
        while True:
            for (_, kind, *_), body in _records(kernel.recv(_LARGEST_REPLY), _HEADER):
                if kind == _NLMSG_DONE:
                    return
                if kind == _NLMSG_ERROR:
                    code = -int.from_bytes(body[:4], sys.byteorder, signed=True)
                    raise OSError(code, os.strerror(code))
                yield layout.unpack_from(body), _attributes(body[layout.size :])
                if question:
                    return


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Netlink's one framing: a header that starts with the length, a body, and padding to four bytes."""
    start = 0
    while start + header.size <= len(data):
        fields = header.unpack_from(data, start)
        yield fields, data[start + header.size : start + fields[0]]
        start += max(fields[0] + 3 & ~3, header.size)


def _attributes(data: bytes) -> dict[int, bytes]:
    return {kind & _ATTRIBUTE_TYPE: body for (_, kind), body in _records(data, _ATTRIBUTE)}


def _mac(data: bytes) -> str:
    return data.hex(":") if any(data) else ""


def _text(data: bytes) -> str:
    return os.fsdecode(data.partition(b"\0")[0])


def _number(data: bytes) -> int:
    return int.from_bytes(data, sys.byteorder)
