"""What one direction of a link has been like, and so what it offered."""

import itertools
import math
import time

from tests.lab.path import mean_mbit


class History:
    """Moments are on `time.monotonic()`. `origin` is when the way's own clock showed zero."""

    def __init__(self, way, origin):
        self.way, self.origin, self.dead = way, origin, False
        self._states = [(origin, way, origin, False)]

    def change(self, **changes):
        vars(self).update(changes)
        self._states.append((time.monotonic(), self.way, self.origin, self.dead))

    def offered_bytes(self, start, end):
        total = 0.0
        for (since, way, origin, dead), (until, *_) in itertools.pairwise([*self._states, (math.inf,)]):
            first, last = max(start, since), min(end, until)
            if first < last and not dead:
                total += way.offered_bytes(first - origin, last - origin) if mean_mbit(way) else math.inf
        return total
