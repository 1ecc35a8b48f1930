"""The sending end of SRTLA: one stream over a group of links. No I/O and no clock.

The stream's rate is the engine's demand, and each link takes packets from the one queue as its quota and
its window allow. No link holds a long queue, so packets arrive nearly in order.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from splitter.common.log import log
from splitter.common.units import format_rate
from splitter.engine.channel import State
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.live import srt, srtla
from splitter.live.demand import Demand
from splitter.live.link import JOIN_SECONDS, StreamLink
from splitter.live.send_queue import SendQueue

TICK_SECONDS = 0.004
IDLE_TICK_SECONDS = 0.05
FITS_AGAIN_SECONDS = 10.0
# A dear link that has a quota only because of a probe takes packets once this much of the stream waits.
BEHIND_SECONDS = 0.05


class StreamSession:
    def __init__(
        self,
        policy: Policy,
        group_id: bytes,
        to_encoder: Callable[[bytes], None],
        on_round: Callable[[RoundRecord], None],
    ) -> None:
        """The policy's rate is not used. `group_id` is random; the receiver replaces its second half."""
        self.policy = policy
        self.queue = SendQueue()
        self.demand = Demand()
        self.links: list[StreamLink] = []
        self._engine = Engine(policy)
        self.group_id = group_id
        self._to_encoder = to_encoder
        self._on_round = on_round
        self._wants_group = False
        self._asked_at = self._round_at = -math.inf
        self._dropped_at: float | None = None
        self._counted = replace(self.queue.stats)
        self._dearest_needed = math.inf
        """The highest priority number that the stream itself needs."""

    @property
    def fits(self) -> bool:
        return self._dropped_at is None

    @property
    def wait(self) -> float:
        """Seconds until the next `tick`."""
        busy = self.queue.queued_bytes or any(link.lane.in_flight for link in self._usable())
        return TICK_SECONDS if busy else IDLE_TICK_SECONDS

    def add(self, link: StreamLink) -> None:
        self.links.append(link)
        link.context.links.append(link)
        self._engine.add(link)

    def remove(self, link: StreamLink, now: float) -> None:
        link.leave(now)
        self.links.remove(link)
        link.context.links.remove(link)
        self._engine.remove(link)

    def from_encoder(self, packet: bytes, now: float) -> None:
        if srt.is_data(packet):
            self.queue.add(packet, now)
        elif links := self._usable():
            min(links, key=lambda link: (link.shunned, link.spec.priority, link.trip)).send(packet)

    def from_link(self, packet: bytes, link: StreamLink, now: float) -> None:
        link.received(packet, now)
        kind = packet[:2]
        if srt.is_control(packet) or srt.is_data(packet):
            self.queue.latency = srt.agreed_latency(packet) or self.queue.latency
            self._to_encoder(packet)
        elif kind == srtla.UNKNOWN_GROUP:
            # Each request may make a group, so only one is under way at a time.
            if not link.joined and not self._usable() and now - self._asked_at >= 2 * JOIN_SECONDS:
                self._wants_group, self._asked_at = True, now
                link.send(srtla.NEW_GROUP + self.group_id)
        elif kind == srtla.GROUP:
            self._take_group(srtla.group_id(packet))
        elif kind in (srtla.ERROR, srtla.REFUSED) and not link.joined:
            link.health.failed("the receiver refuses the link; it may be full", now, refused=True)

    def tick(self, now: float) -> None:
        for link in self.links:
            link.tend(self.group_id, now)
        self.queue.expire(now)
        links = self._usable()
        if self._doubt_silent(links, now) or now - self._round_at >= self.policy.round_seconds:
            self._end_round(now)
        self._send(links, now)

    def _usable(self) -> list[StreamLink]:
        return [link for link in self.links if link.joined and link.state is State.UP]

    def _doubt_silent(self, links: list[StreamLink], now: float) -> bool:
        """True if a link has just become doubtful, so that its share must go to the others at once."""
        silent = [link for link in links if link.is_silent(now)]
        if len(silent) == len(links):
            silent = []
        newly = [link for link in silent if not link.doubtful]
        for link in links:
            link.doubtful = link in silent
        for link in newly:
            link.copy_flights()
        return bool(newly) and now > self._round_at

    def _send(self, links: list[StreamLink], now: float) -> None:
        if self.queue.queued_bytes <= BEHIND_SECONDS * self.demand.rate:
            links = [link for link in links if link.spec.priority <= self._dearest_needed]
        while links:
            # The quotas add up to more than the stream, so each link gets the same part of its own.
            link = min(links, key=lambda link: (link.spec.priority, link.quota_spent))
            padded = self.demand.padded and link.spec.priority <= self._dearest_needed
            if not link.send_frame(now, padded=padded):
                links.remove(link)

    def _take_group(self, group_id: bytes | None) -> None:
        if self._wants_group and group_id and group_id.startswith(self.group_id[: srtla.SENDERS_HALF]):
            self.group_id, self._wants_group = group_id, False
            for link in self.links:
                link.ask_at_once()

    def _end_round(self, now: float) -> None:
        stats, links = self.queue.stats, self._usable()
        self.demand.count(stats.stream_bytes - self._counted.stream_bytes, now - self._round_at)
        self._judge_fit(stats.dropped_packets > self._counted.dropped_packets, now)
        self._round_at, self._counted = now, replace(stats)
        quickest = min((link.trip for link in links), default=0.0)
        for link in links:
            link.judge_trip(quickest)
        self._engine.policy = replace(self.policy, rate=self._next_demand(links, now))
        record = self._engine.step(now)
        self.demand.learn(record)
        # The engine's demand has margins and probes in it. What the user asked for is the stream.
        rate, feasible = round(self.demand.rate), self.fits and bool(links)
        self._on_round(record._replace(demand=rate, feasible=feasible, waste_bytes=stats.dropped_bytes))

    def _next_demand(self, links: list[StreamLink], now: float) -> float:
        if not self.policy.protocol_class.tracks_changes:
            self._dearest_needed = math.inf
            return self.demand.steady()
        was_probing = self.demand.probing
        demand = self.demand.moving(self.queue.queued_bytes, now)
        if not self.demand.probing:
            self._dearest_needed = math.inf
        elif not was_probing:
            self._dearest_needed = max((link.spec.priority for link in links if link.lane.quota), default=0)
        # The cheapest link that is up is always needed.
        cheapest = min((link.spec.priority for link in links if not link.shunned), default=0)
        self._dearest_needed = max(self._dearest_needed, cheapest)
        return demand

    def _judge_fit(self, dropped: bool, now: float) -> None:
        if dropped:
            if self.fits:
                log.warning(
                    "the stream does not fit the links that are up, so packets are dropped",
                    bitrate=format_rate(self.demand.level),
                )
            self._dropped_at = now
        elif self._dropped_at is not None and now - self._dropped_at > FITS_AGAIN_SECONDS:
            log.info("packets are no longer dropped")
            self._dropped_at = None
