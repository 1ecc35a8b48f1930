"""Orders one SRT connection's packets, because a stock listener asks again for every gap. No I/O."""

import heapq

from splitter.datagrams.reorder import MOST_HELD, Reorderer
from splitter.live import srt

# The rest of SRT's latency is for the way here and for a retransmission.
HOLD_OF_LATENCY = 0.5
ASSUMED_LATENCY = 0.5


class SrtReorderer(Reorderer):
    def __init__(self) -> None:
        super().__init__(HOLD_OF_LATENCY * ASSUMED_LATENCY)
        self._connection = b""
        self._fec: list[tuple[int, bytes]] = []
        self._numbers_messages = False

    def set_latency(self, latency: float) -> None:
        self.longest_hold = HOLD_OF_LATENCY * latency

    def add_packet(self, data: bytes, now: float) -> list[bytes]:
        """Returns the packets that may go on now."""
        ready: list[bytes] = []
        if srt.connection(data) != self._connection:
            ready, self._connection = self.restart(srt.sequence(data)), srt.connection(data)
            self._fec, self._numbers_messages = [], False
        # From an encoder that numbers no messages, every packet would look like FEC and wait for ever.
        self._numbers_messages |= not srt.is_fec(data)
        if not (self._numbers_messages and srt.is_fec(data)):
            return ready + self._with_fec(
                self.add(self._number(data), data, now, resent=srt.is_retransmitted(data))
            )
        heapq.heappush(self._fec, (self._number(data), data))
        return ready + self.expire_packets(now)

    def expire_packets(self, now: float) -> list[bytes]:
        """Returns the packets that have waited long enough."""
        return self._with_fec(self.expire(now))

    def _number(self, data: bytes) -> int:
        return self.next + srt.distance(self.next, srt.sequence(data))

    def _with_fec(self, ready: list[bytes]) -> list[bytes]:
        """An FEC packet follows the data whose number it shares. Sooner, it would make that look lost."""
        due = []
        while self._fec and (self._fec[0][0] < self.next or len(self._fec) > MOST_HELD):
            due.append(heapq.heappop(self._fec)[1])
        return sorted(ready + due, key=self._number) if due else ready
