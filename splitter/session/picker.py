"""What a subflow sends next: the session's own data, or a copy of a piece that another one is slow with."""

from collections import deque
from typing import TYPE_CHECKING

from splitter.session.flow import Piece, take_repeat

if TYPE_CHECKING:
    from splitter.session.subflow import Subflow

# A straggler is raced if the copy should arrive this much sooner.
WORTH_RACING = 0.03
# A link this much slower than ours can only hold a stream up, and copying all that it carries costs little.
TRICKLE = 0.03


class Picker:
    def __init__(self, subflow: "Subflow") -> None:
        self._subflow = subflow
        self._session = subflow.session
        self._lane = subflow.lane
        self._copies: deque[Piece] = deque()

    def take(self, limit: int, now: float) -> Piece | None:
        """The next piece for a trusted subflow."""
        if not self._session.streams:
            return self._session.take(limit)
        latency, lag = self._lane.latency(now), 0.0
        for other in self._session.subflows:
            if other is not self._subflow and other.usable:
                theirs = other.lane.latency(now)
                if other.lane.quota:
                    lag = max(lag, (latency - theirs) / 2)
                trickles = other.lane.in_flight < TRICKLE * self._lane.rate * theirs
                if trickles and not self._copies and (piece := _borrow(other, latency + WORTH_RACING, now)):
                    self._copies.append(piece)
        # A backlog younger than our extra delay one way will probably arrive sooner on a quicker link.
        piece = take_repeat(self._copies, limit) or self._session.take(limit, now - lag)
        if piece is None and self._session.has_unsent:
            self._subflow.pump_after(lag / 2)
        return piece

    def take_copy(self, limit: int, now: float) -> Piece | None:
        """For a subflow with nothing else to send: a straggler, or anything at all if it is not trusted."""
        if piece := take_repeat(self._copies, limit):
            return piece
        soonest = self._lane.latency(now) + WORTH_RACING if self._subflow.trusted else None
        for other in self._session.subflows:
            if other is not self._subflow and other.usable and other.lane.in_flight:
                if piece := _borrow(other, soonest, now):
                    self._copies.append(piece)
                    return take_repeat(self._copies, limit)
                # What is on time now may yet turn into a straggler.
                self._subflow.pump_after(WORTH_RACING)
        return None

    def drop_copies(self) -> None:
        self._copies.clear()


def _borrow(lender: "Subflow", within: float | None, now: float) -> Piece | None:
    """A piece that `lender` has in flight: one that would take longer than `within`, or any."""
    latency = lender.lane.latency(now)
    if within is not None and latency < within:
        return None
    for sent in lender.newest_unconfirmed():
        piece = sent.cargo
        if isinstance(piece, Piece) and not sent.copied and not piece.repeat:
            # A frame that is overdue will probably take as long again.
            left = abs(sent.at + (lender.lane.rtt or latency) - now)
            urgent = piece.flow.finishing or piece.flow.in_order
            if (within is None or (urgent and left > within)) and piece.needed:
                sent.copied = within is not None
                return piece
    return None
