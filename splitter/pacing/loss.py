"""Tells a link's own packet loss from the loss that a queue causes. Only the second makes us *wary*.

A shallow buffer or a policer drops what a deep buffer would queue, so there no delay says that the link is
full. Loss well above the link's own, which drains measure, says so instead: the link *overflows*.

A managed or short queue drops much less, but a neighbour's TCP starves on that. Such loss is known by its
company: a radio also loses packets while nothing is queued, and a queue never does. We then concede some
of our queue with each loss, until the losses come without one.
"""

import math

from splitter.pacing.delay import MEMORY

# Loss this far above the link's own is overflow. It lasts until the excess is slight. A link's own loss is
# guessed to be slight too: taking it for overflow costs speed, and the opposite only a few packets.
OVERFLOW = 0.035
SLIGHT = 0.01
# Loss is judged over about this many bytes.
JUDGED_BYTES = 300_000
# More than this is always answered by sending less, so that a wrong estimate cannot flood a link.
MOST_OWN = 0.2
# A queue is to blame once so many more losses have come with it than without. One without halves the count.
QUEUED_LOSSES = 12
# Each further one concedes this many seconds of our queue, up to a limit.
CONCESSION = 0.002
MOST_CONCESSION = 0.010
WARY_SECONDS = 1.0


class _LossRate:
    def __init__(self, sent: float = 0.0) -> None:
        self._lost, self._sent = 0.0, sent

    def add(self, lost: int, delivered: int, age: float) -> float:
        """Return the new share. Older bytes fade by `age`, in units of the memory."""
        kept = math.exp(-age)
        self._lost, self._sent = kept * self._lost + lost, kept * self._sent + lost + delivered
        return self._lost / self._sent if self._sent else 0.0


class Loss:
    def __init__(self) -> None:
        self.total = 0
        self.share = 0.0
        """Of the bytes sent in the last few seconds."""
        self.recent = 0.0
        """Of the last few hundred packets."""
        self.own = SLIGHT
        self.overflowing = self.wary = False
        self.concession = 0.0
        """Seconds of queue that we leave to a neighbour."""
        self._shown, self._judged = _LossRate(), _LossRate(JUDGED_BYTES)
        self._queued_losses = 0.0
        self._wary_until = self._lost_at = -math.inf

    @property
    def excess(self) -> float:
        return max(self.recent - self.own, 0.0)

    def count(self, lost: int, delivered: int, seconds: float, now: float) -> None:
        self.total += lost
        if lost:
            self._lost_at = now
        if lost or self.share:
            self.recent = self._judged.add(lost, delivered, (lost + delivered) / JUDGED_BYTES)
            # At a low rate, the judged bytes reach back too far to say that it goes on.
            goes_on = now - self._lost_at < WARY_SECONDS
            self.overflowing = goes_on and self.excess > (SLIGHT if self.overflowing else OVERFLOW)
        self.share = self._shown.add(lost, delivered, seconds / MEMORY)
        self.concession *= math.exp(-seconds / MEMORY)
        if self.overflowing:
            self._wary_until = self._lost_at + WARY_SECONDS
        self.wary = now < self._wary_until

    @property
    def yielding(self) -> bool:
        """A boost would take what a neighbour has just given up, or be dropped."""
        return self.wary or self.concession > CONCESSION

    def blame(self, now: float, *, queued: bool) -> None:
        """A round trip has lost something. `queued` says whether a queue stood at that moment."""
        self._queued_losses = (
            min(self._queued_losses + 1, 2 * QUEUED_LOSSES) if queued else self._queued_losses / 2
        )
        if self._queued_losses >= QUEUED_LOSSES:
            self.wary, self._wary_until = True, now + WARY_SECONDS
            self.concession = min(self.concession + CONCESSION, MOST_CONCESSION)
        else:
            self.concession /= 2

    def measure_own(self, lost: int, delivered: int) -> None:
        """These bytes, counted before, crossed while the link had room."""
        if delivered:
            self.own = (self.own + min(lost / (lost + delivered), MOST_OWN)) / 2
