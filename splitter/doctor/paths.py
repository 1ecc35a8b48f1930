"""The checks on this machine's side of a link: its device, its way out and its way back."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from shlex import quote

from splitter.common.address import is_address
from splitter.common.proof import NO, YES
from splitter.doctor.finding import Finding, Level
from splitter.doctor.firewall import has_strict_ipv6_filter
from splitter.doctor.routing import STRICT, Device, Route, Routing, loosen_filter, reverse_path_filter
from splitter.doctor.segment import share_a_network
from splitter.links.spec import LinkSpec
from splitter.net.clat import ipv4_device

IPV6_FILTER = "firewall"


def check_device(routing: Routing, via: str) -> tuple[Device | None, Finding]:
    """The device, if packets could leave by it."""
    device = routing.owner(via) if is_address(via) else routing.devices.get(via)
    fixes: tuple[str, ...] = ()
    if device is None:
        missing = f"no device has the address {via}" if is_address(via) else f"{via} does not exist"
        text = f"{missing}; this machine has {', '.join(routing.devices)}"
    elif "UP" not in device.flags:
        text, fixes = f"{device.name} is down", (f"ip link set dev {quote(device.name)} up",)
    elif "NO-CARRIER" in device.flags:
        text = f"{device.name} has no carrier: check its cable or modem"
    elif not device.addresses:
        text = f"{device.name} has no address"
    else:
        return device, Finding(Level.OK, "device", f"{device.name} is up")
    return None, Finding(Level.PROBLEM, "device", text, fixes)


def check_route(
    routing: Routing, via: str | None, device: Device | None, targets: list[str]
) -> tuple[Route | None, list[Finding]]:
    """A link tries all of the far end's addresses, so the one that fares best is the one to judge by."""
    source = via if via and is_address(via) else None
    targets = [each for each in targets if source is None or (":" in each) == (":" in source)]
    if not targets:
        return None, [Finding(Level.PROBLEM, "route", f"the far end has no address of {via}'s family")]

    def badness(judged: tuple[Route | None, list[Finding]]) -> tuple[bool, bool, bool]:
        route, findings = judged
        problems = [each for each in findings if each.level is Level.PROBLEM]
        return bool(problems), route is None, not all(each.fixes for each in problems)

    return min((check_target(routing, source, device, each) for each in targets), key=badness)


def check_target(
    routing: Routing, source: str | None, device: Device | None, target: str
) -> tuple[Route | None, list[Finding]]:
    """Check the route to `target` for a link that is bound to `source`, or else to `device`."""
    if device and not source and ":" not in target:
        device = routing.devices.get(ipv4_device(device.name), device)
    route = routing.route(target, source, device.name if device and not source else None)
    if route and route.local:
        return route, [Finding(Level.OK, "route", f"{target} is this machine")]
    if device and not source and not device.sources_for(target) and not _is_neighbour(route):
        text = f"{device.name} has no address that can reach {target}"
        return None, [Finding(Level.PROBLEM, "route", text)]
    if route and (device is None or route.device == device.name):
        finding = Finding(Level.OK, "route", f"packets to {target} leave by {route}, from {route.source}")
        return route, [finding, *_check_filter(routing, route.device, route.source, target, routed=True)]
    if device is None:
        return None, [Finding(Level.PROBLEM, "route", f"there is no route to {target}")]
    bound, source = source is None, source or device.sources_for(target)[0]
    fixes = tuple(routing.mend(device, source, bound=bound))
    text = (
        f"packets from {source} leave by {route}, not by {device.name}: a source rule is missing"
        if route
        else f"there is no route to {target} through {device.name}"
    )
    if bound and ":" in target and _leaves_by(routing, target, source, device.name):
        text += ": an IPv6 socket that is bound to a device needs an `oif` rule, and misses the `from` rule"
    if any("GATEWAY" in line for line in fixes):
        text += "; put its router's address for GATEWAY below"
    finding = Finding(Level.PROBLEM, "route", text, fixes)
    if ":" in target and not bound:
        # The source rule satisfies a reverse-path filter too.
        return route, [finding]
    return route, [finding, *_check_filter(routing, device.name, source, target, routed=False)]


def check_exits(routing: Routing, routes: Mapping[LinkSpec, Route]) -> Iterator[Finding]:
    for (one, first), (other, second) in combinations(routes.items(), 2):
        if first.local or second.local or first.gateway != second.gateway:
            continue
        if first.device == second.device:
            shared = f"both leave by {first}"
        elif _same_router(routing, first, second):
            shared = f"{first.device} and {second.device} lead to the same router, {first.gateway}"
        else:
            continue
        # Two destinations behind one uplink may be what the user meant.
        pointless = one.url == other.url and first.device == second.device
        text = f"{one.name} and {other.name} share one exit, and so its capacity: {shared}"
        yield Finding(Level.PROBLEM if pointless else Level.WARNING, "exit", text)


def _is_neighbour(route: Route | None) -> bool:
    """Whether the target is on the local network, where a link-local address is enough to reach it."""
    return route is not None and route.gateway is None


def _same_router(routing: Routing, first: Route, second: Route) -> bool:
    router = routing.hardware_address(first)
    # Modems of one model often all have the same address, and the same hardware address too.
    return (
        bool(router)
        and router == routing.hardware_address(second)
        and share_a_network(first.device, second.device)
    )


def _leaves_by(routing: Routing, target: str, source: str, device: str) -> bool:
    route = routing.route(target, source, None)
    return route is not None and route.device == device


def _check_ipv6_filter(routing: Routing, device: str, source: str, target: str) -> Iterator[Finding]:
    """A strict filter passes a reply only if its two addresses alone would choose its device."""
    if source.startswith("fe80:") or _leaves_by(routing, target, source, device):
        return
    if (strict := has_strict_ipv6_filter()) is NO:
        return
    fixes = tuple(routing.mend(routing.devices[device], source))
    what = "a strict IPv6 reverse-path filter, such as firewalld's IPv6_rpfilter,"
    if strict is YES:
        yield Finding(Level.PROBLEM, IPV6_FILTER, f"{what} drops the replies on {device}", fixes)
    else:
        text = (
            f"cannot tell whether {what} drops the replies on {device}: listing the rules needs root and nft"
        )
        yield Finding(Level.WARNING, IPV6_FILTER, text, fixes)


def _check_filter(
    routing: Routing, device: str, source: str | None, target: str, *, routed: bool
) -> Iterator[Finding]:
    if source is None:
        return
    if ":" in source:
        yield from _check_ipv6_filter(routing, device, source, target)
        return
    mode = reverse_path_filter(device)
    fixes = (loosen_filter(device),)
    if mode != STRICT:
        yield Finding(Level.OK, "rp_filter", "loose" if mode else "off")
    elif routed and routing.accepts_replies(target, source, device):
        text = f"strict on {device}: replies pass now, but will be dropped if its routes change"
        yield Finding(Level.WARNING, "rp_filter", text, fixes)
    else:
        yield Finding(Level.PROBLEM, "rp_filter", f"strict on {device}, which drops the replies", fixes)
