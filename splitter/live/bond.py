"""The sending end of SRTLA: one stream over a group of links. No I/O and no clock.

The stream's rate is the engine's demand, and each link takes packets from the one backlog as its quota and
its window allow. No link holds a long queue, so packets arrive nearly in order.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from splitter.common.log import log
from splitter.engine.channel import State
from splitter.engine.engine import Engine
from splitter.live import srt, srtla
from splitter.live.backlog import Backlog
from splitter.live.link import JOIN_SECONDS, StreamLink

TICK_SECONDS = 0.004
IDLE_TICK_SECONDS = 0.05
# The demand is above the stream's rate, for copies and key frames, and enough to clear the backlog this soon.
DEMAND_OF_RATE = 1.1
CLEARING_SECONDS = 0.2
LEAST_DEMAND = 125_000
RATE_MEMORY_SECONDS = 1.0
FITS_AGAIN_SECONDS = 10.0


class Bond:
    def __init__(self, engine: Engine, group_id: bytes, to_encoder: Callable[[bytes], None]) -> None:
        """`group_id` is random; the receiver replaces its second half."""
        self.backlog = Backlog()
        self.links: list[StreamLink] = []
        self.rate = 0.0
        """The stream's, in bytes a second."""
        self._engine = engine
        self._group_id = group_id
        self._to_encoder = to_encoder
        self._wants_group = False
        self._asked_at = self._round_at = -math.inf
        self._dropped_at: float | None = None
        self._counted = replace(self.backlog.stats)

    @property
    def fits(self) -> bool:
        return self._dropped_at is None

    @property
    def wait(self) -> float:
        """Seconds until the next `tick`."""
        busy = self.backlog.queued_bytes or any(link.joined and link.lane.in_flight for link in self.links)
        return TICK_SECONDS if busy else IDLE_TICK_SECONDS

    def add(self, link: StreamLink) -> None:
        self.links.append(link)
        link.context.links.append(link)
        self._engine.add(link)

    def from_encoder(self, packet: bytes, now: float) -> None:
        if srt.is_data(packet):
            self.backlog.add(packet, now)
        elif links := self._usable():
            min(links, key=lambda link: (link.spec.priority, link.lane.latency(now))).send(packet)

    def from_link(self, packet: bytes, link: StreamLink, now: float) -> None:
        link.received(packet, now)
        kind = packet[:2]
        if srt.is_control(packet) or srt.is_data(packet):
            self.backlog.latency = srt.agreed_latency(packet) or self.backlog.latency
            self._to_encoder(packet)
        elif kind == srtla.UNKNOWN_GROUP:
            # Each request may make a group, so only one is under way at a time.
            if not link.joined and not self._usable() and now - self._asked_at >= 2 * JOIN_SECONDS:
                self._wants_group, self._asked_at = True, now
                link.send(srtla.NEW_GROUP + self._group_id)
        elif kind == srtla.GROUP:
            self._take_group(srtla.group_id(packet))
        elif kind in (srtla.ERROR, srtla.REFUSED) and not link.joined:
            link.health.failed("the receiver refuses the link; it may be full", now, refused=True)

    def tick(self, now: float) -> None:
        for link in self.links:
            link.tend(self._group_id, now)
        self.backlog.expire(now)
        if now - self._round_at >= self._engine.policy.round_seconds:
            self._end_round(now)
        # The link that is furthest behind its quota would be starved by one that always went first.
        links = sorted(self._usable(), key=lambda link: link.lane.in_flight / (link.lane.quota or 1))
        while links:
            links = [link for link in links if link.send_frame(now)]

    def _usable(self) -> list[StreamLink]:
        return [link for link in self.links if link.joined and link.state is State.UP]

    def _take_group(self, group_id: bytes | None) -> None:
        if self._wants_group and group_id and group_id.startswith(self._group_id[: srtla.SENDERS_HALF]):
            self._group_id, self._wants_group = group_id, False
            for link in self.links:
                link.ask_at_once()

    def _end_round(self, now: float) -> None:
        stats, seconds = self.backlog.stats, now - self._round_at
        rate = (stats.stream_bytes - self._counted.stream_bytes) / seconds
        self.rate += (rate - self.rate) * min(seconds / RATE_MEMORY_SECONDS, 1)
        if stats.dropped_packets > self._counted.dropped_packets:
            if self.fits:
                log.warning("the stream does not fit the links that are up, so packets are dropped")
            self._dropped_at = now
        elif self._dropped_at is not None and now - self._dropped_at > FITS_AGAIN_SECONDS:
            log.info("packets are no longer dropped")
            self._dropped_at = None
        self._round_at, self._counted = now, replace(stats)
        demand = DEMAND_OF_RATE * max(self.rate, rate) + self.backlog.queued_bytes / CLEARING_SECONDS
        self._engine.policy = replace(self._engine.policy, rate=max(demand, LEAST_DEMAND))
        self._engine.step(now)
