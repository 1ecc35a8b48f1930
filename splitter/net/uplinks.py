"""Finding this machine's uplinks: the devices that have a way out of their own."""

import re
import sys
from collections import defaultdict
from typing import NamedTuple

from splitter.common.errors import UsageError, describe
from splitter.net import netlink
from splitter.net.clat import translators

VPN_KINDS = re.compile(r"tun|wireguard|amneziawg|ovpn.*|xfrm|vti6?")
# A tunnel's packets leave by one of the real uplinks, so it adds no capacity.
TUNNEL_KINDS = re.compile(rf"{VPN_KINDS.pattern}|ipip|sit|ip6tnl|(ip6)?gre.*|vxlan|geneve")
# These are recognised by name, because a bridge that holds the host's own network card is an uplink.
CONTAINER_BRIDGES = re.compile(r"(docker|podman|virbr|lxcbr|lxdbr|incusbr|cni)\d+|br-[0-9a-f]{12}|cni-.+")
# Addresses that are kept for documentation stand for any far end. They are looked up, and never sent to.
ANYWHERE = {4: "203.0.113.1", 6: "2001:db8:ffff::1"}


class Candidate(NamedTuple):
    """A network device."""

    name: str
    ip_versions: tuple[int, ...]
    """The IP versions in which it, or its translator, has both an address and a default route."""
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
        devices, addresses, routes = netlink.devices(), netlink.addresses(), netlink.routes()
    except OSError as error:
        raise UsageError(
            f"cannot list the network devices ({describe(error)}): name each with --via"
        ) from None
    served = translators(devices, addresses, routes)
    owners = {translator.number: uplink.number for translator, uplink in served.items() if uplink}
    addressed: defaultdict[int, set[int]] = defaultdict(set)
    for number, address in addresses:
        addressed[owners.get(number, number)].add(address.version)
    metrics: defaultdict[int, dict[int, int]] = defaultdict(dict)
    for route in sorted((each for each in routes if each.prefix_length == 0), key=lambda each: each.metric):
        metrics[owners.get(route.device, route.device)].setdefault(route.version, route.metric)
    ranked = []
    for device in devices:
        versions = tuple(sorted(addressed[device.number] & metrics[device.number].keys()))
        left_out = _translates(served[device]) if device in served else _never_an_uplink(device)
        left_out = left_out or _no_way_out(device, bool(addressed[device.number]), bool(versions))
        rank = min(metrics[device.number].items(), default=(0, 0))
        ranked.append((rank, device.number, Candidate(device.name, versions, left_out)))
    return [candidate for *_, candidate in sorted(ranked)]


def _translates(uplink: netlink.Device | None) -> str:
    if uplink is None:
        return "it translates IPv4 (464XLAT), but it is unclear for which uplink: name it with --via"
    return f"it translates IPv4 for {uplink.name} (464XLAT), and is part of that uplink"


def _never_an_uplink(device: netlink.Device) -> str | None:
    if TUNNEL_KINDS.fullmatch(device.kind):
        return "it is a VPN or a tunnel"
    if CONTAINER_BRIDGES.fullmatch(device.name):
        return "it is a bridge for containers or virtual machines"
    # A VPN's kill switch points a default route at a dummy device.
    return "it is a dummy device" if device.kind == "dummy" else None


def _no_way_out(device: netlink.Device, addressed: bool, routed: bool) -> str | None:
    if not device.up:
        return "it is down"
    if not device.carrier:
        return "it has no carrier"
    if not addressed:
        return "it has no address"
    return None if routed else "it has no default route"
