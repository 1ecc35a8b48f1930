"""Splits a link's round trips into their three parts: the base, our own queue, and jitter.

Jitter only ever adds delay, and passes by itself, so the *lower envelope* of the round trips is the base plus
the standing queue. Jitter is measured apart from that, by how far deliveries bunch up: a queue cannot make
bytes arrive faster than the link carries them, but bytes that were held up on the way arrive together.

A lower base shows by itself. A higher one looks just like a queue, and only a drain tells them apart. A base
that *wanders* is somebody else's queue, on either way of the link.
"""

import math

# Seconds a second by which the envelope may rise while jitter could explain a longer round trip.
ENVELOPE_RISE = 0.03
# Deliveries are a bunch if they come at this multiple of the capacity. A capacity that varies stays below it.
BUNCH_RATE = 3.0
# Jitter, loss and the highest capacity fade over this many seconds.
MEMORY = 5.0
# So does the range of the base, which must outlast a tooth of a neighbour's sawtooth. It is not sensitive.
WANDER_MEMORY = 15.0
MOST_JITTER = 1.0
# Within this multiple of the jitter, some frame gets through without being held up.
SPAN_OF_JITTER = 2.5
# Beyond this round trip and on a new link, waiting for the bunch costs too much, so a step up counts too.
LONG_PATH = 0.15


class Delay:
    """All in seconds."""

    def __init__(self) -> None:
        self.base = self.envelope = self.lowest_base = math.inf
        self.highest_base = 0.0
        self.jitter = 0.0
        """The longest recent bunch."""
        self._ahead = self._fallen = self._last_drain = 0.0
        self._last: tuple[float, float] | None = None

    @property
    def queue(self) -> float:
        return self.envelope - self.base if self.base < math.inf else 0.0

    @property
    def span(self) -> float:
        """How long it may take until jitter leaves a frame alone."""
        return SPAN_OF_JITTER * self.jitter

    @property
    def wander(self) -> float:
        return max(self.highest_base - self.lowest_base, 0.0)

    def sample(
        self, sent_at: float, now: float, carry_seconds: float, *, starting: bool, dropping: bool
    ) -> None:
        """A frame has arrived that takes the link `carry_seconds` to carry.

        While the link is `dropping` our excess, bytes arrive late and together without any jitter.
        """
        (last_sent_at, last_now), self._last = self._last or (sent_at, now), (sent_at, now)
        rtt, sent_apart, arrived_apart = max(now - sent_at, 1e-6), sent_at - last_sent_at, now - last_now
        if rtt < self.base:
            self.base, self.lowest_base = rtt, min(rtt, self.lowest_base)
        # A bunch has two signs, and either alone proves nothing. Round trips also fall while our own queue
        # drains, and deliveries also run ahead on a link that is faster than we know.
        self._fallen = max(self._fallen + (1 - ENVELOPE_RISE) * sent_apart - arrived_apart, 0.0)
        self._ahead = min(max(self._ahead + carry_seconds - BUNCH_RATE * arrived_apart, 0.0), self._fallen)
        step = arrived_apart - sent_apart - carry_seconds if starting or self.base > LONG_PATH else 0.0
        seen = 0.0 if dropping else max(self._ahead, step)
        self.jitter = min(max(math.exp(-arrived_apart / MEMORY) * self.jitter, seen), MOST_JITTER)
        risen = self.envelope + ENVELOPE_RISE * arrived_apart
        self.envelope = max(min(rtt, risen), rtt - self.jitter, self.base)

    def skip(self) -> None:
        """The next frame is not to be compared with the last."""
        self._last, self._ahead, self._fallen = None, 0.0, 0.0

    def drained(self, rtt: float, noise: float) -> None:
        """`rtt` is a round trip with none of our own queue in it."""
        self.base = self.envelope = max(self.base, rtt)
        self.highest_base = max(self.highest_base, self.base)
        if abs(self.base - self._last_drain) < noise:
            # A base that stays where it went is a new route.
            self.forget(1 / 2)
        self._last_drain = self.base

    def adopt_envelope(self) -> None:
        """Only light traffic has crossed so far. The route may have grown longer meanwhile."""
        self.base = self.lowest_base = self.envelope

    def forget(self, kept: float) -> None:
        """Narrow the range of the base to this part."""
        self.lowest_base = self.base - kept * (self.base - self.lowest_base)
        if self.highest_base:
            self.highest_base = self.base + kept * (self.highest_base - self.base)
