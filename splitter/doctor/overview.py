"""The doctor's report when there is no far end to try: the uplinks, and where their packets would go."""

from collections.abc import Sequence
from dataclasses import replace

from splitter.common.address import is_address
from splitter.common.errors import UsageError
from splitter.doctor.finding import Finding, Level
from splitter.doctor.paths import check_device, check_target
from splitter.doctor.routing import NO_ROUTING, Routing
from splitter.net.uplinks import ANYWHERE, Candidate, survey_devices
from splitter.net.vpn import find_vpns, tunnel_may_carry_vpn, vpn_route

NO_UPLINK = "no device has a default route of its own: connect one, or name a VPN's with --via"


def overview(vias: Sequence[str]) -> dict[str, list[Finding]]:
    """Findings under the title of what they are about, for `vias` or else for every uplink."""
    devices = {each.name: each for each in survey_devices()}
    if (routing := Routing.find()) is None:
        raise UsageError(NO_ROUTING)
    uplinks = vias or [name for name, each in devices.items() if each.left_out is None]
    sections = {f"uplink {via}": _check_uplink(routing, via, devices.get(via)) for via in uplinks}
    others = [Finding(Level.OK, name, each.left_out) for name, each in devices.items() if each.left_out]
    if others and not vias:
        sections["not uplinks"] = others
    if (full := vpn_route(list(ANYWHERE.values()), find_vpns())) and full.device not in vias and uplinks:
        text = f"other programs reach the Internet through {full.device}, and links on an uplink go around it"
        # Going around a VPN is the whole point for the links that carry it.
        level = Level.OK if tunnel_may_carry_vpn() else Level.WARNING
        sections["this machine"] = [Finding(level, "VPN", text)]
    return (
        sections if uplinks else sections | {"this machine": [Finding(Level.PROBLEM, "uplinks", NO_UPLINK)]}
    )


def _check_uplink(routing: Routing, via: str, candidate: Candidate | None) -> list[Finding]:
    device, finding = check_device(routing, via)
    findings = [finding]
    source = via if is_address(via) else None
    versions = candidate.ip_versions if candidate else ()
    for version in (versions or [6 if ":" in via else 4]) if device else ():
        target = ANYWHERE[version]
        for each in check_target(routing, source, device, target)[1]:
            findings.append(replace(each, text=each.text.replace(target, f"the IPv{version} Internet")))
    return findings
