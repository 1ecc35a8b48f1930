"""The base round trip of a link: what a frame takes with none of our own bytes queued before it.

A lower base shows by itself. A higher one is found by a drain: the sender pauses until its own queue has
gone, and times one tiny frame. A base that has risen and stays put is a new route. One that keeps moving is
someone else's queue, and then the queue that we allow ourselves grows with it, because a flow's share of a
link is its share of the queue.
"""

import math
from collections import deque

UNTIL_CONFIRMED = math.inf
DRAIN_PROBES = 3
QUICK_PROBE = 0.02
FIRST_DRAIN_GAP = 0.25
ROUTINE_DRAIN_GAP = 30.0
SHARED_DRAIN_SECONDS = 1.0
SHARED_DRAIN_TRIPS = 20
FEWEST_SHARED_TRIPS = 8
SHARED_QUEUE = 1.1
RISE_MATCH = 1.5
# Drains that must agree for a higher base to count as the route's own. A rival's queue has plateaus.
STEADY_DRAINS = 4
STEADY = 0.02


class Baseline:
    def __init__(self, budget: float) -> None:
        self.budget = budget
        self.rtt = math.inf
        self.shared = False
        self.slack = 0.0
        """Delay that is allowed on top of the budget because it arises in the sender."""
        self._own_rtt = math.inf
        self._overflowed = False
        self._drained_at: float | None = None
        self._gap = 0.0
        self._probes: list[float] = []
        self._last_drain_rtt = math.inf
        self._drains: deque[float] = deque(maxlen=STEADY_DRAINS)

    @property
    def allowed_queue(self) -> float:
        if not self.shared:
            return self.budget + self.slack
        # A rival that was there first hides part of its queue in what we took for our own base. It gives
        # itself away by overflowing the queue; without that, only the rise that we saw is matched.
        rival = self.rtt if self._overflowed else self.rtt - self._own_rtt
        return max(self.budget + self.slack, min(SHARED_QUEUE * self.rtt, RISE_MATCH * rival))

    def note_loss(self) -> None:
        self._overflowed = True

    @property
    def short_of_cpu(self) -> bool:
        return self.slack > self.budget / 2

    def next_drain(self, suspect: bool, rtt: float, now: float) -> float | None:
        """When a drain that begins now should end, or None if none is due.

        `suspect` says that the delay has not been falling with the window.
        """
        if self._drained_at is None:
            self._drained_at, self._last_drain_rtt = now, self.rtt
        since = now - self._drained_at
        # After a fall, our own queue has taken the place of the lost delay and hides the rest of the fall.
        fallen = self.rtt < self._last_drain_rtt - self.allowed_queue / 2
        if self.short_of_cpu:
            # A probe would time our own event loop.
            return None
        if (suspect or fallen) and since >= max(self._gap, self.shared * FEWEST_SHARED_TRIPS * self.rtt):
            return UNTIL_CONFIRMED
        if self.shared:
            due = since >= max(SHARED_DRAIN_SECONDS, SHARED_DRAIN_TRIPS * self.rtt)
            return UNTIL_CONFIRMED if due else None
        # With no reason for doubt, outlasting the queue that we see is enough, and barely idles the link.
        return now + rtt - self.rtt + self.budget / 2 if since >= ROUTINE_DRAIN_GAP else None

    def probed(self, rtt: float, now: float) -> bool | None:
        """Take a drain's round trip. Return whether the base rose, or None if another drain must tell."""
        self._probes.append(rtt)
        rtt = min(self._probes)
        risen = rtt > self.rtt + self.budget / 2
        # One late confirmation must not pass for a new base; but beside a long queue each drain is dear.
        if risen and len(self._probes) < DRAIN_PROBES and (not self.shared or rtt < QUICK_PROBE):
            return None
        if not self.shared:
            self._own_rtt = self.rtt
            self._drains.clear()
        self._drains.append(rtt)
        self.shared = (self.shared or risen) and not self._has_settled()
        self._overflowed &= self.shared or risen
        # A link so slow that one packet exceeds the budget is always suspect, and must not always drain.
        self._gap = 0.0 if risen else min(max(2 * self._gap, FIRST_DRAIN_GAP), ROUTINE_DRAIN_GAP)
        self.rtt = rtt if risen else min(self.rtt, rtt)
        self._last_drain_rtt, self._drained_at = rtt if self.shared else self.rtt, now
        self._probes.clear()
        return risen

    def _has_settled(self) -> bool:
        """Whether the base is back where it was, or has stayed put somewhere new."""
        drains, slop = list(self._drains), self.budget / 2
        if len(drains) >= 2 and all(abs(each - self._own_rtt) <= slop for each in drains[-2:]):
            return True
        return len(drains) == STEADY_DRAINS and max(drains) - min(drains) <= max(slop, STEADY * min(drains))

    def calmed(self) -> None:
        """The delay is within the budget, so the next suspicion is a new one."""
        self._gap = 0.0
