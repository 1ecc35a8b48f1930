"""When a link is too late for packets that cannot wait for it."""

import math

from splitter.pacing.lane import Lane

SHORTEST_DOUBT = 0.08


def is_silent(lane: Lane, heard_at: float, now: float) -> bool:
    """Whether it has been silent for longer than its jitter explains. A stall takes much longer."""
    patience = max((lane.rtt or math.inf) + lane.window.delay.jitter, SHORTEST_DOUBT)
    return min(lane.silence(now), now - heard_at) > patience


def is_too_slow(trip: float, quickest: float, allowed: float) -> bool:
    """The `allowed` wait is added to the quickest link's delay. A queue may lie all on the way there."""
    return quickest + allowed < trip < math.inf
