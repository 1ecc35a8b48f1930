"""Whether this machine's routes lead into a VPN. A socket that is bound to an uplink ignores those."""

import os
import socket
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from splitter.net import netlink
from splitter.net.clat import TRANSLATED
from splitter.net.uplinks import VPN_KINDS

# OpenVPN covers everything with two routes of this length, which outrank the default route.
CATCH_ALL_PREFIX = 1
ENTRANCE_MARK = "splitter-udp-entrance-"


class VpnRoute(NamedTuple):
    device: str
    inside: bool
    """The host has only private addresses, and the VPN has routes for them beyond a default one."""


def find_vpns() -> dict[int, str]:
    """Their device names by number. Empty where the system does not tell."""
    try:
        vpns = {each.number: each.name for each in netlink.devices() if VPN_KINDS.fullmatch(each.kind)}
        translators = {number for number, each in netlink.addresses() if each.ip in TRANSLATED}
    except OSError:
        return {}
    return {number: name for number, name in vpns.items() if number not in translators}


def vpn_route(ips: Sequence[str], vpns: dict[int, str]) -> VpnRoute | None:
    """The VPN by which other programs would reach a host that has these addresses."""
    routes = {target: route for target in map(ip_address, ips) if (route := netlink.route_to(target))}
    if not (device := next((vpns[each.device] for each in routes.values() if each.device in vpns), None)):
        return None
    # A subnet that is routed into a VPN may also be the one that the machine is plugged into.
    nearby = [each.network for number, each in netlink.addresses() if number not in vpns]
    inside = all(
        vpns.get(route.device) == device
        and route.prefix_length > CATCH_ALL_PREFIX
        and not target.is_global
        and not any(target in network for network in nearby)
        for target, route in routes.items()
    )
    return VpnRoute(device, inside)


@contextmanager
def marked_entrance() -> Iterator[None]:
    """Meanwhile, every splitter on this machine knows that a tunnel here may be carrying a VPN.

    Only root may ask WireGuard for its endpoint. An abstract socket needs no folder that all users share, and
    goes away with its process.
    """
    if sys.platform != "linux":
        yield
        return
    with socket.socket(socket.AF_UNIX) as mark:
        with suppress(OSError):
            mark.bind(f"\0{ENTRANCE_MARK}{os.urandom(8).hex()}")
        yield


def tunnel_may_carry_vpn() -> bool:
    """Also True where the system does not tell."""
    try:
        return f"@{ENTRANCE_MARK}".encode() in Path("/proc/self/net/unix").read_bytes()
    except OSError:
        return True
