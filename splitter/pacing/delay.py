"""Splits a link's round trips into their three parts: the base, our own queue, and jitter.

Jitter only ever adds delay, and passes by itself, so the *lower envelope* of the round trips is the base plus
the standing queue. Jitter is measured apart from that, by how far deliveries bunch up: a queue cannot make
bytes arrive faster than the link carries them, but bytes that were held up on the way arrive together.

A lower base shows by itself. A higher one looks just like a queue, and only a drain tells them apart: the
window lets our own queue run out, and the shortest round trip that it then sees is the base. A base that
keeps moving from drain to drain is somebody else's queue, on either way of the link.
"""

import math
from collections import deque

# Seconds a second by which the envelope may rise unconfirmed. Only a queue that grows faster is seen late.
ENVELOPE_RISE = 0.05
# The jitter is the highest recent bunching, and fades over this many seconds or round trips.
JITTER_MEMORY = 5.0
JITTER_MEMORY_TRIPS = 40
MOST_JITTER = 1.0
BUNCH_RATE = 1.6
# Drains that must agree before a higher base counts as the route's own. A rival's queue has plateaus.
STEADY_DRAINS = 4
# Drains agree if they differ by no more than this many seconds plus this part of the jitter.
DRAIN_NOISE = 0.005
DRAIN_NOISE_OF_JITTER = 0.2


class Delay:
    """All in seconds."""

    def __init__(self) -> None:
        self.base = math.inf
        self.envelope = math.inf
        self.jitter = 0.0
        self.cross_queue = 0.0
        """The part of the base that is taken for somebody else's queue."""
        self._ahead = self._fallen = 0.0
        self._sampled_at = self._sent_at = 0.0
        self._route = math.inf
        self._drains: deque[float] = deque(maxlen=STEADY_DRAINS)

    @property
    def queue(self) -> float:
        return self.envelope - self.base if self.base < math.inf else 0.0

    @property
    def noise(self) -> float:
        """How far the lowest of a few round trips may lie above the truth."""
        return DRAIN_NOISE + DRAIN_NOISE_OF_JITTER * self.jitter

    def sample(self, sent_at: float, now: float, carry_seconds: float, starting: bool) -> None:
        """Bytes that take the link `carry_seconds` have arrived. The newest were sent at `sent_at`."""
        rtt, elapsed = max(now - sent_at, 1e-6), now - self._sampled_at
        if self.base == math.inf:
            self._sampled_at, self._sent_at, elapsed = now, sent_at, 0.0
        self.base = min(self.base, rtt)
        # Either sign alone proves nothing. A link that is faster than we know also delivers ahead of its
        # capacity, and our own queue also shortens the round trips as it drains.
        fall = (1 - ENVELOPE_RISE) * (sent_at - self._sent_at) - elapsed
        self._fallen = max(self._fallen + fall, 0.0)
        self._ahead = max(self._ahead + carry_seconds - BUNCH_RATE * elapsed, 0.0)
        self._ahead = bunching = min(self._ahead, self._fallen)
        if starting:
            bunching = max(bunching, elapsed - (sent_at - self._sent_at) - carry_seconds)
        memory = max(JITTER_MEMORY, JITTER_MEMORY_TRIPS * self.base)
        self.jitter = min(max(self.jitter * math.exp(-elapsed / memory), bunching), MOST_JITTER)
        self.envelope = max(min(rtt, self.envelope + ENVELOPE_RISE * elapsed), rtt - self.jitter, self.base)
        self._sampled_at, self._sent_at = now, sent_at

    def drained(self, rtt: float) -> None:
        """`rtt` is the shortest round trip seen while none of our own bytes were queued."""
        if not self._drains:
            self._route = self.base
        self._drains.append(rtt)
        self.base = self.envelope = rtt
        lowest, highest = min(self._drains), max(self._drains)
        steady = len(self._drains) == STEADY_DRAINS and highest - lowest <= self.noise
        self._route = lowest if steady else min(self._route, rtt)
        self.cross_queue = max(highest - self._route - self.noise, 0.0)
