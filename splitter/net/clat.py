"""464XLAT (RFC 6877): an uplink that has only IPv6 gets its IPv4 from a translator on this machine.

clatd gives the translator a device of its own. That device has an address from 192.0.0.0/29 and an IPv4
default route, and one IPv6 address from the uplink's /64 is routed into it. NetworkManager translates on the
uplink's own device, which then looks like any other.
"""

import socket
from collections.abc import Sequence
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, ip_address

from splitter.net import netlink

# RFC 7335 sets these aside for IPv4 that travels as IPv6.
TRANSLATED = IPv4Network("192.0.0.0/29")
# The route into a translator covers the host's address, and at most a few more.
NARROW_PREFIX = 120
SUBNET_BYTES = 8


def translators(
    devices: Sequence[netlink.Device],
    addresses: Sequence[tuple[int, IPv4Interface | IPv6Interface]],
    routes: Sequence[netlink.Route],
) -> dict[netlink.Device, netlink.Device | None]:
    """Each translator's uplink, or None where that is in doubt."""
    routed = {(each.device, each.version) for each in routes if each.prefix_length == 0}
    translated = {number for number, address in addresses if address.ip in TRANSLATED}
    with_ipv4 = {number for number, address in addresses if address.version == 4 and (number, 4) in routed}
    with_ipv6 = [each for each in devices if (each.number, 6) in routed]
    found = {}
    for device in (each for each in devices if each.number in translated and each not in with_ipv6):
        subnets = {
            each.destination[:SUBNET_BYTES]
            for each in routes
            if each.device == device.number and each.prefix_length >= NARROW_PREFIX
        }
        # A tethered phone hands out such an address too, and is an uplink.
        if subnets or device.kind == "tun":
            owners = {number for number, each in addresses if each.packed[:SUBNET_BYTES] in subnets}
            uplinks = [each for each in with_ipv6 if each.number in owners]
            lacking = [each for each in uplinks or with_ipv6 if each.number not in with_ipv4]
            # A guess among several could put the bytes on the wrong bill.
            certain = len(lacking) == 1 and (uplinks or len(with_ipv6) == 1)
            found[device] = lacking[0] if certain else None
    return found


def ipv4_device(uplink: str) -> str:
    """The device to which an IPv4 socket must be bound if it is to leave by `uplink`."""
    try:
        addresses = netlink.addresses()
        if any(address.ip in TRANSLATED for _, address in addresses):
            for translator, served in translators(netlink.devices(), addresses, netlink.routes()).items():
                if served and served.name == uplink:
                    return translator.name
    except OSError:
        pass
    return uplink


def travels_as_ipv6(opened: socket.socket) -> bool:
    """Whether the provider sees IPv6 headers on this socket's packets."""
    try:
        if opened.family == socket.AF_INET:
            return ip_address(opened.getsockname()[0]) in TRANSLATED
    except OSError:
        pass
    return opened.family == socket.AF_INET6
