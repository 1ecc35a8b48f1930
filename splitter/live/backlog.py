"""The stream's packets at the sender: which wait for a link, and which need no copy. No I/O and no clock."""

from collections import OrderedDict, deque
from dataclasses import dataclass

from splitter.live import srt

ASSUMED_LATENCY = 1.0
# A packet may wait for this part of SRT's latency. A copy of one that was lost is worth more of a risk.
WAIT_OF_LATENCY = 0.5
REPAIR_OF_LATENCY = 0.9
# A request that crossed a packet's acknowledgement comes within this time. A later one means that the packet
# was lost beyond the receiver.
CROSSING_SECONDS = 0.25
# A packet that is neither acknowledged nor known to be lost after this long is sent again on request.
OVERDUE_SECONDS = 0.3
MOST_PACKETS = 32768


@dataclass
class SendStats:
    stream_bytes: int = 0
    dropped_packets: int = 0
    spared_copies: int = 0


@dataclass(slots=True, eq=False)
class Packet:
    data: bytes
    born_at: float
    queued: bool = True
    sent_at: float | None = None
    acknowledged_at: float | None = None
    counted: bool = False
    """A link has counted it as delivered."""


class Backlog:
    def __init__(self) -> None:
        self.latency = ASSUMED_LATENCY
        self.stats = SendStats()
        self.queued_bytes = 0
        self._fresh: deque[Packet] = deque()
        self._repairs: deque[Packet] = deque()
        self._known: OrderedDict[bytes, Packet] = OrderedDict()

    def add(self, data: bytes, now: float) -> None:
        """A data packet from the encoder, which may be its answer to a request to resend."""
        key = srt.connection(data) + data[:4]
        if (packet := self._known.get(key)) is not None:
            self._requested(packet, data, now)
        elif len(self._known) >= MOST_PACKETS:
            self.stats.dropped_packets += 1
        elif not srt.is_retransmitted(data):
            self._known[key] = packet = Packet(data, now)
            self._fresh.append(packet)
            self.queued_bytes += len(data)
            self.stats.stream_bytes += len(data)
        else:
            # The original never reached us, or is so old that we have forgotten it.
            self._known[key] = packet = Packet(data, now, queued=False)
            self.repair(packet)

    def repair(self, packet: Packet) -> None:
        if not packet.queued and packet.acknowledged_at is None:
            packet.queued = True
            self._repairs.append(packet)
            self.queued_bytes += len(packet.data)

    def take(self, now: float) -> Packet | None:
        while queue := self._repairs or self._fresh:
            packet = self._pop(queue)
            if packet.acknowledged_at is None and now - packet.born_at <= REPAIR_OF_LATENCY * self.latency:
                return packet
        return None

    def expire(self, now: float) -> None:
        """Drop what can no longer arrive in time."""
        while self._fresh and now - self._fresh[0].born_at > WAIT_OF_LATENCY * self.latency:
            self._pop(self._fresh)
            self.stats.dropped_packets += 1
        while self._repairs and now - self._repairs[0].born_at > self.latency:
            self._pop(self._repairs)
        # An encoder may go on resending a packet for a second after its time.
        while self._known and now - next(iter(self._known.values())).born_at > self.latency + 1:
            self._known.popitem(last=False)

    def _pop(self, queue: deque[Packet]) -> Packet:
        packet = queue.popleft()
        packet.queued = False
        self.queued_bytes -= len(packet.data)
        return packet

    def _requested(self, packet: Packet, data: bytes, now: float) -> None:
        if packet.acknowledged_at is not None:
            needed = now - packet.acknowledged_at > CROSSING_SECONDS
        else:
            # One that was dropped for want of room stays dropped, or it would push out another.
            needed = packet.sent_at is not None and now - packet.sent_at > OVERDUE_SECONDS
        if needed and not packet.queued:
            packet.data, packet.acknowledged_at = data, None
            self.repair(packet)
        else:
            self.stats.spared_copies += 1
