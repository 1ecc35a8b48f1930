"""TCP on a virtual clock: ours, which loss does not slow, and a neighbour's, which it does.

Packets have no headers here, so a link of 20 Mbit/s carries 20 Mbit/s of payload.
"""

import heapq
import math
from collections import deque

TICK = 0.001
SEGMENT = 1448
# One for every second packet.
ACK_BYTES = 33
SHORTEST_TIMEOUT = 0.2


class ModelTcp:
    """With selective acknowledgements, slow start, tail-loss probes, timeouts and pacing: as BBR is.

    For a round trip after a loss it only replaces what has left the network, and then regains its window.
    Of several connections, another takes the frames meanwhile.
    """

    def __init__(self, up, down, connections=1):
        self.up, self.down = up, down
        self._connections = connections
        self.pacing_rate = math.inf
        self.unsent = self.written = self.acked = self.sacked = self.retransmitted = 0
        self._window = self._most_window = 10 * SEGMENT * connections
        self._in_network = self._number = self._timeouts = 0
        self._recovery_ends = self._window_before = 0
        self._next_departure = self._sent_at = 0.0
        self._rtt = 0.1
        self._packets, self._acks = [], []
        self._unnoticed, self._resend = deque(), deque()
        self._beyond_hole = {}

    def write(self, size):
        self.unsent += size
        self.written += size

    def receive(self, now):
        packets, acks, unnoticed = self._packets, self._acks, self._unnoticed
        while packets and packets[0][0] <= now:
            arrival, packet = heapq.heappop(packets)
            if (back := self.down.carry(ACK_BYTES, arrival)) is None:
                # The next acknowledgement covers one that is lost.
                heapq.heappush(packets, (arrival + TICK, packet))
            else:
                heapq.heappush(acks, (back, packet))
        while acks and acks[0][0] <= now:
            number, sent_at, offset, size = heapq.heappop(acks)[1]
            self._in_network -= size
            self._rtt += (now - sent_at - self._rtt) / 8
            self._timeouts = 0
            self._grow(number, size, now)
            self._beyond_hole[offset] = size
            self.sacked += size
            while size := self._beyond_hole.pop(self.acked, 0):
                self.acked += size
                self.sacked -= size
            while unnoticed and unnoticed[0][0] < number:
                self._notice_loss(unnoticed.popleft(), now)
        if unnoticed and not packets and not acks:
            self._check_timeout(now)

    def _grow(self, number, size, now):
        if number <= self._recovery_ends:
            self._window = max(self._window, self._in_network + size)
            return
        self._window = min(self._window + size, self._most_window)
        if not self._resend:
            self._window, self._window_before = max(self._window, self._window_before), 0

    def _cut(self, packet, now):
        if self._connections > 1:
            return
        if not self._window_before:
            self._window_before, self._recovery_ends = self._window, self._number
        if packet[0] <= self._recovery_ends:
            self._window = min(self._window, self._in_network + SEGMENT)

    def _check_timeout(self, now):
        patience = (
            (SHORTEST_TIMEOUT + self._rtt) * 2 ** (self._timeouts - 1) if self._timeouts else 2 * self._rtt
        )
        if now - self._sent_at > patience:
            self._notice_loss(self._unnoticed.pop(), now)
            if self._timeouts:
                self._window = 2 * SEGMENT
                while self._unnoticed:
                    self._notice_loss(self._unnoticed.popleft(), now)
            self._window = max(self._window, self._in_network + 1)
            self._timeouts, self._sent_at = self._timeouts + 1, now

    def _notice_loss(self, packet, now):
        self._in_network -= packet[3]
        self._resend.append(packet[2:])
        self._cut(packet, now)

    def transmit(self, now):
        while (self._resend or self.unsent) and self._in_network < self._window:
            if (at := max(now, self._next_departure)) >= now + TICK:
                return
            if self._resend:
                offset, size = self._resend.popleft()
                self.retransmitted += size
            else:
                offset, size = self.written - self.unsent, min(self.unsent, SEGMENT)
                self.unsent -= size
            self._next_departure, self._sent_at = at + size / self.pacing_rate, at
            self._number += 1
            self._in_network += size
            self._most_window = max(self._most_window, 2 * self._in_network)
            packet = self._number, at, offset, size
            if (arrival := self.up.carry(size, at)) is None:
                self._unnoticed.append(packet)
            else:
                heapq.heappush(self._packets, (arrival, packet))


class ModelCubic(ModelTcp):
    """A neighbour that always has more to send, after RFC 9438."""

    def __init__(self, up, down):
        super().__init__(up, down)
        self.write(1 << 50)
        self._peak = self._reno = 0.0
        self._cut_at = None

    def _grow(self, number, size, now):
        if self._cut_at is None:
            self._window += size
            return
        regained_after = (0.3 * self._peak / SEGMENT / 0.4) ** (1 / 3)
        cubic = self._peak + 0.4 * SEGMENT * (now + self._rtt - self._cut_at - regained_after) ** 3
        self._reno += 0.53 * SEGMENT * size / self._window
        self._window += min(max(max(cubic, self._reno) - self._window, 0) / self._window, 0.5) * size

    def _cut(self, packet, now):
        if self._cut_at is None or packet[1] > self._cut_at:
            self._peak = self._window * (0.85 if self._window < self._peak else 1)
            self._window = self._reno = max(0.7 * self._window, 2 * SEGMENT)
            self._cut_at = now
