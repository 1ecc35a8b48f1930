"""Orders one SRT connection's packets, because a stock listener asks again for every gap. No I/O."""

from splitter.datagrams.reorder import Reorderer
from splitter.live import srt

# The rest of SRT's latency is for the way here and for a retransmission.
HOLD_OF_LATENCY = 0.5
ASSUMED_LATENCY = 0.5


class SrtReorderer(Reorderer):
    def __init__(self) -> None:
        super().__init__(HOLD_OF_LATENCY * ASSUMED_LATENCY)
        self._connection = b""

    def set_latency(self, latency: float) -> None:
        self.longest_hold = HOLD_OF_LATENCY * latency

    def add_packet(self, data: bytes, now: float) -> list[bytes]:
        """Returns the packets that may go on now."""
        ready: list[bytes] = []
        if srt.connection(data) != self._connection:
            ready, self._connection = self.restart(srt.sequence(data)), srt.connection(data)
        number = self.next + srt.distance(self.next, srt.sequence(data))
        return ready + self.add(number, data, now, resent=srt.is_retransmitted(data))
