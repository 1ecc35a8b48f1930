"""Dead reckoning: which bytes have probably arrived, although jitter holds up the news.

A plain window would idle the link during each such silence, or need a queue as long as the jitter. Here bytes
are presumed to go on arriving at nearly the capacity, so that sending goes on evenly.

A presumption is a loan. If the capacity is lower than we think, all that is presumed becomes a queue. So it
is limited to the span of the jitter, and whatever no confirmation has caught up with in that span is taken
back.
"""

from collections import deque

from splitter.pacing.delay import ENVELOPE_RISE, Delay


class Reckoning:
    """All counts are running totals of bytes."""

    def __init__(self, delay: Delay) -> None:
        self.delivered = 0
        """Known to have arrived."""
        self.at, self.presumed_then = 0.0, 0.0
        """The latest news, and what was presumed after it."""
        self.rate = 0.0
        """0 presumes nothing."""
        self._delay = delay
        self._departures: deque[tuple[float, int]] = deque()
        self._due = 0
        self._span_began = self._least_lead = 0.0

    def presumed(self, now: float) -> float:
        """At least `delivered`."""
        departures, delay = self._departures, self._delay
        # No byte arrives sooner than a round trip after it left, so the echo of our own pause is no jitter.
        while departures and departures[0][0] <= now - delay.lowest_base:
            self._due = departures.popleft()[1]
        reckoned = self.presumed_then + (1 - ENVELOPE_RISE) * self.rate * (now - self.at)
        return max(min(reckoned, self.delivered + self.rate * delay.span, self._due), self.delivered)

    def depart(self, sent: int, now: float) -> None:
        if sent > (self._departures[-1][1] if self._departures else self._due):
            self._departures.append((now, sent))

    def advance(self, delivered: int, now: float) -> None:
        lead = max(self.presumed_then, self.presumed(now), delivered) - delivered
        self._least_lead = min(self._least_lead, lead)
        if now - self._span_began > self._delay.span:
            lead -= self._least_lead
            self._span_began, self._least_lead = now, lead
        self.delivered, self.presumed_then, self.at = delivered, delivered + lead, now

    def restart(self, now: float) -> None:
        self.presumed_then, self.at = self.delivered, now
