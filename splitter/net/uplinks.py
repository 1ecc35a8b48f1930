"""Finding this machine's uplinks: the devices that have a way out of their own.

The kernel is asked over netlink, which needs no privilege, no other program and no packet. /proc would show
only the main routing table, and a second uplink's route often lives in another.
"""

import os
import re
import socket
import struct
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from splitter.common.errors import UsageError, describe

# A tunnel's packets leave by one of the real uplinks, so it adds no capacity.
TUNNEL_KINDS = re.compile(
    r"tun|wireguard|amneziawg|ovpn.*|xfrm|vti6?|ipip|sit|ip6tnl|(ip6)?gre.*|vxlan|geneve"
)
# These are recognised by name, because a bridge that holds the host's own network card is an uplink.
CONTAINER_BRIDGES = re.compile(r"(docker|podman|virbr|lxcbr|lxdbr|incusbr|cni)\d+|br-[0-9a-f]{12}|cni-.+")

# From the kernel's netlink.h, rtnetlink.h, if_link.h and if.h.
_HEADER = struct.Struct("=IHHII")
_ATTRIBUTE = struct.Struct("=HH")
_IFINFOMSG = struct.Struct("=4xiI4x")
_IFADDRMSG = struct.Struct("=B2xBI")
_RTMSG = struct.Struct("=BB5xB4x")
_RTNEXTHOP = struct.Struct("=H2xi")
_RTM_GETLINK, _RTM_GETADDR, _RTM_GETROUTE = 18, 22, 26
_DUMP_REQUEST = 0x301
_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_IFLA_IFNAME, _IFLA_LINKINFO, _IFLA_INFO_KIND = 3, 18, 1
_RTA_OIF, _RTA_PRIORITY, _RTA_MULTIPATH = 4, 6, 9
_ATTRIBUTE_TYPE = 0x3FFF
_RTN_UNICAST = 1
_RT_SCOPE_LINK = 253
_IFF_UP, _IFF_LOOPBACK, _IFF_LOWER_UP = 0x1, 0x8, 0x10000
_LARGEST_REPLY = 1 << 16
_IP_VERSIONS: dict[int, int] = {socket.AF_INET: 4, socket.AF_INET6: 6}


@dataclass(frozen=True)
class Candidate:
    """A network device."""

    name: str
    ip_versions: tuple[int, ...]
    """The IP versions in which it has both an address and a default route."""
    left_out: str | None
    """Why it is no uplink, or None if it is one."""


def find_uplinks() -> list[str]:
    """The uplinks' device names, in the order of their routes' metrics. Cheap enough to poll."""
    return [each.name for each in survey_devices() if each.left_out is None]


def survey_devices() -> list[Candidate]:
    """Every device but loopback. Raises UsageError where the system does not tell."""
    if sys.platform != "linux":
        raise UsageError("finding the uplinks needs Linux: name each with --via ADDRESS")
    try:
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE) as kernel:
            devices = list(_dump(kernel, _RTM_GETLINK, _IFINFOMSG))
            addressed, metrics = _addressed(kernel), _default_routes(kernel)
    except OSError as error:
        raise UsageError(
            f"cannot list the network devices ({describe(error)}): name each with --via"
        ) from None
    ranked = []
    for (index, flags), attributes in devices:
        if flags & _IFF_LOOPBACK:
            continue
        name = _text(attributes[_IFLA_IFNAME])
        kind = _text(_attributes(attributes.get(_IFLA_LINKINFO, b"")).get(_IFLA_INFO_KIND, b""))
        versions = tuple(sorted(addressed[index] & metrics[index].keys()))
        left_out = _never_an_uplink(name, kind) or _no_way_out(flags, bool(addressed[index]), bool(versions))
        rank = min(metrics[index].items(), default=(0, 0))
        ranked.append((rank, index, Candidate(name, versions, left_out)))
    return [candidate for *_, candidate in sorted(ranked)]


def _never_an_uplink(name: str, kind: str) -> str | None:
    if TUNNEL_KINDS.fullmatch(kind):
        return "it is a VPN or a tunnel"
    if CONTAINER_BRIDGES.fullmatch(name):
        return "it is a bridge for containers or virtual machines"
    # A VPN's kill switch points a default route at a dummy device.
    return "it is a dummy device" if kind == "dummy" else None


def _no_way_out(flags: int, addressed: bool, routed: bool) -> str | None:
    if not flags & _IFF_UP:
        return "it is down"
    if not flags & _IFF_LOWER_UP:
        return "it has no carrier"
    if not addressed:
        return "it has no address"
    return None if routed else "it has no default route"


def _addressed(kernel: socket.socket) -> defaultdict[int, set[int]]:
    """For each device's index, the IP versions in which it has more than a link-local address."""
    found: defaultdict[int, set[int]] = defaultdict(set)
    for (family, scope, index), _ in _dump(kernel, _RTM_GETADDR, _IFADDRMSG):
        if family in _IP_VERSIONS and scope < _RT_SCOPE_LINK:
            found[index].add(_IP_VERSIONS[family])
    return found


def _default_routes(kernel: socket.socket) -> defaultdict[int, dict[int, int]]:
    """For each device's index and IP version, the best metric of its default routes in any table."""
    found: defaultdict[int, dict[int, int]] = defaultdict(dict)
    for (family, prefix_length, kind), attributes in _dump(kernel, _RTM_GETROUTE, _RTMSG):
        if family in _IP_VERSIONS and prefix_length == 0 and kind == _RTN_UNICAST:
            version, metric = _IP_VERSIONS[family], _number(attributes.get(_RTA_PRIORITY, b""))
            hops = [index for (_, index), _ in _records(attributes.get(_RTA_MULTIPATH, b""), _RTNEXTHOP)]
            for index in hops or [_number(attributes.get(_RTA_OIF, b""))]:
                found[index][version] = min(metric, found[index].get(version, metric))
    return found


def _dump(
    kernel: socket.socket, request: int, layout: struct.Struct
) -> Iterator[tuple[tuple[int, ...], dict[int, bytes]]]:
    """The fixed fields and the attributes of each of the kernel's answers."""
    kernel.send(_HEADER.pack(_HEADER.size + layout.size, request, _DUMP_REQUEST, 0, 0) + bytes(layout.size))
    while True:
        for (_, kind, *_), body in _records(kernel.recv(_LARGEST_REPLY), _HEADER):
            if kind == _NLMSG_DONE:
                return
            if kind == _NLMSG_ERROR:
                code = -int.from_bytes(body[:4], sys.byteorder, signed=True)
                raise OSError(code, os.strerror(code))
            yield layout.unpack_from(body), _attributes(body[layout.size :])


def _records(data: bytes, header: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Netlink's one framing: a header that starts with the length, a body, and padding to four bytes."""
    start = 0
    while start + header.size <= len(data):
        fields = header.unpack_from(data, start)
        yield fields, data[start + header.size : start + fields[0]]
        start += max(fields[0] + 3 & ~3, header.size)


def _attributes(data: bytes) -> dict[int, bytes]:
    return {kind & _ATTRIBUTE_TYPE: body for (_, kind), body in _records(data, _ATTRIBUTE)}


def _text(data: bytes) -> str:
    return os.fsdecode(data.partition(b"\0")[0])


def _number(data: bytes) -> int:
    return int.from_bytes(data, sys.byteorder)
