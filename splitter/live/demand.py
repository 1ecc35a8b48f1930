"""From the stream's rate to the engine's demand, and from what the links have proved to a safe bitrate.

A stream that fits never shows how much more would. So now and then a *probe* raises the demand, and the links
fill their quotas with copies. Rates are bytes a second. There is no I/O and no clock here.
"""

import math
from collections import deque
from statistics import median

from splitter.engine.channel import State
from splitter.engine.record import LinkRecord, RoundRecord

RATE_MEMORY_SECONDS = 1.0
LEAST_DEMAND = 125_000
# The demand is above the stream's rate, for copies and key frames, and enough to clear the queue this soon.
DEMAND_OF_RATE = 1.1
CLEARING_SECONDS = 0.2

# A protocol from the paper starts its search again at each new demand. So its demand has more margin, and
# stands while it is between these multiples of the rate.
STEADY_DEMAND_OF_RATE = 1.2
STEADY_BETWEEN = (1.05, 1.6)
LEAST_STEADY_DEMAND = 12_500
# The median of this many rounds follows a new bitrate, but not a key frame.
LEVEL_ROUNDS = 3

PROBE_OF_RATE = 1.5
PROBE_SECONDS = 1.5
# A probe that finds little room costs little, and an encoder may be waiting for room, so it comes sooner.
PAUSE_WITH_ROOM = 30.0
PAUSE_WITHOUT_ROOM = 10.0
ROOM_OF_RATE = 1.35
# A stream that has grown by this factor since the last probe gets the next as soon as its rate levels off.
GROWN = 1.1

SAFE_OF_PROVEN = 0.85
SAFE_ROUNDS = 9
# Until a stream has run this long, the links have proved less than they are already carrying.
SETTLING_SECONDS = 4.0


class Demand:
    def __init__(self) -> None:
        self.rate = 0.0
        """The stream's, smoothed."""
        self.probing = False
        self.padded = False
        """Links are to fill their quotas with copies."""
        self._rates = deque([0.0], maxlen=LEVEL_ROUNDS)
        self._proven = deque([0.0], maxlen=SAFE_ROUNDS)
        self._streamed_seconds = self._probed_rate = self._steady = 0.0
        self._switch_at = -math.inf
        self._converged = self._searching = False
        self._links_up = 0

    @property
    def level(self) -> float:
        """The stream's rate, which unlike `rate` does not lag behind a rise."""
        return max(self.rate, median(self._rates))

    @property
    def safe(self) -> float | None:
        """The rate that an encoder may choose; None until a stream has tried the links."""
        if self._searching or self._streamed_seconds <= SETTLING_SECONDS:
            return None
        return SAFE_OF_PROVEN * median(self._proven)

    def count(self, size: int, seconds: float) -> None:
        """The encoder has sent `size` bytes in the round that ends."""
        self._rates.append(size / seconds)
        self.rate += (size / seconds - self.rate) * min(seconds / RATE_MEMORY_SECONDS, 1)
        if size:
            self._streamed_seconds += min(seconds, RATE_MEMORY_SECONDS)

    def learn(self, record: RoundRecord) -> None:
        up = [link for link in record.links if link.report.state is State.UP]
        proven = sum(map(_proven, up))
        if self._searching:
            # A search starts from nothing, so its bounds mean little until it ends.
            self._proven.clear()
        self._proven.append(proven)
        if len(up) > self._links_up:
            self._probed_rate = 0.0
        self._converged, self._links_up = record.converged or not up, len(up)

    def moving(self, queued_bytes: int, now: float) -> float:
        """The next demand for `adaptive`."""
        self._searching = False
        if self.probing:
            self._probed_rate = max(self._probed_rate, self.rate)
            if now >= self._switch_at:
                room = self._proven[-1] >= ROOM_OF_RATE * self.rate
                self.probing = False
                self._switch_at = now + (PAUSE_WITH_ROOM if room else PAUSE_WITHOUT_ROOM)
        elif self.level < GROWN * self.rate and (
            now >= self._switch_at or self.rate > GROWN * self._probed_rate
        ):
            self.probing, self._switch_at, self._probed_rate = True, now + PROBE_SECONDS, self.rate
        needed = DEMAND_OF_RATE * max(self.rate, self._rates[-1]) + queued_bytes / CLEARING_SECONDS
        # A key frame tries the links by itself.
        self.padded = self.probing and needed < PROBE_OF_RATE * self.rate
        return max(PROBE_OF_RATE * self.rate if self.padded else needed, LEAST_DEMAND)

    def steady(self) -> float:
        """The next demand for a protocol from the paper, whose queries only full quotas can answer."""
        level = self.level
        if not STEADY_BETWEEN[0] * level <= self._steady <= STEADY_BETWEEN[1] * level:
            self._steady = STEADY_DEMAND_OF_RATE * level
        self._searching, self.probing = not self._converged, False
        self.padded = self._searching and self._steady >= LEAST_STEADY_DEMAND
        return max(self._steady, LEAST_STEADY_DEMAND)


def _proven(link: LinkRecord) -> float:
    # A protocol that was promised a total confirms its allocation without raising its bounds.
    carried = min(
        max(link.lower, link.allocation), math.inf if link.terms.limit is None else link.terms.limit
    )
    return carried * (1 - link.report.condition.loss) if link.report.condition else carried
