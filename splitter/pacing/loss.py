"""Splits a link's packet loss into the link's own, and the overflow that we cause.

A shallow buffer or a policer drops what a deep buffer would queue, so there no delay says that the link is
full. Loss well above the link's own says so instead. The link's own loss is what is seen while the link is
sure to have room: during a drain, and in a round trip after which it went on to deliver clearly more.
"""

import math

# Loss this far above the link's own is overflow, until it falls to the second figure.
OVERFLOW = 0.035
OVERFLOW_ENDED = 0.01
# Loss is judged over about this many bytes, and shown over this many seconds.
JUDGED_BYTES = 300_000
SHOWN_SECONDS = 3.0
# The link's own loss is remembered over this many bytes. It starts from a guess that is on the high side,
# because taking random loss for overflow costs speed, and the opposite only a few packets.
OWN_MEMORY_BYTES = 1_500_000
GUESSED_SHARE = 0.015
GUESSED_BYTES = 100_000
# More than this is always answered by sending less, so that a wrong estimate cannot flood a link.
MOST_OWN = 0.2


class _LossRate:
    def __init__(self, lost: float = 0.0, sent: float = 0.0) -> None:
        self._lost, self._sent = lost, sent

    def add(self, lost: int, delivered: int, age: float) -> float:
        """Return the new share. Older bytes fade by `age`, in units of the memory."""
        kept = math.exp(-age)
        self._lost, self._sent = kept * self._lost + lost, kept * self._sent + lost + delivered
        return self._lost / self._sent if self._sent else 0.0


class Loss:
    def __init__(self) -> None:
        self.share = 0.0
        """Of the bytes sent in the last few seconds."""
        self.recent = 0.0
        """Of the last few hundred packets."""
        self.own = GUESSED_SHARE
        self.overflowing = False
        self._shown = _LossRate()
        self._judged = _LossRate(sent=JUDGED_BYTES)
        self._own = _LossRate(GUESSED_SHARE * GUESSED_BYTES, GUESSED_BYTES)

    @property
    def flooding(self) -> bool:
        """So much is lost that the estimate of the capacity must be far off, as after a policer's burst."""
        return self.recent > MOST_OWN + OVERFLOW

    def count(self, lost: int, delivered: int, seconds: float) -> None:
        if lost or self.share:
            self.recent = self._judged.add(lost, delivered, (lost + delivered) / JUDGED_BYTES)
            excess = self.recent - self.own
            self.overflowing = excess > (OVERFLOW_ENDED if self.overflowing else OVERFLOW)
        self.share = self._shown.add(lost, delivered, seconds / SHOWN_SECONDS)

    def count_own(self, lost: int, delivered: int) -> None:
        """These bytes, counted before, crossed while the link had room."""
        self.own = min(self._own.add(lost, delivered, (lost + delivered) / OWN_MEMORY_BYTES), MOST_OWN)
