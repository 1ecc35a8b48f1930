"""Keeping the links on their uplinks while devices come, go and change their names."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import anyio

from splitter.common.errors import SplitterError, UsageError
from splitter.common.log import log
from splitter.common.state import state_directory
from splitter.links.auto import expand_auto, has_auto
from splitter.links.link import Link
from splitter.links.placement import Placement, place
from splitter.links.register import Known, Register
from splitter.links.spec import LinkSpec
from splitter.links.usage import UsageLedger
from splitter.links.vpn import VpnWatch
from splitter.net.devices import Device, list_devices
from splitter.net.uplinks import find_uplinks

UPLINK_POLL_SECONDS = 1.0


def ways_out() -> list[str]:
    """`find_uplinks`, for a caller that can do without."""
    with suppress(UsageError):
        return find_uplinks()
    return []


def has_successor(via: str, specs: Sequence[LinkSpec]) -> bool:
    """Whether another device is, or under `auto` may be, the uplink that had this name. Changes nothing."""
    known = Register(state_directory()).known
    found = place(specs, known, list_devices(), ways_out(), list)
    suspected = any(known.named.get(via) in known.suspects(key) for key in found.present)
    return via in found.renamed or (suspected and has_auto(specs))


class UplinkWatch:
    """Under `auto`, each uplink gets a link as it appears. One that has gone keeps its link, down."""

    def __init__(self, ledger: UsageLedger, running: Callable[[], Sequence[Link]]) -> None:
        self.vpns = VpnWatch()
        self.unused: Sequence[LinkSpec] = ()
        """Links of the config that do not run. Their caps bind any other link on their uplinks."""
        self._ledger, self._running = ledger, running
        self._specs: Sequence[LinkSpec] = ()
        self._set_links: Callable[[list[LinkSpec]], None] = lambda links: None
        self._uplinks: list[str] = []
        self._devices: list[Device] = []
        self._placed = Placement()

    def configure(self, specs: Sequence[LinkSpec], set_links: Callable[[list[LinkSpec]], None]) -> None:
        """`set_links` gets all the links, now and whenever they change. If it raises, nothing has changed."""
        self._arrange(specs, set_links, None)
        self._specs, self._set_links = specs, set_links

    def _arrange(
        self,
        specs: Sequence[LinkSpec],
        set_links: Callable[[list[LinkSpec]], None],
        running: list[LinkSpec] | None,
    ) -> None:
        found = find_uplinks() if has_auto(specs) else ways_out()
        devices = list_devices()
        uplinks = list(dict.fromkeys([*self._uplinks, *found])) if has_auto(specs) else []

        def change(known: Known) -> Placement:
            inherited = place(self.unused, known, devices, found, list).caps if self.unused else {}
            placement = place(
                self.vpns.apply(specs),
                known,
                devices,
                [*found, *uplinks],
                lambda links: expand_auto(links, uplinks),
            )
            placement.caps = inherited | placement.caps
            return placement

        placed = self._ledger.register.update(change)
        if placed.links != running:
            set_links(placed.links)
        self.vpns.announce(specs)
        vouched = {spec.name for spec in specs if spec.uncapped}
        cleared = [link.place.uplink for link in placed.links if link.place and link.name in vouched]
        self._ledger.present = placed.present
        self._ledger.set_caps(placed.caps, cleared)
        if new := uplinks[len(self._uplinks) :]:
            log.info("uplinks added" if self._uplinks else "uplinks chosen", devices=", ".join(new))
        for via, now in sorted(placed.renamed.items() - self._placed.renamed.items()):
            log.warning("an uplink has a new name, and its settings follow it", was=via, now=now)
        self._uplinks, self._devices, self._placed = uplinks, devices, placed

    def _forgotten(self) -> bool:
        """Whether the register has lost a link's place, as when its file is deleted."""
        uplinks = self._ledger.register.known.uplinks
        return any(
            each.uplink not in uplinks or each.account not in uplinks[each.uplink].accounts
            for link in self._placed.links
            if (each := link.place)
        )

    async def run(self) -> None:
        complaint = ""
        while True:
            await anyio.sleep(UPLINK_POLL_SECONDS)
            try:
                if (
                    await self.vpns.look(self._specs, self._running())
                    or list_devices() != self._devices
                    or self._ledger.register.unsaved
                    or self._forgotten()
                    or (has_auto(self._specs) and not set(find_uplinks()) <= set(self._uplinks))
                ):
                    self._arrange(self._specs, self._set_links, self._placed.links)
            except SplitterError as error:
                if complaint != (complaint := str(error)):
                    log.warning("cannot take in a new uplink", cause=complaint)
