"""Drains: moments of sending well below the capacity, which show the delay and loss that are not ours.

Such delay and loss make the window shrink, and shrinking cures neither. So a drain is made when they last
although the window has shrunk, regularly beside somebody else's queue, and now and then anyway, because our
own queue hides a base round trip that has fallen.
"""

import math
from dataclasses import dataclass

# Seconds and round trips between drains, whichever is longer.
ROUTINE_GAP = (15.0, 100)
CROSS_QUEUE_GAP = (1.5, 20)
DOUBT_GAP = (0.25, 4)
# Each drain that finds nothing doubles the gap for doubt, this many times at most.
MOST_VAIN_DRAINS = 4
# There is doubt once too long a queue, or an overflow, has lasted this many round trips in a row and
# this multiple of the jitter, and the capacity has fallen to this part meanwhile.
DOUBT_TRIPS = 3
DOUBT_TRIPS_OF_OVERFLOW = 10
DOUBT_OF_JITTER = 6
DOUBT_FALL = 0.9
# Beside somebody else's queue, a capacity that has grown by this factor suggests that they have left.
DOUBT_RISE = 1.4


@dataclass(slots=True)
class Drain:
    base_before: float
    seconds: float
    repeat: bool = False
    first_sent: float = math.inf
    last_sent: float = math.inf
    """Infinite while the window is still held down."""
    lowest_rtt: float = math.inf
    totals_at_first: tuple[int, int] | None = None
    """The bytes lost and delivered when its first frame arrived."""

    def frame_sent(self, now: float) -> None:
        self.first_sent = min(self.first_sent, now)
        if now - self.first_sent >= self.seconds:
            self.last_sent = now


class DrainSchedule:
    def __init__(self) -> None:
        self.capacity_before_doubt = 0.0
        self._troubled_trips = 0
        self._untroubled_at = 0.0
        self._shrunk = self._grown = False
        self._capacity_at_drain = math.inf
        self._drained_at: float | None = None
        self._vain_drains = 0

    def end_trip(self, capacity: float, now: float, *, troubled: bool) -> None:
        if troubled:
            self._troubled_trips += 1
        else:
            self._troubled_trips, self._untroubled_at, self.capacity_before_doubt = 0, now, capacity
        self._grown = capacity > DOUBT_RISE * self._capacity_at_drain
        self._shrunk = capacity < DOUBT_FALL * self.capacity_before_doubt

    def is_due(self, rtt: float, jitter: float, now: float, *, cross_queue: bool, overflow: bool) -> bool:
        if self._drained_at is None:
            self._drained_at = now
        gaps: list[tuple[float, float]] = [ROUTINE_GAP]
        if cross_queue:
            gaps.append(DOUBT_GAP if self._grown else CROSS_QUEUE_GAP)
        lasted = self._troubled_trips >= (DOUBT_TRIPS_OF_OVERFLOW if overflow else DOUBT_TRIPS)
        if self._shrunk and lasted and now - self._untroubled_at > DOUBT_OF_JITTER * jitter:
            patience = 2**self._vain_drains
            gaps.append((patience * DOUBT_GAP[0], patience * DOUBT_GAP[1]))
        return any(now - self._drained_at >= max(seconds, trips * rtt) for seconds, trips in gaps)

    def drained(self, capacity: float, now: float, *, base_rose: bool) -> None:
        self._vain_drains = 0 if base_rose else min(self._vain_drains + 1, MOST_VAIN_DRAINS)
        self._drained_at, self._capacity_at_drain = now, capacity
        self.end_trip(capacity, now, troubled=False)
