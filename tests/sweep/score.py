"""One run over a random link, and what it cost."""

import math
import random
import statistics
from typing import NamedTuple

from splitter.engine.policy import Policy
from tests.sweep.links import SECONDS, random_link
from tests.virtual import World

# Nothing is ever tuned on these seeds. They tell whether a change holds on links that it has not seen.
HELD_OUT = 1000
HEAD_START = 3
FAIR_SHARE = 0.33
SECONDS_OF_A_POINT = 0.010


class Score(NamedTuple):
    goodput: float
    """Of what the link offered, the start included."""
    ping: float
    resent: float
    """Of the bytes sent, beyond the link's own loss."""
    neighbour: float | None
    """The share of an upload beside ours. Both shares then leave out the first third of the run."""

    @property
    def cost(self):
        """A point is 1% of the link, 10 ms of ping, or 2% resent. Each of two uploads should get a third."""
        if self.neighbour is not None:
            return 100 * sum(max(FAIR_SHARE - share, 0) for share in (self.goodput, self.neighbour))
        return 100 * (1 - self.goodput) + self.ping / SECONDS_OF_A_POINT + 50 * max(self.resent, 0)


def worst_twentieth(costs):
    return statistics.fmean(sorted(costs)[-math.ceil(len(costs) / 20) :])


def run(kind, seed, records=None):
    """The engine's rounds are added to `records`."""
    link, draw = random_link(kind, seed)
    world, start = World(Policy(), link), 0
    if draw.neighbour:
        link.add_neighbour(downloading=draw.neighbour == "down")
        link.payload_mbit = 0
        world.run(start := HEAD_START)
        link.start_afresh(start)
    stall_after = random.Random(seed).randrange(5 * SECONDS)
    offered = ours = theirs = 0.0
    for step in range(10 * SECONDS):
        if step == 10 * SECONDS // 3 and link.mbit:
            if draw.neighbour == "up":
                offered, ours, theirs = 0.0, link.confirmed, link.neighbour.acked
            link.mbit *= draw.faster
            link.set_rtt((link.down.way.delay_ms + draw.longer_ms) / 1000)
        offered += link.up.way.offered_bytes(world.now, world.now + 0.1)
        world.run(0.1)
        if draw.stall and step == stall_after:
            world.stall(draw.stall)
    if records is not None:
        records += world.records
    return Score(
        (link.confirmed + link.tcp.sacked - ours) / offered,
        link.ping_in_queue(start),
        link.tcp.retransmitted / link.tcp.written - link.up.way.loss,
        (link.neighbour.acked - theirs) / offered if draw.neighbour == "up" else None,
    )
