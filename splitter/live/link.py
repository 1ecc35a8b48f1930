"""One link of a stream, as a channel of the engine. A subclass does the I/O.

A receiver acknowledges only every tenth packet, which would leave a slow link's window shut. So keepalives
carry the count of bytes sent before them. Their echo shows that those bytes have left the network, and the
acknowledgements show which of them arrived.
"""

import math
import struct
from abc import abstractmethod
from collections import OrderedDict

from splitter.common.errors import UsageError
from splitter.engine.channel import State
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.live import srt, srtla
from splitter.live.backlog import Backlog, Packet

MARKER = struct.Struct("!2sQ")
MARKER_SECONDS = 0.02
KEEPALIVE_SECONDS = 0.5
JOIN_SECONDS = 0.25
# IPv6's and UDP's headers, so that a cap is never overrun.
HEADER_BYTES = 48
# A packet is lost once one that left this many bytes after it is acknowledged.
REORDERING_BYTES = 3 * srt.LARGEST_PACKET
MOST_FLIGHTS = 16384


class StreamLink(Link):
    def __init__(self, spec: LinkSpec, context: LinkContext, backlog: Backlog) -> None:
        super().__init__(spec, context)
        self.joined = False
        self.heard_at = 0.0
        self._backlog = backlog
        self._flights: OrderedDict[int, tuple[Packet, int]] = OrderedDict()
        """By sequence number, each with the count of bytes sent up to its end."""
        self._sent = self._passed = self._unbilled = 0
        self._marked_at = self._asked_at = -math.inf

    @abstractmethod
    def transmit(self, packet: bytes) -> None:
        """Put one datagram on the link."""

    async def fill(self) -> None:
        raise UsageError("an SRTLA receiver takes no filler")

    def quota_changed(self) -> None:
        """The bond looks at every link after each round."""

    def bill(self) -> None:
        self.account.add(self._unbilled)
        self._unbilled = 0

    def send(self, packet: bytes) -> None:
        self._unbilled += len(packet) + HEADER_BYTES
        self.transmit(packet)

    def send_frame(self, now: float) -> bool:
        """Send as much of the backlog as the lane allows at once. False if that was nothing."""
        if not (allowance := self.lane.allowance(now)):
            return False
        before = self._sent
        while self._sent - before < allowance and (packet := self._backlog.take(now)):
            size, sequence = len(packet.data), srt.sequence(packet.data)
            self.resent_bytes += size * (packet.sent_at is not None)
            self._sent += size
            packet.sent_at = now
            self._flights.pop(sequence, None)
            self._flights[sequence] = packet, self._sent
            if len(self._flights) > MOST_FLIGHTS:
                self._flights.popitem(last=False)
            self.send(packet.data)
        if self._sent == before:
            self.lane.starve(now)
            return False
        self.lane.sent(self._sent - before, now)
        return True

    def tend(self, group_id: bytes, now: float) -> None:
        """Notice a silence, and send the keepalive or the request to join that is due."""
        if self.capped:
            return
        silence, stall = now - self.heard_at, self.lane.stall_seconds
        if self.joined and (
            min(self.lane.silence(now), silence) > stall or silence > 2 * KEEPALIVE_SECONDS + stall
        ):
            self.health.stalled()
            self.leave(now)
        if self.health.state is State.STALLED and silence > self.health.patience(stall):
            self.health.failed("the receiver does not answer", now, strike=True)
        if not self.joined:
            if now - self._asked_at >= JOIN_SECONDS:
                self._asked_at = now
                self.send(srtla.GROUP + group_id)
        elif now - self._marked_at >= (MARKER_SECONDS if self._sent > self._passed else KEEPALIVE_SECONDS):
            self._marked_at = now
            self.send(MARKER.pack(srtla.KEEPALIVE, self._sent))

    def leave(self, now: float) -> None:
        """Give what is in flight to the other links, and ask to join again."""
        self.joined = False
        for packet, _ in self._flights.values():
            self._backlog.repair(packet)
        self.lane.skip_flight(now)

    def ask_at_once(self) -> None:
        self._asked_at = -math.inf

    def received(self, packet: bytes, now: float) -> None:
        self._unbilled += len(packet) + HEADER_BYTES
        kind = packet[:2]
        if kind == srtla.LINK_ACK:
            self._acknowledged(srtla.acknowledged(packet), now)
        elif kind == srtla.KEEPALIVE and len(packet) >= MARKER.size:
            self._pass(MARKER.unpack_from(packet)[1], 0, now)
        elif kind == srtla.JOINED and not self.joined:
            self._join(now)
        else:
            # SRT's packets show only that the way back works.
            return
        self.heard_at = now

    def _join(self, now: float) -> None:
        self.joined = True
        self._flights.clear()
        self._pass(self._sent, 0, now)
        if self.health.state is State.STALLED:
            self.health.resumed(now, now - self.heard_at)
        else:
            self.lane = self.fresh_lane()
            self.health.connected(now)

    def _acknowledged(self, sequences: tuple[int, ...], now: float) -> None:
        newest = lost = 0
        for sequence in sequences:
            if flight := self._flights.pop(sequence, None):
                packet, newest = flight[0], max(newest, flight[1])
                self.delivered_bytes += 0 if packet.counted else len(packet.data)
                packet.acknowledged_at, packet.counted = now, True
        while self._flights and next(iter(self._flights.values()))[1] < newest - REORDERING_BYTES:
            packet, _ = self._flights.popitem(last=False)[1]
            if self.joined:
                lost += len(packet.data)
                self._backlog.repair(packet)
        self._pass(newest, lost, now)

    def _pass(self, count: int, lost: int, now: float) -> None:
        if count <= self._sent:
            self._passed = max(self._passed, count)
            self.lane.update(now, self._sent - self._passed, lost)
