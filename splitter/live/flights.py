"""The packets that one link has in flight, and what its acknowledgements say of them. No I/O and no clock.

An acknowledgement names ten packets that arrived one after the other, so a hole among them is a loss. So is a
gap before them, unless the receiver withholds acknowledgements, as some do to steer BELABOX's sender. That
shows as long gaps that keep coming while the keepalives sent within them are echoed. Their packets are then
presumed to have arrived, and SRT asks for any that did not.
"""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from splitter.live import srt, srtla
from splitter.live.send_queue import Packet

# A packet is lost once one that left this many bytes after it is acknowledged.
REORDERING_BYTES = 3 * srt.LARGEST_PACKET
MOST_FLIGHTS = 16384
# The receiver withholds if this share of its recent acknowledgements follow a gap. One gap is too few.
WITHHOLDING_SHARE = 0.1
SHARE_SMOOTHING = 1 / 16
# With fewer of its keepalives echoed, a gap was an outage.
LEAST_ECHOED = 0.7


@dataclass
class Outcome:
    passed: int = 0
    """The count of bytes sent up to the newest packet that was acknowledged."""
    arrived: list[Packet] = field(default_factory=list)
    presumed: list[Packet] = field(default_factory=list)
    lost: list[Packet] = field(default_factory=list)
    lost_bytes: int = 0


class Flights:
    def __init__(self) -> None:
        self._flights: OrderedDict[tuple[int, int], tuple[Packet, int]] = OrderedDict()
        """By sequence number and rank, each with the count of bytes sent up to its end."""
        self._echoed: OrderedDict[int, bool] = OrderedDict()
        """By the count of bytes sent before each keepalive."""
        self._gap_share = 0.0

    def __iter__(self) -> Iterator[Packet]:
        return (packet for packet, _ in self._flights.values())

    def launch(self, packet: Packet, count: int) -> None:
        key = srt.sequence(packet.data), packet.rank
        self._flights.pop(key, None)
        self._flights[key] = packet, count
        if len(self._flights) > MOST_FLIGHTS:
            self._flights.popitem(last=False)

    def marked(self, count: int) -> None:
        self._echoed.setdefault(count, False)
        if len(self._echoed) > MOST_FLIGHTS:
            self._echoed.popitem(last=False)

    def echoed(self, count: int) -> None:
        if count in self._echoed:
            self._echoed[count] = True

    def settle(self, sequences: Sequence[int]) -> Outcome:
        if not (named := [flight for sequence in sequences if (flight := self._take(sequence))]):
            return Outcome()
        first, last = min(end for _, end in named), max(end for _, end in named)
        gap: list[Packet] = []
        outcome = Outcome(last, [packet for packet, _ in named])
        while self._flights and next(iter(self._flights.values()))[1] < last - REORDERING_BYTES:
            packet, end = self._flights.popitem(last=False)[1]
            (gap if end < first else outcome.lost).append(packet)
        unexplained = self._was_open(before=first) and len(gap) >= srtla.ACK_EVERY
        self._gap_share += SHARE_SMOOTHING * (unexplained - self._gap_share)
        if unexplained and self._gap_share > WITHHOLDING_SHARE:
            # Whole acknowledgements were withheld, so the remainder was lost, though not which packets.
            outcome.presumed = gap
            outcome.lost_bytes = _size(gap[: len(gap) % srtla.ACK_EVERY])
        else:
            outcome.lost[:0] = gap
        outcome.lost_bytes += _size(outcome.lost)
        return outcome

    def _take(self, sequence: int) -> tuple[Packet, int] | None:
        # FEC packets share a data packet's number. They get the credit first, so that in doubt it is resent.
        for rank in range(srt.MOST_FEC_PACKETS, -1, -1):
            if flight := self._flights.pop((sequence, rank), None):
                return flight
        return None

    def _was_open(self, before: int) -> bool:
        """Judges and forgets the keepalives that left before that count of bytes."""
        echoed = []
        while self._echoed and next(iter(self._echoed)) < before:
            echoed.append(self._echoed.popitem(last=False)[1])
        return sum(echoed) >= LEAST_ECHOED * len(echoed)


def _size(packets: Sequence[Packet]) -> int:
    return sum(len(packet.data) for packet in packets)
