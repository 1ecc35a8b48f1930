"""Splits a link's round trips into their three parts: the base, our own queue, and jitter.

Jitter only ever adds delay, and passes by itself, so the *lower envelope* of the round trips is the base plus
the standing queue. Jitter is measured apart from that, by how far deliveries bunch up: a queue cannot make
bytes arrive faster than the link carries them, but bytes that were held up on the way arrive together.

A lower base shows by itself. A higher one looks just like a queue, and only a drain tells them apart. A base
that keeps moving from drain to drain is somebody else's queue, on either way of the link.
"""

import math
from collections import deque

# Seconds a second by which the envelope may rise while jitter could explain a longer round trip.
ENVELOPE_RISE = 0.03
# Deliveries are a bunch if they come at this multiple of the capacity. A capacity that varies stays below it.
BUNCH_RATE = 3.0
# The jitter is the longest recent bunch. It fades over this many seconds or this multiple of itself.
JITTER_MEMORY = 5.0
JITTER_MEMORY_OF_ITSELF = 80
MOST_JITTER = 1.0
# A frame is a surprise if it is later than the last by this many seconds plus this multiple of the jitter.
SURPRISE = 0.03
SURPRISE_OF_JITTER = 2.0
# A new link's jitter is still unknown, so there it takes this many seconds plus the base round trip, which a
# retransmission timeout always exceeds.
SURPRISE_AT_START = 0.1
# A lone pause raises the jitter to this multiple at most, which is next to nothing on a smooth link.
PAUSE_OF_JITTER = 2.0
LONG_PATH = 0.15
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
        self.paused_at = -math.inf
        """When the last lone pause ended. Frames sent before that say little of the jitter."""
        self._ahead = self._fallen = self._most_of_pause = 0.0
        self._last: tuple[float, float] | None = None
        self._surprised_at = -math.inf
        self._route = math.inf
        self._drains: deque[float] = deque(maxlen=STEADY_DRAINS)

    @property
    def queue(self) -> float:
        return self.envelope - self.base if self.base < math.inf else 0.0

    @property
    def route(self) -> float:
        """The base without anybody else's queue in it."""
        return min(self._route, self.base) if self.cross_queue else self.base

    @property
    def noise(self) -> float:
        """How far the lowest of a few round trips may lie above the truth."""
        return DRAIN_NOISE + DRAIN_NOISE_OF_JITTER * self.jitter

    def sample(
        self, sent_at: float, now: float, carry_seconds: float, *, starting: bool, overflowing: bool
    ) -> None:
        """A frame has arrived that takes the link `carry_seconds` to carry."""
        (last_sent_at, last_now), self._last = self._last or (sent_at, now), (sent_at, now)
        rtt, sent_apart, arrived_apart = max(now - sent_at, 1e-6), sent_at - last_sent_at, now - last_now
        self.base = min(self.base, rtt)
        # A bunch has two signs, and either alone proves nothing. Round trips also fall while our own queue
        # drains, and deliveries also run ahead on a link that is faster than we know.
        self._fallen = max(self._fallen + (1 - ENVELOPE_RISE) * sent_apart - arrived_apart, 0.0)
        self._ahead = min(max(self._ahead + carry_seconds - BUNCH_RATE * arrived_apart, 0.0), self._fallen)
        # On a new link or a long path, waiting for the bunch would cost too much. There, a step up that one
        # frame's queue cannot explain has to do.
        rise = arrived_apart - sent_apart - carry_seconds
        step = rise if starting or self.base > LONG_PATH else 0.0
        surprising = SURPRISE_AT_START + self.base if starting else SURPRISE
        if rise > surprising + SURPRISE_OF_JITTER * self.jitter:
            self._surprise(now)
        kept = math.exp(-arrived_apart / max(JITTER_MEMORY, JITTER_MEMORY_OF_ITSELF * self.jitter))
        # Bytes that an overflow dropped arrive late and together too.
        seen = 0.0 if overflowing else max(self._ahead, step)
        if sent_at <= self.paused_at:
            seen = min(seen, self._most_of_pause)
        self.jitter = min(max(kept * self.jitter, seen), MOST_JITTER)
        risen = self.envelope + ENVELOPE_RISE * arrived_apart
        self.envelope = max(min(rtt, risen), rtt - self.jitter, self.base)

    def _surprise(self, now: float) -> None:
        """One pause, of the link or of either host, is not yet jitter. A queue for it would be in vain."""
        if now - self._surprised_at > JITTER_MEMORY:
            self.paused_at, self._most_of_pause = now, PAUSE_OF_JITTER * self.jitter
        self._surprised_at = now

    def skip(self) -> None:
        """The next frame is not to be compared with the last."""
        self._last, self._ahead, self._fallen = None, 0.0, 0.0

    def drained(self, rtt: float) -> None:
        """`rtt` is the shortest round trip seen while none of our own bytes were queued."""
        if not self._drains:
            self._route = self.base
        self._drains.append(rtt)
        self.base = self.envelope = rtt
        had_cross_queue = self.cross_queue > 0
        lowest, highest = min(self._drains), max(self._drains)
        steady = len(self._drains) == STEADY_DRAINS and highest - lowest <= self.noise
        self._route = lowest if steady else min(self._route, rtt)
        # Two drains in a row at the route's own round trip say that the other traffic has gone.
        highest = max(list(self._drains)[-2:]) if rtt <= self._route + self.noise else highest
        self.cross_queue = max(highest - self._route - self.noise, 0.0)
        if had_cross_queue and not self.cross_queue and not steady:
            # The other traffic's bursts have gone with it.
            self.jitter = min(self.jitter, rtt)
