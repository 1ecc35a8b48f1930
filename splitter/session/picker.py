"""What a subflow sends next: the session's own data, or a copy of a piece that another one is slow with."""

from splitter.session.backlog import Backlog
from splitter.session.flow import Piece, take_repeat
from splitter.session.subflow import Subflow

# A straggler is raced if the copy should arrive this much sooner.
WORTH_RACING = 0.03
# A link this much slower than ours can only hold a stream up, and copying all that it carries costs little.
TRICKLE = 0.03


class Picker:
    def __init__(self, backlog: Backlog, subflows: list[Subflow]) -> None:
        self._backlog = backlog
        self._subflows = subflows

    def pick(self, subflow: Subflow, limit: int, now: float, *, in_order: bool) -> Piece | None:
        """Up to `limit` bytes. `in_order` says that the reader of some flow needs its bytes in order."""
        piece = None
        if subflow.trusted:
            piece = self._take_in_order(subflow, limit, now) if in_order else self._backlog.take(limit, now)
        return piece or self._take_copy(subflow, limit, now)

    def _take_in_order(self, subflow: Subflow, limit: int, now: float) -> Piece | None:
        latency, lag, copies = subflow.lane.latency(now), 0.0, subflow.copies
        for other in self._subflows:
            if other is not subflow and other.usable:
                theirs = other.lane.latency(now)
                if other.lane.quota:
                    lag = max(lag, (latency - theirs) / 2)
                trickles = other.lane.in_flight < TRICKLE * subflow.lane.rate * theirs
                if trickles and not copies and (piece := _borrow(other, latency + WORTH_RACING, now)):
                    copies.append(piece)
        # A backlog younger than our extra delay one way will probably arrive sooner on a quicker link.
        piece = take_repeat(copies, limit) or self._backlog.take(limit, now, lag)
        if piece is None and self._backlog.has_unsent:
            subflow.next_send.bring_forward(lag / 2, now)
        return piece

    def _take_copy(self, subflow: Subflow, limit: int, now: float) -> Piece | None:
        """For a subflow with nothing else to send: a straggler, or anything at all if it is not trusted."""
        if piece := take_repeat(subflow.copies, limit):
            return piece
        soonest = subflow.lane.latency(now) + WORTH_RACING if subflow.trusted else None
        for other in self._subflows:
            if other is not subflow and other.usable and other.lane.in_flight:
                if piece := _borrow(other, soonest, now):
                    subflow.copies.append(piece)
                    return take_repeat(subflow.copies, limit)
                # What is on time now may yet turn into a straggler.
                subflow.next_send.bring_forward(WORTH_RACING, now)
        return None


def _borrow(lender: Subflow, within: float | None, now: float) -> Piece | None:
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
