"""The sending side put together: links, the engine that steers them, and the carrier that they serve."""

import pkgutil
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from pathlib import Path

import anyio
from anyio.abc import TaskGroup

from splitter.common import proof
from splitter.common.descriptors import raise_descriptor_limit
from splitter.common.errors import UsageError
from splitter.common.proof import YES, Existing, Need, Risk
from splitter.common.state import state_directory
from splitter.common.text import printable
from splitter.engine.channel import State
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.links.destinations import BY_SCHEME
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.links.usage import UsageLedger
from splitter.links.watch import UplinkWatch
from splitter.send.carrier import Carrier, DeliveryError, Item, NameTaken, Receipt
from splitter.send.existing import deliver_under_free_name
from splitter.send.link_rules import check_links
from splitter.send.mirror import MirrorCheck, check_separate
from splitter.send.outages import Outages, reasons
from splitter.send.socket.carrier import SocketCarrier
from splitter.send.socket.session import SenderSession
from splitter.send.spellings import Spellings


class Sender:
    def __init__(
        self,
        tasks: TaskGroup,
        policy: Policy,
        on_round: Callable[[RoundRecord], None],
        patience: float | None,
        probing: bool,
        config: Path | None,
    ) -> None:
        self.engine = Engine(policy, self._on_record)
        self.context = LinkContext(
            UsageLedger(state_directory(), config=config), self.engine.wake, self.engine.rouse
        )
        self._tasks = tasks
        self._on_round = on_round
        self.outages = Outages(patience, time.monotonic())
        self._probing = probing
        # Files get a third of the descriptors, so that they never crowd out the connections that they need.
        self._most_files = max(raise_descriptor_limit() // 3, 1)
        self._carriers: dict[str, Carrier] = {}
        self._carrier: Carrier | None = None
        self._link_scopes: dict[Link, anyio.CancelScope] = {}
        self._deliveries: dict[anyio.CancelScope, Item] = {}
        self._mirror_check = MirrorCheck()
        self.spellings = Spellings(state_directory())
        self.uplinks = UplinkWatch(self.context.ledger, lambda: self.links)

    @property
    def links(self) -> list[Link]:
        return self.context.links

    @property
    def carrier(self) -> Carrier:
        assert self._carrier is not None
        return self._carrier

    @property
    def concurrency(self) -> int:
        return min(self.carrier.concurrency, self._most_files)

    @property
    def session(self) -> SenderSession:
        if not isinstance(self.carrier, SocketCarrier):
            raise UsageError("a tunnel needs tcp:// or tls:// links to `splitter receive`")
        return self.carrier.session

    @property
    def arrived_bytes(self) -> int:
        """What the far end holds of the items that are under way."""
        return sum(item.progress.arrived for item in self._deliveries.values())

    @property
    def trouble(self) -> str:
        """Why links are not up; empty if all are."""
        return reasons([link for link in self.links if link.state is not State.UP])

    async def deliver(self, item: Item, *, for_removal: bool = False) -> Receipt:
        """As `Carrier.deliver`; it starts again if the kind of destination is changed under it.

        `for_removal` sets the item's field of that name.
        """
        if for_removal:
            item = replace(item, for_removal=True)
        while True:
            with anyio.CancelScope() as scope:
                self._deliveries[scope] = item
                try:
                    return await self._proved(item, await self._deliver_under_own_name(item))
                finally:
                    del self._deliveries[scope]

    async def _deliver_under_own_name(self, item: Item) -> Receipt:
        replacing = item.existing is Existing.REPLACE
        if item.folder or not (replacing or item.for_removal):
            return await deliver_under_free_name(self.carrier, item)
        async with self.spellings.turn(item.name):
            rival, apart = await self.spellings.rival(self.carrier, item.name) if replacing else ("", YES)
            existing = proof.policy(
                item.existing,
                for_removal=item.for_removal,
                own_name=apart,
                accepted=self.context.accepted_risks,
            )
            try:
                receipt = await deliver_under_free_name(self.carrier, replace(item, existing=existing))
            except NameTaken:
                if not replacing or existing is Existing.REPLACE:
                    raise
                raise DeliveryError(
                    f"the far end may take its name for {printable(rival)}, which splitter also sent: "
                    f"rename one of them, or {Risk.SIMILAR_NAME.advice}"
                ) from None
            await self.spellings.note(receipt.stored_as or item.name)
            return receipt

    async def _proved(self, item: Item, receipt: Receipt) -> Receipt:
        """The receipt, if its evidence is enough for what the caller will do with it."""
        accepted = self.context.accepted_risks
        if item.folder:
            return receipt
        if objection := proof.objection(Need.STORED, receipt.stored, accepted):
            raise DeliveryError(str(objection))
        if item.for_removal and receipt.separate is not YES:
            receipt = await self._mirror_check.run(self.carrier, item, receipt)
            check_separate(receipt.separate, accepted)
        return receipt

    async def fill(self) -> None:
        """Send filler on every link until cancelled."""
        async with anyio.create_task_group() as tasks:
            for link in self.links:
                tasks.start_soon(link.fill)

    def reconfigure(self, specs: Sequence[LinkSpec], policy: Policy) -> None:
        """Unchanged links keep their connections. If this raises, nothing has changed."""
        self.uplinks.configure(specs, lambda links: self._set_links(links, policy))

    def _set_links(self, specs: Sequence[LinkSpec], policy: Policy) -> None:
        check_links(specs, policy, probing=self._probing)
        running = {link.spec: link for link in self.links}
        links = [running.get(spec) or self._carrier_for(spec).make_link(spec) for spec in specs]
        for link in set(self.links) - set(links):
            self.engine.remove(link)
            self._link_scopes.pop(link).cancel()
        for link in links:
            if link not in self._link_scopes:
                self._link_scopes[link] = anyio.CancelScope()
                self._tasks.start_soon(_run_link, link, self._link_scopes[link])
                self.engine.add(link)
        self.context.links[:] = links
        self.engine.policy = policy
        self._mirror_check = MirrorCheck()
        if (carrier := self._carrier_for(specs[0])) is not self._carrier:
            self._carrier = carrier
            for delivery in self._deliveries:
                delivery.cancel()

    def _carrier_for(self, spec: LinkSpec) -> Carrier:
        kind = BY_SCHEME[spec.url.scheme].carrier
        # Filler needs no common destination, so each probed link may lead somewhere else.
        key = spec.name if self._probing else kind
        if key not in self._carriers:
            self._carriers[key] = pkgutil.resolve_name(kind)(self.context)
            self._tasks.start_soon(self._carriers[key].run)
        return self._carriers[key]

    def _on_record(self, record: RoundRecord) -> None:
        self.outages.look(self.links, record.now, delivering=bool(self._deliveries))
        self._on_round(record)


async def _run_link(link: Link, scope: anyio.CancelScope) -> None:
    with scope:
        await link.run()


@asynccontextmanager
async def open_sender(
    specs: Sequence[LinkSpec],
    policy: Policy,
    on_round: Callable[[RoundRecord], None] = lambda record: None,
    patience: float | None = None,
    *,
    probing: bool = False,
    config: Path | None = None,
    unused: Sequence[LinkSpec] = (),
) -> AsyncIterator[Sender]:
    """With `patience`, fail if no link works within that many seconds, or all are refused or capped.

    The daemon gives its `config`, so that its caps bind the other commands. `unused` is as in `UplinkWatch`.
    """
    async with AsyncExitStack() as closing, anyio.create_task_group() as bookkeeping:
        async with anyio.create_task_group() as tasks:
            sender = Sender(tasks, policy, on_round, patience, probing, config)
            closing.callback(sender.spellings.register.close)
            sender.uplinks.unused = unused
            await sender.uplinks.vpns.look(specs)
            sender.reconfigure(specs, policy)
            # It outlives the links, so that it saves their last bytes too.
            bookkeeping.start_soon(sender.context.ledger.run)
            tasks.start_soon(sender.engine.run)
            tasks.start_soon(sender.uplinks.run)
            yield sender
            # The last record then counts every byte.
            sender.engine.step(time.monotonic())
            tasks.cancel_scope.cancel()
        bookkeeping.cancel_scope.cancel()
