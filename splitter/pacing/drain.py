"""Drains: moments of sending below the capacity, which show the delay and loss that are not ours.

Such delay and loss make the window shrink, and shrinking cures neither. So a drain is made whenever a link
seems full at less than it carried before. Drains also come regularly while the base wanders, and now and then
anyway.
"""

import math
import statistics
from dataclasses import dataclass, field
from typing import Self

from splitter.pacing.delay import Delay
from splitter.pacing.loss import Loss

# During a drain, the window is this part of what the link holds without a queue. On a long path it is more,
# since being so many seconds short is enough.
DRAIN_WINDOW = 0.8
DRAIN_DEPTH = 0.025
# It lasts as long as the jitter and, to measure loss, this many bytes, up to a limit in seconds.
DRAIN_BYTES_FOR_LOSS = 150_000
LONGEST_DRAIN = 0.3
# Where jitter is never absent, the lowest round trip is a stroke of luck. So the base is at least the mean,
# less this part of the jitter.
MEAN_OF_JITTER = 0.5
# A capacity that has fallen by this part has not done so by chance.
CLEAR_FALL = 0.15

# Drains are apart by a number of round trips, each counted this many seconds longer: so many when the
# capacity has fallen, when the base wanders, and otherwise. Each drain in vain doubles the first number, as
# far as the second.
TRIP_SURCHARGE = 0.1
DOUBT_TRIPS = 3
WANDER_TRIPS = 20
ROUTINE_TRIPS = 150


@dataclass(slots=True)
class Drain:
    seconds: float
    part: float
    """Of the capacity."""
    first_sent: float = math.inf
    last_sent: float = math.inf
    """Infinite while the window is still held down."""
    trips: list[float] = field(default_factory=list)
    totals_at_first: tuple[int, int] | None = None
    """The bytes lost and delivered when its first frame arrived."""

    @classmethod
    def begin(cls, delay: Delay, loss: Loss, capacity: float, least_seconds: float) -> Self:
        for_loss = loss.overflowing * DRAIN_BYTES_FOR_LOSS / capacity
        seconds = min(max(least_seconds, delay.jitter, for_loss), LONGEST_DRAIN)
        return cls(seconds, max(DRAIN_WINDOW, 1 - DRAIN_DEPTH / delay.base))

    def frame_sent(self, now: float) -> None:
        """Only for a frame that has no queue of ours before it."""
        self.first_sent = min(self.first_sent, now)
        if now - self.first_sent >= self.seconds:
            self.last_sent = now

    def base(self, jitter: float) -> float:
        return max(min(self.trips), statistics.fmean(self.trips) - MEAN_OF_JITTER * jitter)


class DrainSchedule:
    def __init__(self) -> None:
        self._highest = 0.0
        """The capacity, since the last drain."""
        self._drained_at: float | None = None
        self._doubt_trips = DOUBT_TRIPS

    def is_due(self, capacity: float, base: float, now: float, *, full: bool, wandering: bool) -> bool:
        """Ask after each round trip."""
        if self._drained_at is None:
            self._drained_at = now
        self._highest = max(self._highest, capacity)
        trips = WANDER_TRIPS if wandering else ROUTINE_TRIPS
        if full and capacity < (1 - CLEAR_FALL) * self._highest:
            trips = self._doubt_trips
        return now - self._drained_at >= trips * (base + TRIP_SURCHARGE)

    def drained(self, capacity: float, now: float, *, base_rose: bool) -> None:
        self._doubt_trips = DOUBT_TRIPS if base_rose else min(2 * self._doubt_trips, WANDER_TRIPS)
        self._drained_at, self._highest = now, capacity
