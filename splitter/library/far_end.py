"""Links and what they lead to: a standing far end, or a receiver that ssh starts.

`connect`, the commands and the daemon all get their running links from `FarEnd.open`.
"""

import os
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote

from yarl import URL

from splitter.common.errors import UsageError
from splitter.common.log import log
from splitter.common.places import find_config
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.library.flags import Flags, flag_for
from splitter.links.auto import expand_auto
from splitter.links.destinations import PLAIN_SCHEMES
from splitter.links.parse import LinkError, LinkWords, pair_up, parse_links
from splitter.links.spec import LinkSpec
from splitter.links.watch import has_successor
from splitter.net.dial import check_via
from splitter.send.bond import AnyBond
from splitter.ssh.target import SshTarget

if TYPE_CHECKING:
    from splitter.ssh.login import RemoteReceiver
    from splitter.tunnel.grants import Grants

PATIENCE_SECONDS = 15.0

Adjust = Callable[[list[LinkWords]], list[LinkWords]]


@dataclass(frozen=True)
class FarEnd:
    links: list[LinkSpec]
    ssh: SshTarget | None = None
    patience: float | None = None
    receiver: "RemoteReceiver | None" = None
    config: Path | None = None
    """The config that the links come from."""
    lends_caps: bool = False
    """That config's caps are to bind other processes too, as the daemon's do."""
    demand: Policy | None = None
    """That config's."""
    spare_vias: frozenset[str] = frozenset()
    """The ways that only the config names. One that is missing is a link that is down, not a typo."""
    unused: Sequence[LinkSpec] = ()
    """The config's links that have caps and that the flags left out."""

    @classmethod
    def find(
        cls,
        flags: Flags,
        config: str | None,
        schemes: Sequence[str],
        pass_over: Callable[[UsageError], None],
        adjust: Adjust = list,
    ) -> "FarEnd":
        """From the flags, and from a config where they are not enough. It blocks.

        `pass_over` is told of a bad config that nobody named, and `adjust` has the last word on the links.
        """
        configured = None
        if (config or not flags.suffice) and (path := find_config(config)):
            from splitter.library.configured import read_configured

            configured = read_configured(path, flags, schemes, pass_over, named=bool(config))
        if configured is None:
            if not flags.to:
                raise UsageError(
                    "say where to send: give --to or --config, or pair with `splitter init sender`"
                )
            pairs = pair_up(flags.to, flags.via)
            words = [replace(flags.towards(to).shared, to=to, via=via) for to, via in pairs]
            return cls(_links(words, flags, adjust), flags.ssh)
        spare = frozenset(each.via for each in configured.words if each.via and each.via not in flags.via)
        return cls(
            _links(configured.words, flags, adjust),
            flags.ssh,
            config=configured.path,
            demand=configured.policy,
            spare_vias=spare,
            unused=configured.unused,
        )

    @cached_property
    def expanded_links(self) -> list[LinkSpec]:
        """The links with `auto` expanded. The log may not be set up yet, so only the Sender warns."""
        return expand_auto(self.links, quietly=True)

    @property
    def link_names(self) -> list[str]:
        return [link.name for link in self.expanded_links]

    def check_ways(self, flag_naming: Callable[[str], str] = lambda via: "--via") -> None:
        """Raise UsageError for a device or an address that the user named, and that this machine lacks."""
        for via in (link.via for link in self.expanded_links if link.via and link.via not in self.spare_vias):
            try:
                check_via(via)
            except UsageError as error:
                if not has_successor(via, self.links):
                    raise UsageError(
                        f"{flag_naming(via)}: {error}; add --wait if it will appear later"
                    ) from None

    def url_over_ssh(self, path: str) -> URL:
        """What to fetch for a path that was given to `started` as `read`, or for one below it."""
        return self.links[0].url.with_path("/" + quote(os.fsencode(path), safe=""), encoded=True)

    @contextmanager
    def started(
        self,
        *,
        files: bool = False,
        dry_run: bool = False,
        grants: "Grants | None" = None,
        read: Sequence[str] = (),
        as_guest: bool = False,
    ) -> Iterator["FarEnd"]:
        """Starts an ssh:// receiver. Enter this outside the event loop, since ssh may ask for a password."""
        if self.config:
            log.info("using the config", path=str(self.config))
        if self.ssh is None:
            yield self
            return
        from splitter.ssh import login, sending

        with login.start_receiver(
            self.ssh, login.Purpose(files, dry_run, grants, read, as_guest)
        ) as receiver:
            links, patience = (
                sending.redirect(self.links, receiver),
                self.patience and sending.PATIENCE_SECONDS,
            )
            yield replace(self, links=links, patience=patience, receiver=receiver)

    @asynccontextmanager
    async def open(
        self,
        kind: type[AnyBond],
        policy: Policy,
        on_round: Callable[[RoundRecord], None],
        *,
        probing: bool = False,
    ) -> AsyncIterator[AnyBond]:
        """The links at work for a Sender or a Getter."""
        lender = self.config if self.lends_caps else None
        opening = kind.open(
            self.links, policy, on_round, self.patience, probing=probing, config=lender, unused=self.unused
        )
        if self.receiver is not None:
            from splitter.ssh.sending import watching_receiver

            opening = watching_receiver(self.receiver, opening)
        async with opening as bond:
            yield bond


def _links(words: list[LinkWords], flags: Flags, adjust: Adjust) -> list[LinkSpec]:
    try:
        links = parse_links(adjust(words))
    except LinkError as error:
        raise UsageError(f"{flag_for(error.key)}: {error}") from None
    if flags.shared.ca_file and all(link.url.scheme in PLAIN_SCHEMES for link in links):
        raise UsageError("--ca-file: no link is encrypted: write tls:// or https:// in --to, or leave it out")
    return links
