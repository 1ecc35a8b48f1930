"""Which bytes of a file to ask for next, and when to race a request that lags. No I/O and no clock.

Ranges are handed out from the front as connections fall idle, so nothing waits in a slow link's queue. They
shrink towards the end, so that all links finish together. When none is left, an idle connection takes over
the end of the range that would finish last.
"""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass

from splitter.common.ranges import Ranges

RANGE_SECONDS = 2.0
# A range lasts for at most this part of the time that the file still needs, but for this many round trips.
PART_OF_REST = 0.9
LEAST_TRIPS = 3
# A link's least size gives way to these, so that a short file is still shared.
FEWEST_RANGES = 16
LEAST_RANGE = 32 << 10
# A connection idles for a round trip between two ranges, and the link's others fill that gap unless they end
# with it. So a range may be cut to one of these parts, to end this part of itself away from theirs.
STAGGERED_PARTS = (1, 5 / 6, 4 / 6, 3 / 6)
STAGGER = 1 / 6
# A race must gain this many seconds. On the same link, it helps only a connection this much slower than most.
LEAST_GAIN = 0.05
STRAGGLER = 4


@dataclass(frozen=True)
class Pace:
    """What one more request on a link can expect."""

    link: Hashable
    rate: float
    """Of one connection."""
    latency: float
    patience: float
    """A request that is silent for longer is taken for stuck."""
    least: int
    most: int
    """The bounds on a range's size."""


@dataclass(eq=False)
class Claim:
    pace: Pace
    start: int
    end: int
    began: float

    def __post_init__(self) -> None:
        self.position = self.start
        self.until = self.end
        """From here on, the bytes are another request's duty."""
        self.heard_at = self.began

    def stuck(self, now: float) -> bool:
        return now - self.heard_at > self.pace.patience

    def rate(self, now: float) -> float:
        seconds = now - self.began - self.pace.latency
        if seconds < LEAST_TRIPS * self.pace.latency + LEAST_GAIN:
            return self.pace.rate
        return max((self.position - self.start) / seconds, 1.0)

    def seconds_left(self, now: float) -> float:
        return max(self.began + self.pace.latency - now, 0) + (self.until - self.position) / self.rate(now)


class Claims:
    def __init__(self, size: int, held: Ranges) -> None:
        self.size = size
        self.received = Ranges(held)
        self.silent: set[Hashable] = set()
        """The links that got stuck, until they are heard again. Nothing waits for their requests."""

    @property
    def complete(self) -> bool:
        return self.received.prefix >= self.size

    def is_needless(self, claim: Claim) -> bool:
        return not self.received.gaps(claim.position, claim.end)

    def next(
        self, running: Collection[Claim], pace: Pace, total_rate: float, now: float, horizon: float = math.inf
    ) -> Claim | None:
        """A range that nobody is bringing, and that ends before `horizon`."""
        self.silent |= {each.pace.link for each in running if each.stuck(now)}
        self.silent -= {
            each.pace.link for each in running if each.position > each.start and not each.stuck(now)
        }
        covered = Ranges(self.received)
        for claim in running:
            # A stuck request goes on. It may only be a slow server, so its own link does not ask again.
            if claim.pace.link is pace.link or not (claim.stuck(now) or claim.pace.link in self.silent):
                covered.add(claim.position, claim.until)
        if not (gaps := covered.gaps(0, self.size)):
            return None
        missing = self.size - self.received.total
        seconds = max(min(RANGE_SECONDS, PART_OF_REST * missing / total_rate), LEAST_TRIPS * pace.latency)
        least = min(pace.least, max(missing / FEWEST_RANGES, LEAST_RANGE))
        start, end = gaps[0]
        size = min(max(pace.rate * seconds, least), pace.most)
        end = min(end, start + int(size if seconds < RANGE_SECONDS else _staggered(size, running, pace)))
        if end > horizon:
            return None
        for claim in running:
            if claim.position < end and start < claim.until:
                claim.until = claim.position
        return Claim(pace, start, end, now)

    def race(self, running: Collection[Claim], pace: Pace, now: float) -> Claim | None:
        """The end of another request's range, cut so that both finish together."""
        behind = [
            claim
            for claim in running
            if self.received.gaps(claim.position, claim.until)
            and (claim.pace.link is not pace.link or STRAGGLER * claim.rate(now) < pace.rate)
            and (claim.pace.link is not pace.link or claim.position > claim.start or claim.stuck(now))
        ]
        if not behind or (
            pace.link in self.silent and any(each.pace.link is not pace.link for each in running)
        ):
            return None
        last = max(behind, key=lambda claim: claim.seconds_left(now))
        seconds, rate = last.seconds_left(now), last.rate(now)
        size = int((seconds - pace.latency) / (1 / rate + 1 / pace.rate))
        size = min(size, last.until - last.position, pace.most)
        if size / rate < max(LEAST_GAIN, pace.latency):
            return None
        if pace.rate > rate and last.until - last.position - size < rate * pace.latency + LEAST_RANGE / 8:
            size = last.until - last.position
        last.until -= size
        return Claim(pace, last.until, last.until + size, now)


def _staggered(size: float, running: Collection[Claim], pace: Pace) -> float:
    ends = [(each.end - each.position) / size for each in running if each.pace.link is pace.link]
    # Rounding lets the longest part win among those that are far enough.
    apart = {part: round(min([STAGGER, *(abs(part - end) for end in ends)]), 2) for part in STAGGERED_PARTS}
    return size * max(apart, key=apart.__getitem__)
