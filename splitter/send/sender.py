"""The sending side put together: bonded links, and the carrier that they serve."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import anyio
from anyio.abc import TaskGroup

from splitter.common import proof
from splitter.common.descriptors import descriptor_limit
from splitter.common.errors import DeliveryError, UsageError
from splitter.common.proof import YES, Existing, Need, Risk
from splitter.common.state import state_directory
from splitter.common.text import printable
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.links.destinations import BY_SCHEME
from splitter.links.spec import LinkSpec
from splitter.send.bond import Bond
from splitter.send.carrier import Carrier, Courier, Finding, Item, Listing, NameTaken, Receipt
from splitter.send.existing import deliver_under_free_name
from splitter.send.mirror import MirrorCheck, check_separate
from splitter.send.socket.carrier import SocketCarrier
from splitter.send.socket.session import SenderSession
from splitter.wire.listings import Presence

if TYPE_CHECKING:
    from splitter.send.spellings import Spellings


class Sender(Bond[Carrier], Courier):
    """As a courier, it adds to its carrier the rules that are the same for every destination."""

    def __init__(
        self,
        tasks: TaskGroup,
        policy: Policy,
        on_round: Callable[[RoundRecord], None],
        patience: float | None,
        probing: bool,
        config: Path | None,
    ) -> None:
        super().__init__(tasks, policy, on_round, patience, probing, config)
        # Files get a third of the descriptors, so that they never crowd out the connections that they need.
        self._most_files = max(descriptor_limit() // 3, 1)
        self._deliveries: dict[anyio.CancelScope, Item] = {}
        self._mirror_check = MirrorCheck()
        self._spellings: Spellings | None = None

    def _kind(self, scheme: str) -> str:
        return BY_SCHEME[scheme].carrier

    def close(self) -> None:
        if self._spellings:
            self._spellings.register.close()

    @property
    def spellings(self) -> "Spellings":
        if self._spellings is None:
            # Only replacing and removing need it, and SQLite slows the start.
            from splitter.send.spellings import Spellings

            self._spellings = Spellings(state_directory())
        return self._spellings

    @property
    def carrier(self) -> Carrier:
        assert self._owner is not None
        return self._owner

    @property
    def session(self) -> SenderSession:
        if not isinstance(self.carrier, SocketCarrier):
            raise UsageError("a tunnel needs tcp:// or tls:// links to `splitter receive`")
        return self.carrier.session

    @property
    def arrived_bytes(self) -> int:
        """What the far end holds of the items that are under way."""
        return sum(item.progress.arrived for item in self._deliveries.values())

    async def deliver(self, item: Item, *, for_removal: bool = False) -> Receipt:
        """As `Carrier.deliver`; it starts again if the kind of destination is changed under it.

        `for_removal` sets the item's field of that name.
        """
        if for_removal:
            item = replace(item, for_removal=True)
        while True:
            with self.in_use(), anyio.CancelScope() as scope:
                self._deliveries[scope] = item
                try:
                    return await self._proved(item, await self._deliver_under_own_name(item))
                finally:
                    del self._deliveries[scope]

    async def _deliver_under_own_name(self, item: Item) -> Receipt:
        replacing = item.existing is Existing.REPLACE
        if item.folder or not (replacing or item.for_removal):
            return await deliver_under_free_name(self.carrier.deliver, item)
        async with self.spellings.turn(item.name):
            rival, apart = await self.spellings.rival(self.carrier, item.name) if replacing else ("", YES)
            existing = proof.policy(
                item.existing,
                for_removal=item.for_removal,
                own_name=apart,
                accepted=self.context.accepted_risks,
            )
            try:
                receipt = await deliver_under_free_name(
                    self.carrier.deliver, replace(item, existing=existing)
                )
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

    async def verify(self, item: Item) -> Finding:
        with self.in_use():
            return await self.carrier.verify(item)

    async def survey(self, files: Listing) -> Sequence[Presence]:
        return await self.carrier.survey(files)

    async def finish_folders(self, folders: Listing, existing: Existing) -> None:
        await self.carrier.finish_folders(folders, existing)

    async def fill(self) -> None:
        """Send filler on every link until cancelled."""
        async with anyio.create_task_group() as tasks:
            for link in self.links:
                tasks.start_soon(link.fill)

    def _set_links(self, specs: Sequence[LinkSpec], policy: Policy) -> None:
        before = self._owner
        super()._set_links(specs, policy)
        self._mirror_check = MirrorCheck()
        self.concurrency = min(self.carrier.concurrency, self._most_files)
        if self._owner is not before:
            for delivery in self._deliveries:
                delivery.cancel()
