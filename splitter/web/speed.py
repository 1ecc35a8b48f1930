"""How fast a link moves payload while it has some, for predicting when a request will end. No I/O."""

import math

# Seconds of sending that the estimate remembers.
MEMORY = 0.5
SHORTEST_TRIAL = 0.15
TRIAL_TRIPS = 8
STALE_SECONDS = 60.0
# A link that keeps up with its quota can do more, by an amount that nobody knows.
AT_QUOTA = 0.97
UNTRIED_GAIN = 2.0


class Speedometer:
    def __init__(self) -> None:
        self._rate = 0.0
        self._at_quota = False
        self._seconds = 0.0
        self._known = False
        self._sampled_at = -math.inf
        self._last: tuple[float, int] | None = None

    def observe(self, now: float, confirmed: int, *, backlogged: bool, quota: float, rtt: float) -> None:
        """Only the time between two backlogged moments counts."""
        last = self._last
        # With no progress at all, the link or the server has stopped, which says nothing about speed.
        if last is not None and backlogged and confirmed > last[1] and now > last[0]:
            seconds = now - last[0]
            self._seconds += seconds
            # Early on the memory is short, so that TCP's slow start is soon forgotten.
            weight = min(seconds / min(self._seconds / 2, MEMORY), 1)
            self._rate += weight * ((confirmed - last[1]) / seconds - self._rate)
            self._at_quota = self._rate >= AT_QUOTA * quota
            self._known = self._known or self._seconds >= max(SHORTEST_TRIAL, TRIAL_TRIPS * rtt)
            self._sampled_at = now
        elif last is not None and backlogged and now - last[0] < max(MEMORY, 2 * rtt):
            return
        self._last = (now, confirmed) if backlogged else None

    @property
    def speed(self) -> float | None:
        """Bytes a second, or None until the link has been tried for long enough."""
        return self._rate * (UNTRIED_GAIN if self._at_quota else 1) if self._known else None

    def fresh(self, now: float) -> bool:
        return self._known and now - self._sampled_at < STALE_SECONDS
