"""The UDP beside one link's TCP connections. Both ends have one, and each judges its own direction.

Nothing is sent twice. Every packet reports what has arrived, so the lane learns of UDP as it does of TCP.
A path is *open* once a probe has been answered, for packets of that probe's size. It closes when its packets
go unreported or it has rested for so long that a NAT may have forgotten it. Datagrams then take TCP.
"""

import math
import struct
from collections import deque
from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import Any, NamedTuple

from splitter.datagrams import seal
from splitter.datagrams.pieces import Datagram, pack
from splitter.datagrams.replay import unwrap
from splitter.session.deadline import Deadline

# The kind; one more than the newest data packet's count; the bytes of all data packets; how long the newest
# has waited for this report.
REPORT = struct.Struct("!BIIB")
REPORT_SPACE = 1 << 32
HELD_UNIT = 0.00025
OVERHEAD = seal.OVERHEAD + REPORT.size
# A lone packet's report waits this long for a packet to ride on. A call sends one every 10 or 20 ms.
REPORT_DELAY = 0.022
# What any path carries under IPv6 and under IPv4, less a tunnel's headers.
SAFE_SIZES = (1200, 512)
LARGEST_SIZE = 8192
REST_SECONDS = 20.0
FIRST_PROBE_PAUSE = 0.25
LONGEST_PROBE_PAUSE = 30.0
# While packets are lost, their size is tried again this often.
DOUBTED_SIZE_SECONDS = 5.0
# Bytes count as lost once this many reports in a row lack them, since they may only have been overtaken.
REPORTS_FOR_LOSS = 3


class Kind(IntEnum):
    DATA = 0
    """Without a body, it is only a report."""
    PROBE = 1
    ANSWER = 2


class _Flight(NamedTuple):
    number: int
    at: float
    sent_bytes: int
    payload_bytes: int
    """Like `sent_bytes`, a total up to the end of this packet."""


class UdpPath:
    def __init__(self, keys: seal.Seal, largest: int, transmit: Callable[[bytes, Any], None]) -> None:
        """`largest` is the size to try first. `transmit` gets a packet and `origin`."""
        self.path_id = keys.path_id
        self.origin: Any = None
        """Where the newest authentic packet came from."""
        self.size = 0
        """The largest packet that has crossed; 0 while it is closed."""
        self.heard_at = -math.inf
        self.unanswered_probes = 0
        self.held = 0.0
        """How long the far end kept its latest report."""
        self.next_report = Deadline()
        self._seal, self._transmit = keys, transmit
        largest = min(largest, LARGEST_SIZE)
        self._sizes = [each for each in dict.fromkeys((largest, *SAFE_SIZES)) if each <= largest]
        self._probed_at = -math.inf
        self._unreported: deque[_Flight] = deque()
        self.sent_bytes = 0
        self._passed = self._payload = self._reported_payload = 0
        self._shortfalls = deque([0], maxlen=REPORTS_FOR_LOSS)
        self._arrived = self._lost = self._lost_when_probed = self._surveyed_loss = self._delivered = 0
        self._newest, self._newest_at = -1, 0.0
        self._received = self._owed = 0

    @property
    def in_flight(self) -> int:
        return self.sent_bytes - self._passed

    def is_open(self, now: float) -> bool:
        """Ask before each use, since this sends the probes."""
        if now - self.heard_at > REST_SECONDS:
            self.size = 0
        if not self.size or (
            self._lost > self._lost_when_probed and now - self._probed_at > DOUBTED_SIZE_SECONDS
        ):
            self.probe(now)
        return self.size > 0

    def probe(self, now: float) -> None:
        """The sender's probes also open its NAT for the way back."""
        pause = FIRST_PROBE_PAUSE * 2 ** min(self.unanswered_probes, 10)
        if now - self._probed_at >= min(pause, LONGEST_PROBE_PAUSE):
            self._probed_at, self._lost_when_probed = now, self._lost
            self.unanswered_probes += 1
            for size in self._sizes:
                self._send(Kind.PROBE, bytes(size - OVERHEAD), now)

    def send(self, datagrams: Iterable[Datagram], payload_bytes: int, now: float) -> int:
        """Returns the packets' size. `payload_bytes` count as delivered once they are reported."""
        before = self.sent_bytes
        for body in pack(datagrams, self.size - OVERHEAD):
            self.sent_bytes += len(body) + OVERHEAD
            self._unreported.append(_Flight(self._seal.count, now, self.sent_bytes, self._payload))
            self._send(Kind.DATA, body, now)
        self._payload += payload_bytes
        self._unreported[-1] = self._unreported[-1]._replace(payload_bytes=self._payload)
        return self.sent_bytes - before

    def _send(self, kind: Kind, body: bytes, now: float) -> None:
        held = min(int((now - self._newest_at) / HELD_UNIT), 255)
        report = REPORT.pack(kind, (self._newest + 1) % REPORT_SPACE, self._received % REPORT_SPACE, held)
        if self._owed:
            self._owed = 0
            self.next_report.clear()
        self._transmit(self._seal.seal(report + body), self.origin)

    def receive(self, packet: bytes, origin: object, now: float) -> bytes:
        """Returns the pieces of datagrams in it. `flush` must follow the last of a batch."""
        if (opened := self._seal.open(packet)) is None or len(opened[1]) < REPORT.size:
            return b""
        (count, plain), self.heard_at = opened, now
        if count == self._seal.window.newest:
            self.origin = origin
        (kind, through, arrived, held), body = REPORT.unpack_from(plain), plain[REPORT.size :]
        self._take_report(through, arrived, held)
        if kind == Kind.PROBE:
            self._send(Kind.ANSWER, len(packet).to_bytes(2), now)
            if not self.size and self.unanswered_probes > 1:
                self.unanswered_probes, self._probed_at = 0, -math.inf
        elif kind == Kind.ANSWER and (size := int.from_bytes(body[:2])) in self._sizes:
            self.size = size if self.unanswered_probes else max(self.size, size)
            self.unanswered_probes = 0
        elif kind == Kind.DATA and body:
            if count > self._newest:
                self._newest, self._newest_at = count, now
            self._received += len(packet)
            self._owed += 1
            return body
        return b""

    def flush(self, now: float) -> None:
        if self._owed > 1:
            self.report(now)
        elif self._owed and not self.next_report.is_set:
            self.next_report.set(REPORT_DELAY, now)

    def report(self, now: float) -> None:
        if self._owed:
            self._send(Kind.DATA, b"", now)

    def _take_report(self, through: int, arrived: int, held: int) -> None:
        flight, through = None, unwrap(through, REPORT_SPACE, self._seal.count)
        while self._unreported and self._unreported[0].number < through:
            flight = self._unreported.popleft()
        if flight is None:
            return
        self.held = held * HELD_UNIT if flight.sent_bytes > self._passed else 0.0
        self._passed = max(self._passed, flight.sent_bytes)
        self._arrived = unwrap(arrived, REPORT_SPACE, self._arrived)
        self._shortfalls.append(flight.sent_bytes - self._arrived)
        lost = max(min(self._shortfalls) - self._lost, 0)
        self._lost += lost
        self._delivered += flight.payload_bytes - self._reported_payload - lost
        self._reported_payload = flight.payload_bytes

    def overtaken(self, sent_bytes: int, overdue: float) -> None:
        """TCP has confirmed a frame that followed so many bytes, which have therefore arrived or are lost."""
        if self._unreported and self._unreported[0].at < overdue:
            self.close()
        self._passed = max(self._passed, sent_bytes)

    def close(self) -> None:
        """What is under way is given up."""
        self.size, self._passed, self._reported_payload = 0, self.sent_bytes, self._payload
        self._unreported.clear()
        # The next reports lack these bytes, which says nothing of the link by then.
        self._lost = self._surveyed_loss = self._lost_when_probed = max(
            self._lost, self.sent_bytes - self._arrived
        )

    def take_loss(self) -> int:
        lost, self._surveyed_loss = self._lost - self._surveyed_loss, self._lost
        return lost

    def take_delivered(self) -> int:
        delivered, self._delivered = max(self._delivered, 0), min(self._delivered, 0)
        return delivered
