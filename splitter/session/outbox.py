"""What one connection has sent and the far end has yet to confirm."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from splitter.net.dial import LARGE_FRAME
from splitter.net.tcp_info import TcpInfo
from splitter.session.flow import Piece
from splitter.session.transport import FrameTransport
from splitter.wire.frames import ReliableMessage, WireError

# After a packet was lost on the way back, confirmations are expected to be late for this long.
LOSSY_WAY_BACK_SECONDS = 5.0
# On a lossy link most connections are spares, and asking the kernel about each would be half of the work.
IDLE_SURVEY_SECONDS = 0.25


@dataclass(slots=True)
class Sent:
    end: int
    at: float
    cargo: Piece | ReliableMessage | int
    """An int is a count of bytes that are not sent again: filler or datagrams."""
    udp_before: int
    """The bytes that the link had sent by UDP before it."""
    copied: bool = False
    given_back: bool = False


class Outbox:
    def __init__(self, connection: FrameTransport) -> None:
        self.connection = connection
        self.frames: deque[Sent] = deque()
        self.progress_at = 0.0
        """The latest confirmation, or the frame that ended a time with nothing unconfirmed."""
        self.largest_sent = self.largest_confirmed = 0
        self.in_flight = 0
        """Unconfirmed bytes, less those that the kernel knows to have arrived."""
        self.unsent = 0
        self.room = 0
        """What the kernel's own window would let out at once."""
        self.unread = 0
        """Bytes that the far end's kernel has and its splitter has not confirmed."""
        self._sent_bytes = self._confirmed_bytes = self._lost = self._reordered = 0
        self._holes_until = self._surveyed_at = 0.0

    @property
    def unconfirmed(self) -> int:
        return self._sent_bytes - self._confirmed_bytes

    def add(self, cargo: Piece | ReliableMessage | int, size: int, now: float, udp_before: int = 0) -> None:
        if not self.frames:
            self.progress_at = now
        self._sent_bytes += size
        self.in_flight += size
        self.room -= size
        self.largest_sent = max(self.largest_sent, size)
        self.frames.append(Sent(self._sent_bytes, now, cargo, udp_before))

    def confirm(self, received: int, now: float) -> Iterator[Sent]:
        if not self._confirmed_bytes < received <= self._sent_bytes:
            raise WireError("a confirmation does not match what was sent")
        self.progress_at = now
        while self.frames and (end := self.frames[0].end) <= received:
            self.largest_confirmed = max(self.largest_confirmed, end - self._confirmed_bytes)
            self._confirmed_bytes = end
            yield self.frames.popleft()

    def survey(self, now: float) -> int:
        """Bring the figures up to date. Return the bytes lost since the last time."""
        self.in_flight = unconfirmed = self.unconfirmed
        if not unconfirmed and self._surveyed_at > max(self.progress_at, now - IDLE_SURVEY_SECONDS):
            return 0
        self._surveyed_at = now
        if (info := self.connection.tcp_info()) is None:
            self.room = 1 << 30
            return 0
        self.connection.review_congestion(info, now)
        self.unsent = min(info.notsent + self.connection.buffered, unconfirmed)
        self.room = info.room - self.unsent
        self.unread = max(unconfirmed - self.unsent - info.bytes_unacked, 0)
        if unconfirmed and self._has_holes(info, now):
            self.in_flight = max(unconfirmed - self.unread - info.bytes_sacked, 1)
        lost = max(info.bytes_lost - self._lost, 0)
        self._lost += lost
        return lost

    def _has_holes(self, info: TcpInfo, now: float) -> bool:
        """Whether a lost packet, on either way, is holding confirmations up.

        Only then is the kernel's word taken. It may come from a proxy that has a long queue behind it.
        """
        if info.reordered_in != self._reordered:
            self._reordered, self._holes_until = info.reordered_in, now + LOSSY_WAY_BACK_SECONDS
        return bool(info.bytes_sacked) or now < self._holes_until

    @property
    def suspects_packet_size(self) -> bool:
        """Whether a silence is what a path that drops large packets would cause, on either way."""
        if self.largest_sent >= LARGE_FRAME:
            return self.largest_confirmed < LARGE_FRAME
        return self.unread > 0 and self.connection.largest_received < LARGE_FRAME
