"""The links of a command and what they lead to: a standing far end, or a receiver that ssh starts."""

from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import anyio

from splitter.common.log import log
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.links.auto import expand_auto
from splitter.links.spec import LinkSpec
from splitter.send.bond import AnyBond
from splitter.send.outages import NoLinkWorks
from splitter.ssh.target import SshTarget

if TYPE_CHECKING:
    from splitter.ssh.login import RemoteReceiver
    from splitter.tunnel.grants import Grants


@dataclass(frozen=True)
class FarEnd:
    links: list[LinkSpec]
    ssh: SshTarget | None = None
    patience: float | None = None
    receiver: "RemoteReceiver | None" = None
    config: Path | None = None
    """The config that the links come from."""
    demand: Policy | None = None
    """That config's."""
    spare_vias: frozenset[str] = frozenset()
    """The ways that only the config names. One that is missing is a link that is down, not a typo."""
    unused: Sequence[LinkSpec] = ()
    """The config's links that have caps and that the flags left out."""

    @cached_property
    def expanded_links(self) -> list[LinkSpec]:
        """The links with `auto` expanded. The log may not be set up yet, so only the Sender warns."""
        return expand_auto(self.links, quietly=True)

    @property
    def link_names(self) -> list[str]:
        return [link.name for link in self.expanded_links]

    @contextmanager
    def started(
        self,
        *,
        files: bool = False,
        dry_run: bool = False,
        grants: "Grants | None" = None,
        read: Sequence[str] = (),
    ) -> Iterator["FarEnd"]:
        """Starts an ssh:// receiver. Enter this before the event loop, since ssh may ask for a password."""
        if self.config:
            log.info("using the config", path=str(self.config))
        if self.ssh is None:
            yield self
            return
        from splitter.ssh import login, sending

        purpose = login.Purpose(files, dry_run, grants, read)
        with login.start_receiver(self.ssh, purpose) as receiver:
            links, patience = (
                sending.redirect(self.links, receiver),
                self.patience and sending.PATIENCE_SECONDS,
            )
            try:
                yield replace(self, links=links, patience=patience, receiver=receiver)
            except* NoLinkWorks as group:
                error: BaseException = group
                while isinstance(error, BaseExceptionGroup):
                    error = error.exceptions[0]
                assert isinstance(error, NoLinkWorks)
                raise (error if error.capped else sending.explain_blocked(error, receiver)) from None

    @asynccontextmanager
    async def open(
        self,
        kind: type[AnyBond],
        policy: Policy,
        on_round: Callable[[RoundRecord], None],
        *,
        probing: bool = False,
    ) -> AsyncIterator[AnyBond]:
        async with (
            kind.open(
                self.links, policy, on_round, self.patience, probing=probing, unused=self.unused
            ) as bond,
            anyio.create_task_group() as tasks,
        ):
            if self.receiver is not None:
                from splitter.ssh.sending import watch_receiver

                bond.outages.expects_late_start = False
                tasks.start_soon(watch_receiver, self.receiver, bond)
            yield bond
            tasks.cancel_scope.cancel()
