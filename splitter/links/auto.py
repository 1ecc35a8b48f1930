"""`via = "auto"`: one link that stands for a link on each uplink."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace

import anyio

from splitter.common.errors import SplitterError
from splitter.common.log import log
from splitter.links.link import Link
from splitter.links.spec import MAX_LINKS, LinkSpec
from splitter.links.vpn import VpnWatch
from splitter.net.dial import AUTO
from splitter.net.uplinks import find_uplinks

UPLINK_POLL_SECONDS = 1.0


def has_auto(specs: Sequence[LinkSpec]) -> bool:
    return any(spec.via == AUTO for spec in specs)


@functools.cache
def _warn_once(left_out: str) -> None:
    log.warning(f"only {MAX_LINKS} links are allowed, so some uplinks are not used", left_out=left_out)


def expand_auto(
    specs: Sequence[LinkSpec], devices: Sequence[str] | None = None, *, quietly: bool = False
) -> list[LinkSpec]:
    """Replace each automatic link with one for each uplink, and warn of those beyond MAX_LINKS.

    A device with a link of its own keeps that one. With no link at all, the automatic one stays, down.
    """
    if not has_auto(specs):
        return list(specs)
    devices = find_uplinks() if devices is None else devices
    links = [spec for spec in specs if spec.via != AUTO]
    for pattern in (spec for spec in specs if spec.via == AUTO):
        for device in devices:
            name = device if pattern.name == AUTO else f"{pattern.name}-{device}"
            if not any(link.name == name or (link.via, link.url) == (device, pattern.url) for link in links):
                links.append(replace(pattern, name=name, via=device))
    if len(links) > MAX_LINKS and not quietly:
        _warn_once(", ".join(link.name for link in links[MAX_LINKS:]))
    return links[:MAX_LINKS] or list(specs)


class UplinkWatch:
    """Gives each uplink a link as it appears. One that has gone keeps its link, which is then down."""

    def __init__(self, running: Callable[[], Sequence[Link]]) -> None:
        self.vpns, self._running = VpnWatch(), running
        self._specs: Sequence[LinkSpec] = ()
        self._set_links: Callable[[list[LinkSpec]], None] = lambda links: None
        self._uplinks: list[str] = []

    def configure(self, specs: Sequence[LinkSpec], set_links: Callable[[list[LinkSpec]], None]) -> None:
        """`set_links` gets all the links, now and at each new uplink. If it raises, nothing has changed."""
        uplinks = list(dict.fromkeys([*self._uplinks, *find_uplinks()])) if has_auto(specs) else []
        set_links(expand_auto(self.vpns.apply(specs), uplinks))
        self.vpns.announce(specs)
        if new := uplinks[len(self._uplinks) :]:
            log.info("uplinks added" if self._uplinks else "uplinks chosen", devices=", ".join(new))
        self._specs, self._set_links, self._uplinks = specs, set_links, uplinks

    async def run(self) -> None:
        complaint = ""
        while True:
            await anyio.sleep(UPLINK_POLL_SECONDS)
            try:
                rerouted = await self.vpns.look(self._specs, self._running())
                if rerouted or (has_auto(self._specs) and not set(find_uplinks()) <= set(self._uplinks)):
                    self.configure(self._specs, self._set_links)
            except SplitterError as error:
                if complaint != (complaint := str(error)):
                    log.warning("cannot take in a new uplink", cause=complaint)
