"""Whether links go through a VPN or around it, where this machine's routes lead to the far end through one.

A VPN runs over one uplink at a time, and nothing tells which. So links go around it wherever they can, and an
automatic link takes it only where it is the only way: at once for an address inside it, and otherwise for as
long as every uplink is down.
"""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import anyio
from yarl import URL

from splitter.common.address import is_address
from splitter.common.log import log
from splitter.engine.channel import State
from splitter.links.link import Link
from splitter.links.spec import LinkSpec
from splitter.net.dial import AUTO
from splitter.net.resolver import Resolver
from splitter.net.uplinks import ANYWHERE
from splitter.net.vpn import VpnRoute, find_vpns, tunnel_may_carry_vpn, vpn_route

RESOLVE_SECONDS = 2.0
# Routes are looked at often, but a look-up may cost bytes on a metered link.
ANSWER_SECONDS = 300.0
NO_ANSWER_SECONDS = 5.0


class Way(Enum):
    AROUND = auto()
    THROUGH = auto()
    BOTH = auto()
    """The uplinks are down, and go on trying beside the VPN."""


class Notice(NamedTuple):
    text: str
    warns: bool
    aside: str = ""
    """A change in this alone is not worth a second line."""


class Choice(NamedTuple):
    vpn: str
    way: Way
    hindrance: str = ""
    """Why the VPN may not stand in for uplinks that are down."""


class VpnWatch:
    def __init__(self) -> None:
        self.choices: dict[str, Choice] = {}
        """For each host that is routed into a VPN."""
        self._answers: dict[str, tuple[float, list[str]]] = {}
        self._vpns: dict[int, str] = {}
        self._said: set[str] = set()

    async def look(self, specs: Sequence[LinkSpec], links: Sequence[Link] = ()) -> bool:
        """Choose afresh, and return whether anything has changed. `links` are those that run now."""
        hosts = {far_host(spec) for spec in specs if spec.via and not is_address(spec.via)}
        if (vpns := find_vpns() if hosts else {}) != self._vpns:
            # A VPN often brings its own name server.
            self._vpns, self._answers = vpns, {}
        before, choices = self.choices, {}
        for host in sorted(hosts) if vpns else ():
            with suppress(OSError):
                if route := vpn_route(await self._addresses(host, specs), vpns):
                    own = [link for link in links if far_host(link.spec) == host]
                    choices[host] = _choose(route, before.get(host), specs, own)
        self.choices = choices
        return choices != before

    def apply(self, specs: Sequence[LinkSpec]) -> list[LinkSpec]:
        """`specs`, with a link through the VPN in place of an automatic one or beside it."""
        applied = []
        for spec in specs:
            choice = self.choices.get(far_host(spec)) if spec.via == AUTO else None
            if choice is None or choice.way is not Way.THROUGH:
                applied.append(spec)
            if choice and choice.way is not Way.AROUND and not _names(specs, far_host(spec), choice.vpn):
                name = choice.vpn if spec.name == AUTO else f"{spec.name}-{choice.vpn}"
                applied.append(replace(spec, name=name, via=choice.vpn))
        return applied

    def fall_back(self, host: str, specs: Sequence[LinkSpec]) -> list[LinkSpec]:
        """Choose as if every uplink to `host` were down, and return the links that this adds."""
        before, choice = self.apply(specs), self.choices[host]
        if choice.way is Way.AROUND and not choice.hindrance:
            self.choices[host] = choice._replace(way=Way.BOTH)
        return [spec for spec in self.apply(specs) if spec not in before]

    def notices(self, specs: Sequence[LinkSpec]) -> Iterator[Notice]:
        for host, choice in self.choices.items():
            vpn, far_end = choice.vpn, "the far end" if host == ANYWHERE[4] else host
            if _names(specs, host, vpn):
                continue
            if not _names(specs, host, AUTO) or choice.way is Way.AROUND:
                text = f"the links to {far_end} go around the VPN {vpn}; to go through it, use --via {vpn}"
                hindered = choice.hindrance and _names(specs, host, AUTO)
                yield Notice(
                    text, True, f" (auto never does, because {choice.hindrance})" if hindered else ""
                )
            elif choice.way is Way.THROUGH:
                text = (
                    f"{far_end} is inside the VPN {vpn}, so auto uses that; no uplink's cap counts its bytes"
                )
                yield Notice(text, warns=any(spec.monthly_cap for spec in specs))
            else:
                yield Notice(
                    f"no uplink reaches {far_end}, so auto tries the VPN {vpn} meanwhile", warns=True
                )

    def announce(self, specs: Sequence[LinkSpec]) -> None:
        """Log each notice once."""
        for notice in self.notices(specs):
            if notice.text not in self._said:
                self._said.add(notice.text)
                (log.warning if notice.warns else log.info)(notice.text + notice.aside)

    async def _addresses(self, host: str, specs: Sequence[LinkSpec]) -> list[str]:
        for spec in specs:
            if spec.pin and spec.pin.address and far_host(spec) == host:
                return [spec.pin.address.ip]
        stale_at, ips = self._answers.get(host, (0.0, []))
        if time.monotonic() >= stale_at:
            lasts = NO_ANSWER_SECONDS
            with suppress(OSError), anyio.move_on_after(RESOLVE_SECONDS):
                ips, lasts = [each.ip for each in await Resolver(host).addresses()], ANSWER_SECONDS
            self._answers[host] = time.monotonic() + lasts, ips
        return ips


def far_host(spec: LinkSpec) -> str:
    if spec.url.scheme != "s3":
        return spec.url.raw_host or ""
    # An S3 URL names only the bucket.
    endpoint = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL", "")
    try:
        return URL(endpoint).raw_host or ANYWHERE[4]
    except ValueError:
        return ANYWHERE[4]


def _names(specs: Sequence[LinkSpec], host: str, via: str) -> bool:
    return any(spec.via == via and far_host(spec) == host for spec in specs)


def _choose(route: VpnRoute, before: Choice | None, specs: Sequence[LinkSpec], links: list[Link]) -> Choice:
    vpn, way, may_loop = route.device, before.way if before else None, tunnel_may_carry_vpn()
    direct = [link for link in links if link.spec.via != vpn]
    if route.inside and not may_loop:
        return Choice(vpn, Way.THROUGH)
    if route.inside:
        # Never both at once: a VPN that works while no uplink does cannot be running through our links.
        if any(link.health.ever_up for link in direct):
            return Choice(vpn, Way.AROUND)
        if way is Way.AROUND:
            return Choice(vpn, Way.THROUGH if _all_down(direct) else Way.AROUND)
        through = [link for link in links if link.spec.via == vpn and not link.health.ever_up]
        return Choice(vpn, Way.AROUND if _all_down(through) else Way.THROUGH)
    if may_loop:
        return Choice(vpn, Way.AROUND, "it may run through splitter's own tunnel")
    if any(spec.monthly_cap for spec in specs) or any(link.account.cap for link in links):
        return Choice(vpn, Way.AROUND, "its bytes would escape a monthly cap")
    # A new uplink does not displace the VPN before it has connected.
    tried = [link for link in direct if way is not Way.BOTH or link.state is not State.CONNECTING]
    return Choice(vpn, Way.BOTH if _all_down(tried) else Way.AROUND)


def _all_down(links: list[Link]) -> bool:
    """A link that was turned away, as for a wrong token, has reached the far end."""
    return bool(links) and all(link.state is State.DOWN and not link.health.refused for link in links)
