"""Links put together, for either direction: the engine that steers them, their ledger and their uplinks."""

import pkgutil
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any, Generic, Protocol, Self, TypeVar

import anyio
from anyio.abc import TaskGroup

from splitter.common.state import state_directory
from splitter.engine.channel import State
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.links.usage import UsageLedger
from splitter.links.watch import UplinkWatch
from splitter.send.link_rules import check_links
from splitter.send.outages import Outages, reasons


class LinkOwner(Protocol):
    """What the links work for, such as a Carrier. It is made from a LinkContext."""

    def make_link(self, spec: LinkSpec) -> Link: ...

    async def run(self) -> None: ...


Owner = TypeVar("Owner", bound=LinkOwner)


class Bond(ABC, Generic[Owner]):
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
        self._users = 0
        self._owners: dict[str, Owner] = {}
        self._owner: Owner | None = None
        self._link_scopes: dict[Link, anyio.CancelScope] = {}
        self.uplinks = UplinkWatch(self.context.ledger, lambda: self.links)

    @classmethod
    @asynccontextmanager
    async def open(
        cls,
        specs: Sequence[LinkSpec],
        policy: Policy,
        on_round: Callable[[RoundRecord], None] = lambda record: None,
        patience: float | None = None,
        *,
        probing: bool = False,
        config: Path | None = None,
        unused: Sequence[LinkSpec] = (),
    ) -> AsyncIterator[Self]:
        """With `patience`, fail if no link works within that many seconds, or all are refused or capped.

        The daemon gives its `config`, so that its caps bind the other commands. `unused` is as in
        `UplinkWatch`.
        """
        async with AsyncExitStack() as closing, anyio.create_task_group() as bookkeeping:
            async with anyio.create_task_group() as tasks:
                bond = cls(tasks, policy, on_round, patience, probing, config)
                closing.callback(bond.close)
                bond.uplinks.unused = unused
                await bond.uplinks.vpns.look(specs)
                bond.reconfigure(specs, policy)
                # It outlives the links, so that it saves their last bytes too.
                bookkeeping.start_soon(bond.context.ledger.run)
                tasks.start_soon(bond.engine.run)
                tasks.start_soon(bond.uplinks.run)
                yield bond
                # The last record then counts every byte.
                bond.engine.step(time.monotonic())
                tasks.cancel_scope.cancel()
            bookkeeping.cancel_scope.cancel()

    @abstractmethod
    def _kind(self, scheme: str) -> str:
        """The owner of such links, as `module:Class`."""

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Meanwhile a file waits for the links."""
        self._users += 1
        try:
            yield
        finally:
            self._users -= 1

    def close(self) -> None:
        """Called once the links have stopped."""

    @property
    def links(self) -> list[Link]:
        return self.context.links

    @property
    def trouble(self) -> str:
        """Why links are not up; empty if all are."""
        return reasons([link for link in self.links if link.state is not State.UP])

    def reconfigure(self, specs: Sequence[LinkSpec], policy: Policy) -> None:
        """Unchanged links keep their connections. If this raises, nothing has changed."""
        self.uplinks.configure(specs, lambda links: self._set_links(links, policy))

    def _set_links(self, specs: Sequence[LinkSpec], policy: Policy) -> None:
        check_links(specs, policy, probing=self._probing)
        running = {link.spec: link for link in self.links}
        links = [running.get(spec) or self._owner_for(spec).make_link(spec) for spec in specs]
        for link in set(self.links) - set(links):
            self.engine.remove(link)
            self._link_scopes.pop(link).cancel()
        for link in links:
            if link not in self._link_scopes:
                self._link_scopes[link] = anyio.CancelScope()
                self._tasks.start_soon(_run_link, link, self._link_scopes[link])
                self.engine.add(link)
        self.context.links[:] = links
        self.engine.policy = self.context.policy = policy
        self._owner = self._owner_for(specs[0])

    def _owner_for(self, spec: LinkSpec) -> Owner:
        kind = self._kind(spec.url.scheme)
        # Filler needs no common destination, so each probed link may lead somewhere else.
        key = spec.name if self._probing else kind
        if key not in self._owners:
            self._owners[key] = pkgutil.resolve_name(kind)(self.context)
            self._tasks.start_soon(self._owners[key].run)
        return self._owners[key]

    def _on_record(self, record: RoundRecord) -> None:
        self.outages.look(self.links, record.now, delivering=bool(self._users))
        self._on_round(record)


AnyBond = TypeVar("AnyBond", bound=Bond[Any])


async def _run_link(link: Link, scope: anyio.CancelScope) -> None:
    with scope:
        await link.run()
