"""The stream's packets at the sender: which wait for a link, and which need no copy. No I/O and no clock."""

import math
from collections import OrderedDict, deque
from dataclasses import dataclass

from splitter.live import srt

ASSUMED_LATENCY = 1.0
# A packet may wait for this part of SRT's latency. For less while others are dropped, because it will wait
# again at the receiver, behind their gaps. A copy of one that was lost is worth more of a risk.
WAIT_OF_LATENCY = 0.75
WAIT_WHILE_DROPPING = 0.5
REPAIR_OF_LATENCY = 0.9
# A request that crossed a packet's acknowledgement comes within this time. A later one means that the packet
# was lost beyond the receiver.
CROSSING_SECONDS = 0.25
# A packet that is neither acknowledged nor known to be lost after this long is sent again on request.
OVERDUE_SECONDS = 0.3
MOST_PACKETS = 32768
MOST_PADDING = 256


@dataclass
class SendStats:
    stream_bytes: int = 0
    dropped_packets: int = 0
    dropped_bytes: int = 0
    spared_copies: int = 0


@dataclass(slots=True, eq=False)
class Packet:
    data: bytes
    born_at: float
    rank: int = 0
    """0 for data, and from 1 for the FEC packets that share its number. Those are sent only once."""
    queued: bool = True
    sent_at: float | None = None
    carrier: object = None
    """The link that sent it last, and whose loss of it calls for a repair."""
    acknowledged_at: float | None = None
    counted: bool = False
    """It has been counted as delivered."""


class SendQueue:
    def __init__(self) -> None:
        self.latency = ASSUMED_LATENCY
        self.stats = SendStats()
        self.queued_bytes = 0
        self._dropping_until = -math.inf
        self._fresh: deque[Packet] = deque()
        self._repairs: deque[Packet] = deque()
        self._copies: deque[Packet] = deque()
        self._padding: deque[Packet] = deque(maxlen=MOST_PADDING)
        self._known: OrderedDict[tuple[bytes, int], Packet] = OrderedDict()

    def add(self, data: bytes, now: float) -> None:
        """A data packet from the encoder, which may be its answer to a request to resend."""
        number, rank = srt.connection(data) + data[:4], 0
        if srt.is_fec(data) and (number, 0) in self._known and not srt.is_retransmitted(data):
            rank = 1 + ((number, 1) in self._known)
        key = number, rank
        if (packet := self._known.get(key)) is not None:
            self._requested(packet, data, now)
        elif len(self._known) >= MOST_PACKETS:
            self._count_drop(data)
        elif not srt.is_retransmitted(data):
            self._known[key] = packet = Packet(data, now, rank)
            self._fresh.append(packet)
            self.queued_bytes += len(data)
            self.stats.stream_bytes += len(data)
        else:
            # The original never reached us, or is so old that we have forgotten it.
            self._known[key] = packet = Packet(data, now, queued=False)
            self.repair(packet)

    def repair(self, packet: Packet) -> None:
        """It is lost, and goes again before anything else."""
        self._push(self._repairs, packet)

    def copy(self, packet: Packet) -> None:
        """It may yet arrive, so it goes again only if a link has nothing else to send."""
        self._push(self._copies, packet)

    def hurry_copies(self) -> None:
        """A doubtful link has failed, so they are no longer a luxury."""
        self._repairs += self._copies
        self._copies.clear()

    def acknowledge(self, packet: Packet, now: float) -> int:
        """Returns the bytes that have arrived for the first time."""
        packet.acknowledged_at = now
        return self.count(packet)

    def count(self, packet: Packet) -> int:
        """As `acknowledge`, for a packet that has only probably arrived, and so may be asked for again."""
        if packet.counted:
            return 0
        packet.counted = True
        if not packet.rank:
            self._padding.append(packet)
        return len(packet.data)

    def take(self, now: float) -> Packet | None:
        while queue := self._repairs or self._fresh or self._copies:
            packet = self._pop(queue)
            if packet.acknowledged_at is not None:
                continue
            if now - packet.born_at <= REPAIR_OF_LATENCY * self.latency:
                return packet
            if packet.sent_at is None:
                self._count_drop(packet.data)
        return None

    def take_padding(self, now: float) -> Packet | None:
        """A packet that has arrived. SRTLA has no filler, but a listener ignores a duplicate."""
        packet = self._padding.pop() if self._padding else None
        return packet if packet and now - packet.born_at <= self.latency else None

    def expire(self, now: float) -> None:
        """Drop what can no longer arrive in time."""
        wait = self.latency * (WAIT_WHILE_DROPPING if now < self._dropping_until else WAIT_OF_LATENCY)
        while self._fresh and now - self._fresh[0].born_at > wait:
            self._count_drop(self._pop(self._fresh).data)
            self._dropping_until = now + self.latency
        for queue in (self._repairs, self._copies):
            while queue and (queue[0].acknowledged_at is not None or now - queue[0].born_at > self.latency):
                self._pop(queue)
        # An encoder may go on resending a packet for a second after its time.
        while self._known and now - next(iter(self._known.values())).born_at > self.latency + 1:
            self._known.popitem(last=False)

    def _count_drop(self, data: bytes) -> None:
        self.stats.dropped_packets += 1
        self.stats.dropped_bytes += len(data)

    def _push(self, queue: deque[Packet], packet: Packet) -> None:
        if not (packet.queued or packet.rank) and packet.acknowledged_at is None:
            packet.queued = True
            queue.append(packet)
            self.queued_bytes += len(packet.data)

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
