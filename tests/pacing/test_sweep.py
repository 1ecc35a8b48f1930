"""Hundreds of random links on the virtual clock. The lab's benchmark confirms a dozen on the kernel."""

import math
import random
import statistics

import pytest

from splitter.engine.policy import Policy
from tests.lab.medium import Way
from tests.virtual import ModelLink, World

LINKS_OF_A_KIND = 30
SETTLED, END = 2.0, 6.0


def between(pick, low, high):
    return math.exp(pick.uniform(math.log(low), math.log(high)))


def smooth(pick):
    return {}, {}


def jittery(pick):
    jitter, hold = between(pick, 1, 20), between(pick, 5, 50)
    up = {"jitter_ms": jitter, "jitter_hold_ms": hold, "slot_ms": pick.uniform(0, 12), "queue_ms": 800}
    return up, {"jitter_ms": jitter * pick.random()}


def lossy(pick):
    return {"loss": between(pick, 0.001, 0.05)}, {"loss": pick.choice([0, 0.01])}


def shallow(pick):
    return {"queue_ms": between(pick, 4, 20)}, {}


def policed(pick):
    return {"policer_bytes": between(pick, 30_000, 300_000)}, {}


def orbiting(pick):
    up, down = jittery(pick)
    gaps = {"handover_seconds": 7, "gap_ms": pick.uniform(20, 150), "spread_ms": pick.uniform(0, 25)}
    return up | gaps | {"jitter_ms": pick.uniform(2, 8), "loss": between(pick, 0.001, 0.01)}, down


def fading(pick):
    """Each 300 ms, the capacity takes a step of a random walk."""
    moment, rate, chances = 0.0, 1.0, []
    for end in range(300, 1000 * round(END) + 301, 300):
        rate = min(max(rate * pick.lognormvariate(0, 0.3), 0.3), 2)
        while (moment := moment + 1 / rate) < end:
            chances.append(round(moment))
    return {"trace": tuple(chances), "queue_bytes": 750_000}, {}


def random_link(kind, seed):
    pick = random.Random(f"{kind.__name__} {seed}")
    mbit, delay = between(pick, 3, 30), between(pick, 2, 50)
    up, down = kind(pick)
    rate = {"policer_mbit" if kind is policed else "mbit": mbit}
    return ModelLink(
        up=Way(delay_ms=delay, seed=seed, **rate, **up), down=Way(None, delay, seed=~seed, **down)
    )


# The least goodput of any link, the least mean, and the most added ping of nine links in ten.
BOUNDS = {
    smooth: (0.98, 0.99, 0.020),
    jittery: (0.92, 0.98, 0.050),
    lossy: (0.92, 0.98, 0.025),
    shallow: (0.90, 0.98, 0.020),
    policed: (0.88, 0.98, 0.005),
    orbiting: (0.88, 0.97, 0.090),
    fading: (0.88, 0.97, 0.070),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", BOUNDS, ids=lambda kind: kind.__name__)
def test_random_links_fill_with_a_short_queue(kind):
    goodputs, pings, resent = [], [], []
    for seed in range(LINKS_OF_A_KIND):
        World(Policy(), link := random_link(kind, seed)).run(END)
        goodputs.append(link.goodput(SETTLED, END))
        pings.append(link.added_ping(SETTLED))
        resent.append(link.tcp.retransmitted / link.tcp.written - link.up.way.loss)
    worst, mean, ping = BOUNDS[kind]
    assert min(goodputs) >= worst, f"seed {goodputs.index(min(goodputs))}"
    assert statistics.fmean(goodputs) >= mean
    assert statistics.quantiles(pings, n=10)[-1] <= ping
    assert statistics.median(resent) < (0.15 if kind is policed else 0.05)
