"""One link of a stream, as a channel of the engine. A subclass does the I/O.

A receiver acknowledges only every tenth packet, which would leave a slow link's window shut. So keepalives
carry the count of bytes sent before them. Their echo shows that those bytes have left the network, and the
acknowledgements show which of them arrived.

A link that has been silent for longer than its jitter explains is *doubtful*: it gets no quota, and the other
links send copies of what it holds if they have room. A longer silence makes it leave the group.
"""

import math
import struct
from abc import abstractmethod
from collections.abc import Iterator

from splitter.common.errors import UsageError
from splitter.common.log import log
from splitter.datagrams import lateness
from splitter.engine.channel import State, Terms
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.live import srt, srtla
from splitter.live.flights import Flights
from splitter.live.send_queue import Packet, SendQueue

# The type, the count of bytes sent, and the time in milliseconds.
MARKER = struct.Struct("!2sQQ")
MARKER_SECONDS = 0.02
KEEPALIVE_SECONDS = 0.5
JOIN_SECONDS = 0.25
# IPv6's and UDP's headers, so that a cap is never overrun.
HEADER_BYTES = 48
TRIP_SMOOTHING = 1 / 8
LONGEST_TRIP = 10.0
TOO_SLOW = "its delay is too long for SRT's latency"


class StreamLink(Link):
    def __init__(self, spec: LinkSpec, context: LinkContext, queue: SendQueue) -> None:
        super().__init__(spec, context)
        self.joined = False
        self.heard_at = 0.0
        self.doubtful = self.too_slow = self._said_too_slow = False
        self.trip = math.inf
        """The keepalives' round trip, which unlike the lane's is known on a link without a quota."""
        self.quota_spent = 0.0
        """Seconds of its quota that the link has used in this round."""
        self._queue = queue
        self._flights = Flights()
        self._sent = self._passed = self._unbilled = 0
        self._marked_at = self._asked_at = -math.inf

    @abstractmethod
    def transmit(self, packet: bytes) -> None:
        """Put one datagram on the link."""

    @property
    def shunned(self) -> bool:
        return self.doubtful or self.too_slow

    @property
    def terms(self) -> Terms:
        return super().terms._replace(limit=0.0) if self.shunned else super().terms

    @property
    def reason(self) -> str:
        return super().reason or (TOO_SLOW if self.too_slow else "")

    async def fill(self) -> None:
        raise UsageError("an SRTLA receiver takes no filler")

    def quota_changed(self) -> None:
        self.quota_spent = 0.0

    def bill(self) -> None:
        self.account.add(self._unbilled)
        self._unbilled = 0

    def send(self, packet: bytes) -> None:
        self._unbilled += len(packet) + HEADER_BYTES
        self.transmit(packet)

    def send_frame(self, now: float, *, padded: bool) -> bool:
        """Send as much of the queue as the lane allows at once. False if that was nothing."""
        if not (allowance := self.lane.allowance(now)):
            return False
        before = self._sent
        while self._sent - before < allowance:
            if packet := self._queue.take(now):
                self._launch(packet, packet.data)
                packet.sent_at, packet.carrier = now, self
            elif padded and (packet := self._queue.take_padding(now)):
                # Unmarked, it would teach the receiver that packets come this late.
                self._launch(packet, srt.as_retransmitted(packet.data))
            else:
                break
        if not (size := self._sent - before):
            self.lane.starve(now)
            return False
        self.lane.sent(size, now)
        self.quota_spent += size / self.lane.quota
        return True

    def _launch(self, packet: Packet, data: bytes) -> None:
        self.resent_bytes += len(data) * (packet.sent_at is not None)
        self._sent += len(data)
        self._flights.launch(packet, self._sent)
        self.send(data)

    def is_silent(self, now: float) -> bool:
        return lateness.is_silent(self.lane, self.heard_at, now)

    def copy_flights(self) -> None:
        for packet in self._carrying():
            self._queue.copy(packet)

    def judge_trip(self, quickest: float) -> None:
        self.too_slow = lateness.is_too_slow(self.trip, quickest, self._queue.latency)
        if self.too_slow and not self._said_too_slow:
            self._said_too_slow = True
            log.warning("link is left unused", link=self.name, reason=TOO_SLOW)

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
            self._flights.marked(self._sent)
            self.send(srtla.padded(MARKER.pack(srtla.KEEPALIVE, self._sent, int(now * 1000))))

    def leave(self, now: float) -> None:
        """Give what is in flight to the other links, and ask to join again."""
        self.joined = self.doubtful = self.too_slow = False
        self._queue.hurry_copies()
        for packet in self._carrying():
            self._queue.repair(packet)
        self.lane.skip_flight(now)

    def _carrying(self) -> Iterator[Packet]:
        return (packet for packet in self._flights if packet.carrier is self)

    def ask_at_once(self) -> None:
        self._asked_at = -math.inf

    def received(self, packet: bytes, now: float) -> None:
        self._unbilled += len(packet) + HEADER_BYTES
        kind = packet[:2]
        if kind == srtla.LINK_ACK:
            self._acknowledged(srtla.acknowledged(packet), now)
        elif kind == srtla.KEEPALIVE and len(packet) >= MARKER.size:
            self._echoed(packet, now)
        elif kind == srtla.JOINED and not self.joined:
            self._join(now)
        else:
            # SRT's packets show only that the way back works.
            return
        self.heard_at = now

    def _echoed(self, marker: bytes, now: float) -> None:
        _, count, milliseconds = MARKER.unpack_from(marker)
        self._flights.echoed(count)
        self._pass(count, 0, now)
        if milliseconds <= self._marked_at * 1000 and (trip := now - milliseconds / 1000) < LONGEST_TRIP:
            # A queue that has gone is forgotten at once, since an unused link has few keepalives.
            self.trip = trip if trip < self.trip else self.trip + TRIP_SMOOTHING * (trip - self.trip)

    def _join(self, now: float) -> None:
        self.joined, self.trip = True, math.inf
        self._flights = Flights()
        self._pass(self._sent, 0, now)
        if self.health.state is State.STALLED:
            self.health.resumed(now, now - self.heard_at)
        else:
            self.lane = self.fresh_lane()
            self.health.connected(now)

    def _acknowledged(self, sequences: tuple[int, ...], now: float) -> None:
        outcome, queue = self._flights.settle(sequences), self._queue
        self.delivered_bytes += sum(queue.acknowledge(packet, now) for packet in outcome.arrived)
        self.delivered_bytes += sum(map(queue.count, outcome.presumed))
        for packet in outcome.lost:
            if self.joined and packet.carrier is self:
                queue.repair(packet)
        self._pass(outcome.passed, outcome.lost_bytes if self.joined else 0, now)

    def _pass(self, count: int, lost: int, now: float) -> None:
        if count <= self._sent:
            self._passed = max(self._passed, count)
            self.lane.update(now, self._sent - self._passed, lost)
