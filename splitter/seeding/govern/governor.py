"""The governor's rounds: read the counters, step the engine, set the limits."""

import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext

import anyio
from anyio.abc import TaskStatus

from splitter.common.errors import SplitterError
from splitter.common.log import log
from splitter.engine.channel import Terms
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.seeding.govern.channel import FLOOR, TorrentChannel
from splitter.seeding.govern.client import Client, ClientAway, LoginRefused, Torrent, UploadLimit
from splitter.seeding.govern.limits import Limits
from splitter.seeding.govern.saved import SavedLimits
from splitter.seeding.govern.selection import Selection
from splitter.seeding.summary import Summary

ROUND_SECONDS = 3.0
PATIENCE_ROUNDS = 5
# An inactive torrent stays governed for this long, or it would upload unchecked when its peers return.
LINGER_SECONDS = 30.0
RESTORE_SECONDS = 15.0


class Governor:
    def __init__(
        self,
        client: Client,
        saved: SavedLimits,
        summary: Summary,
        selection: Selection,
        dry_run: Callable[[list[tuple[str, float, int]]], None] | None = None,
    ) -> None:
        """A `dry_run` changes nothing, and is told each torrent's name, rate and limit every round."""
        self.channels: dict[str, TorrentChannel] = {}
        self._client = client
        self._saved = saved
        self._summary = summary
        self._selection = selection
        self._dry_run = dry_run
        policy = Policy(summary.budget, round_seconds=ROUND_SECONDS, patience=PATIENCE_ROUNDS)
        self._engine = Engine(policy, summary.on_round)

    async def run(self, *, task_status: TaskStatus[None] = anyio.TASK_STATUS_IGNORED) -> None:
        """Govern until cancelled, then give the user's limits back."""
        with nullcontext() if self._dry_run else self._saved.locked():
            limits = Limits(self._client, self._saved)
            # A wrong address is an error now; once the client has answered, its absence is only a wait.
            torrents = await limits.read()
            log.info(
                "governing", client=self._client.title, url=str(self._client.url), torrents=len(torrents)
            )
            task_status.started()
            try:
                await self._govern(limits, torrents)
            except LoginRefused as error:
                raise LoginRefused(f"{error}{self._left_behind(limits)}") from None
            except BaseException:
                await self._restore(limits)
                raise

    async def _govern(self, limits: Limits, torrents: Sequence[Torrent] | None) -> None:
        self._summary.client_up = True
        while True:
            try:
                if torrents is None:
                    torrents = await limits.read()
                began = time.monotonic()
                await self.round(limits, torrents, began)
                if not self._summary.client_up:
                    log.info("client is back", client=self._client.title)
                    self._summary.client_up = True
                busiest = sorted(self.channels.values(), key=lambda each: -each.rate)
                await self._client.await_counters(began + ROUND_SECONDS, [each.name for each in busiest])
            except ClientAway as error:
                self._lose_client(error)
                await anyio.sleep(ROUND_SECONDS)
            torrents = None

    async def round(self, limits: Limits, torrents: Sequence[Torrent], now: float) -> None:
        self._follow(limits, torrents, now)
        self._engine.step(now)
        wanted = self._wanted()
        if self._dry_run:
            self._dry_run(
                [(each.torrent.name, each.rate, wanted[each.name].rate) for each in self.channels.values()]
            )
        else:
            await limits.apply(wanted)
        for name, channel in self.channels.items():
            channel.in_force = wanted[name].rate
            log.debug(
                "limit", torrent=channel.torrent.name, uploading=round(channel.rate), limit=channel.in_force
            )

    def _wanted(self) -> dict[str, UploadLimit]:
        """Each quota as a limit, never so low that a quiet torrent cannot show a new appetite."""
        weights = sum(each.terms.weight for each in self.channels.values())
        # Budget is left over only when no torrent is known to want more, so all of them get a part of it.
        spare = self._summary.budget - sum(each.quota for each in self.channels.values())
        wanted = {}
        for name, channel in self.channels.items():
            part, ceiling = channel.terms.weight / weights, channel.terms.limit
            rate = max(channel.quota + spare * part, min(FLOOR, self._summary.budget * part))
            wanted[name] = self._client.limit_for(rate if ceiling is None else min(rate, ceiling))
        return wanted

    def _follow(self, limits: Limits, torrents: Sequence[Torrent], now: float) -> None:
        """Keep one channel for each chosen torrent that is active, or lately was."""
        chosen = {each.hash: each for each in torrents if self._selection.takes(each.labels)}
        for name, torrent in chosen.items():
            channel = self.channels.get(name)
            if channel is not None:
                channel.terms = self._terms(limits, torrent)
                channel.read(torrent, now)
                if channel.has_woken:
                    self._engine.remove(self.channels.pop(name))
            if torrent.active and name not in self.channels:
                self.channels[name] = TorrentChannel(torrent, self._terms(limits, torrent), now)
                self._engine.add(self.channels[name])
        for name, channel in list(self.channels.items()):
            if name not in chosen or now - channel.last_active > LINGER_SECONDS:
                self._engine.remove(self.channels.pop(name))

    def _terms(self, limits: Limits, torrent: Torrent) -> Terms:
        own = limits.own(torrent)
        return Terms(limit=own.rate if own.enabled else None, weight=self._selection.weight(torrent.labels))

    def _lose_client(self, error: ClientAway) -> None:
        if self._summary.client_up:
            log.warning("client is away; waiting for it", reason=str(error))
            self._summary.client_up = False
        while self.channels:
            self._engine.remove(self.channels.popitem()[1])
        self._engine.step(time.monotonic())

    async def _restore(self, limits: Limits) -> None:
        if self._dry_run or not limits.borrowed:
            return
        try:
            with anyio.fail_after(RESTORE_SECONDS, shield=True):
                await limits.restore()
        except (ClientAway, LoginRefused, TimeoutError) as error:
            cause = str(error) or f"{self._client.title} took too long"
            raise SplitterError(f"{cause}{self._left_behind(limits)}") from None
        log.info("your own limits are restored")

    def _left_behind(self, limits: Limits) -> str:
        if not limits.borrowed:
            return ""
        return f". Your own limits are saved in {self._saved.path}, and the next run restores them"
