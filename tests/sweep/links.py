"""Random links of each kind. A kind takes a random source, and returns what sets its two ways apart."""

import math
import random
from dataclasses import dataclass, field

from tests.lab.medium import Way
from tests.virtual import ModelLink

SECONDS = 12


@dataclass
class Draw:
    up: dict = field(default_factory=dict)
    down: dict = field(default_factory=dict)
    neighbour: str | None = None
    """"up" or "down": the way that a CUBIC flow has filled when we start."""
    stall: float = 0.0
    """Seconds for which the sender stands still, once."""
    faster: float = 1.0
    longer_ms: float = 0.0
    """After a third of the run, the capacity and the round trip change for good."""


def between(pick, low, high):
    return math.exp(pick.uniform(math.log(low), math.log(high)))


def smooth(pick):
    return Draw(stall=pick.choice([0, between(pick, 0.02, 0.3)]))


def jittery(pick):
    jitter, hold = between(pick, 2, 20), between(pick, 10, 80)
    up = {"jitter_ms": jitter, "jitter_hold_ms": hold, "slot_ms": pick.uniform(0, 12), "queue_ms": 800}
    return Draw(up, {"jitter_ms": jitter * pick.random(), "jitter_hold_ms": pick.choice([10, hold])})


def scattering(pick):
    both = {"scatter_ms": pick.uniform(5, 40)}
    return Draw(both, both)


def lossy(pick):
    return Draw({"loss": between(pick, 0.001, 0.05)}, {"loss": pick.choice([0, 0.01])})


def shallow(pick):
    return Draw({"queue_ms": between(pick, 4, 20)})


def policed(pick):
    rate = between(pick, 3, 30)
    return Draw({"mbit": None, "policer_mbit": rate, "policer_bytes": between(pick, 30_000, 300_000)})


def managed(pick):
    return Draw({"codel_ms": 5, "slot_ms": pick.choice([0, 4])})


def reordering(pick):
    return Draw({"reorder": between(pick, 0.005, 0.05), "reorder_ms": between(pick, 1, 10)})


def orbiting(pick):
    draw = jittery(pick)
    draw.up |= {"handover_seconds": 7, "gap_ms": pick.uniform(20, 150), "spread_ms": pick.uniform(0, 25)}
    draw.up |= {"jitter_ms": pick.uniform(2, 8), "loss": between(pick, 0.001, 0.01)}
    return draw


def swinging(pick):
    """Each 300 ms, the capacity takes a step of a random walk."""
    moment, rate, chances = 0.0, 1.0, []
    for end in range(300, 1000 * SECONDS + 301, 300):
        rate = min(max(rate * pick.lognormvariate(0, 0.3), 0.3), 2)
        while (moment := moment + 1 / rate) < end:
            chances.append(round(moment))
    return Draw({"trace": tuple(chances), "queue_bytes": 750_000})


def changing(pick):
    draw = pick.choice([smooth, jittery])(pick)
    if pick.random() < 0.5:
        return Draw(draw.up, draw.down, faster=between(pick, 0.25, 4))
    return Draw(draw.up, draw.down | {"delay_ms": 30}, longer_ms=pick.uniform(-28, 60))


def fading(pick):
    fades = {"fade_seconds": pick.uniform(1, 2), "fade_ms": pick.uniform(40, 150)}
    return Draw(fades | {"jitter_ms": pick.choice([0, 5])})


def thin(pick):
    up = {"mbit": between(pick, 0.4, 2), "queue_ms": 2000, "jitter_ms": pick.choice([0, 20])}
    delay = {"delay_ms": between(pick, 20, 70)}
    return Draw(up | delay, delay)


def far(pick):
    delay = {"delay_ms": between(pick, 70, 300)}
    jitter = pick.choice([{}, {"slot_ms": 20, "jitter_ms": 5}])
    return Draw(delay | jitter | {"mbit": between(pick, 5, 40), "queue_ms": 600}, delay)


def mixed(pick):
    draw = jittery(pick) if pick.random() < 0.7 else Draw()
    draw.up |= {"queue_ms": pick.choice([15, 50, 200, 1000]), "loss": pick.choice([0, 0, 0.001, 0.005, 0.02])}
    draw.up |= pick.choice([{}, {}, {}, {"codel_ms": 5}, {"reorder": 0.02}])
    return draw


def shared(pick):
    queue = pick.choice([{"queue_ms": 10}, {"queue_ms": 40}, {"queue_ms": 200}, {"codel_ms": 5}])
    delay = {"delay_ms": between(pick, 10, 30)}
    return Draw(queue | delay | {"mbit": between(pick, 10, 30)}, delay, neighbour="up")


def downloading(pick):
    down = {"mbit": between(pick, 15, 30), "queue_ms": between(pick, 100, 400)}
    return Draw({"mbit": between(pick, 3, 10)}, down, neighbour="down")


KINDS = {
    kind.__name__: kind
    for kind in (
        *(smooth, jittery, scattering, lossy, shallow, policed, managed, reordering),
        *(orbiting, swinging, changing, fading, thin, far, mixed, shared, downloading),
    )
}


def random_link(kind, seed):
    pick = random.Random(f"{kind} {seed}")
    mbit, delay = between(pick, 3, 30), between(pick, 2, 50)
    draw = KINDS[kind](pick)
    up = Way(**{"mbit": mbit, "delay_ms": delay, "seed": seed} | draw.up)
    down = Way(**{"delay_ms": delay, "seed": ~seed} | draw.down)
    return ModelLink(up=up, down=down, connections=None), draw
