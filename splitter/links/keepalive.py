"""How long a link may stay silent before a NAT on it forgets the connection. No I/O and no clock."""

import math

LONGEST = 15.0
SHORTEST = 2.0
# Each ping costs data, so a short interval is not kept for ever.
REMEMBERED_SECONDS = 86_400.0


class Keepalive:
    def __init__(self) -> None:
        self._interval = LONGEST
        self._learned_at = -math.inf

    def interval(self, now: float) -> float:
        return self._interval if now - self._learned_at < REMEMBERED_SECONDS else LONGEST

    def could_explain(self, rested_seconds: float) -> bool:
        return rested_seconds > 1.5 * SHORTEST

    def forgotten_after(self, rested_seconds: float, now: float) -> None:
        """A connection that had rested this long was dead, although the link worked."""
        self._interval = max(min(self.interval(now), rested_seconds / 2), SHORTEST)
        self._learned_at = now
