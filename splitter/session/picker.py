"""What a strand sends next: the bond's own data, or a copy of a piece that another strand is slow with."""

from collections import deque
from typing import TYPE_CHECKING

from splitter.session.flow import Piece, take_repeat

if TYPE_CHECKING:
    from splitter.session.subflow import Strand

# A straggler is raced if the copy should arrive this much sooner.
WORTH_RACING = 0.03
# A link this much slower than ours can only hold a stream up, and copying all that it carries costs little.
TRICKLE = 0.03


class Picker:
    def __init__(self, strand: "Strand") -> None:
        self._strand = strand
        self._bond = strand.bond
        self._lane = strand.lane
        self._copies: deque[Piece] = deque()

    def take(self, limit: int, now: float) -> Piece | None:
        """The next piece for a trusted strand."""
        if not self._bond.streams:
            return self._bond.take(limit)
        latency, lag = self._lane.latency(now), 0.0
        for other in self._bond.strands:
            if other is not self._strand and other.usable:
                theirs = other.lane.latency(now)
                if other.lane.quota:
                    lag = max(lag, (latency - theirs) / 2)
                trickles = other.lane.in_flight < TRICKLE * self._lane.rate * theirs
                if trickles and not self._copies and (piece := _borrow(other, latency + WORTH_RACING, now)):
                    self._copies.append(piece)
        # A backlog younger than our extra delay one way will probably arrive sooner on a quicker link.
        piece = take_repeat(self._copies, limit) or self._bond.take(limit, now - lag)
        if piece is None and self._bond.has_unsent:
            self._strand.pump_after(lag / 2)
        return piece

    def take_copy(self, limit: int, now: float) -> Piece | None:
        """For a strand with nothing else to send: a straggler, or anything at all if it is not trusted."""
        if piece := take_repeat(self._copies, limit):
            return piece
        soonest = self._lane.latency(now) + WORTH_RACING if self._strand.trusted else None
        for other in self._bond.strands:
            if other is not self._strand and other.usable and other.unconfirmed:
                if piece := _borrow(other, soonest, now):
                    self._copies.append(piece)
                    return take_repeat(self._copies, limit)
                # What is on time now may yet turn into a straggler.
                self._strand.pump_after(WORTH_RACING)
        return None

    def drop_copies(self) -> None:
        self._copies.clear()


def _borrow(lender: "Strand", within: float | None, now: float) -> Piece | None:
    """A piece that `lender` has in flight: one that would take longer than `within`, or any."""
    latency = lender.lane.latency(now)
    if within is not None and latency < within:
        return None
    for sent in reversed(lender.unconfirmed):
        piece = sent.cargo
        if isinstance(piece, Piece) and not sent.copied and not piece.repeat:
            # A frame that is overdue will probably take as long again.
            left = abs(sent.at + (lender.lane.rtt or latency) - now)
            urgent = piece.flow.finishing or piece.flow.in_order
            if (within is None or (urgent and left > within)) and piece.needed:
                sent.copied = within is not None
                return piece
    return None
