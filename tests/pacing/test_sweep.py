"""The sweep's held-out links. `python -m tests.sweep` runs more of them."""

import statistics

import pytest

from tests.sweep.links import KINDS
from tests.sweep.score import HELD_OUT, run

LINKS_OF_A_KIND = 12

# The most that the median link and the worst may cost.
BOUNDS = {
    "smooth": (2.5, 5),
    "jittery": (5, 12),
    "scattering": (8, 30),
    "lossy": (3, 6),
    "shallow": (3, 13),
    "policed": (5, 8),
    "managed": (3, 8),
    "reordering": (3, 7),
    "orbiting": (6, 12),
    "swinging": (5, 13),
    "changing": (7, 60),
    "fading": (14, 32),
    "thin": (11, 18),
    "far": (14, 50),
    "mixed": (5, 16),
    "shared": (2, 12),
    "downloading": (24, 32),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_random_links_fill_with_a_short_queue(kind):
    costs = {seed: run(kind, seed).cost for seed in range(HELD_OUT, HELD_OUT + LINKS_OF_A_KIND)}
    median, worst = BOUNDS[kind]
    assert statistics.median(costs.values()) <= median
    assert max(costs.values()) <= worst, f"seed {max(costs, key=costs.get)}"
