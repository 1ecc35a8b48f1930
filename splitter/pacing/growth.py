"""How much a window adds to what the link is known to carry, in order to find more.

A link starts with a boost of 1, which doubles its rate each round trip, as TCP's slow start does. Later,
round trips without a queue bring a small boost, and double it while there is still none. A full link ends it.
"""

import math

FIRST_BOOST = 0.03
# From here on, the link counts as ramping up.
FAST_BOOST = 0.2
# Capacities that come back may go again at once, and whatever is in flight then becomes a queue.
MOST_LATER_BOOST = 0.25
# A fast boost ends after this many round trips in which the capacity grew by under a quarter of it.
FLAT_TRIPS = 3
# A boost doubles while the queue is below this part of a full link's.
EMPTY = 0.5
# After an overflow, there is no boost for this many round trips or seconds, whichever is shorter.
WARY_TRIPS = 16
WARY_SECONDS = 1.0
# Each round trip of a later fast boost adds this many seconds of reserve, up to the lesser of so many seconds
# and this part of the base round trip. It fades over the last figure's seconds.
RESERVE_STEP = 0.006
MOST_RESERVE = 0.025
RESERVE_OF_BASE = 0.5
RESERVE_MEMORY = 5.0
# There is no reserve until the capacity has once fallen to this part of its highest. A first climb is no sign
# that it varies.
FALLEN = 0.75


class Growth:
    def __init__(self) -> None:
        self.boost = 1.0
        self.starting = True
        """The link has yet to be found full."""
        self.reserve = 0.0
        """Seconds of queue to keep where the capacity often rises, so that a rise finds bytes waiting."""
        self._next_boost = 1.0
        self._has_fallen = False
        self._flat_trips = self._wary_trips = 0
        self._grown_to = self._highest = 0.0

    @property
    def wary(self) -> bool:
        return self._wary_trips > 0

    def found_full(self) -> None:
        if self.boost:
            # Jitter may pass for a queue once, so the boost that was reached is not forgotten at once.
            self._stop(next_boost=min(self.boost / 2, MOST_LATER_BOOST))

    def forget_boost(self) -> None:
        """It was no jitter that ended the last boost, so the next one starts small."""
        self._next_boost = 0.0

    def overflowed(self, rtt: float) -> None:
        self._stop(next_boost=0.0)
        self.reserve = 0.0
        self._wary_trips = min(WARY_TRIPS, math.ceil(WARY_SECONDS / rtt))

    def end_trip(self, capacity: float, fill: float, *, limited: bool, full: bool) -> None:
        """`fill` is the trip's shortest queue, as a part of the shortest that a full link would have."""
        if self.boost < FAST_BOOST or capacity > (1 + self.boost / 4) * self._grown_to:
            self._flat_trips, self._grown_to = 0, capacity
        elif limited:
            self._flat_trips += 1
        if self._wary_trips:
            self._wary_trips -= 1
        elif self._flat_trips >= FLAT_TRIPS:
            self._stop(next_boost=0.0)
        elif full:
            self._next_boost /= 4
        elif limited and fill < 1:
            self.boost = max(self._next_boost, FIRST_BOOST)
            doubled = 2 * self.boost if fill < EMPTY else self.boost
            self._next_boost = min(doubled, 1.0 if self.starting else MOST_LATER_BOOST)

    def review_reserve(self, capacity: float, trip_seconds: float, base: float) -> None:
        self.reserve *= math.exp(-trip_seconds / RESERVE_MEMORY)
        self._highest = max(self._highest, capacity)
        self._has_fallen |= capacity < FALLEN * self._highest
        if self.boost >= FAST_BOOST and self._has_fallen and not self.starting:
            self.reserve = min(self.reserve + RESERVE_STEP, MOST_RESERVE, RESERVE_OF_BASE * base)

    def _stop(self, next_boost: float) -> None:
        self.boost, self._next_boost, self.starting = 0.0, next_boost, False
