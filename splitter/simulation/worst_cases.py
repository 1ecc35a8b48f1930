"""The paper's table of results, beside the worst that our protocols do."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import Literal

from splitter.common.errors import UsageError
from splitter.protocols import bounds
from splitter.protocols.base import Amount
from splitter.simulation.adversaries import ADVERSARIES
from splitter.simulation.run import Run
from splitter.simulation.simulator import simulate

EXHAUSTIVE_UP_TO = 300
"""The largest n · C for which every vector is tried."""
RANDOM_VECTORS = 5

Size = tuple[int, int, int]
"""Channels, demand, total."""
Bound = Callable[[int, int, int], Amount]


@dataclass(frozen=True)
class Theorem:
    """A line of the paper's table. `lower` and `upper` are its finite forms."""

    function: str
    printed_lower: str
    printed_upper: str
    protocol: str
    measure: Literal["rounds", "waste"]
    lower: Bound
    upper: Bound
    sizes: tuple[Size, ...]


@dataclass(frozen=True)
class WorstCase:
    theorem: Theorem
    size: Size
    lower: Amount
    measured: Amount
    upper: Amount
    exhaustive: bool


_SMALL, _LARGE = (4, 16, 16), (1000, 10**9, 10**9)
THEOREMS = (
    Theorem(
        "ROUNDS-TF(n, D)",
        "(1 − o(1)) ln n / ln ln n",
        "(1 + o(1)) ln n / ln ln n",
        "equal-split",
        "rounds",
        lambda n, demand, _: bounds.least_rounds(n, demand),
        lambda n, *_: bounds.equal_split_rounds(n),
        (_SMALL, _LARGE),
    ),
    Theorem(
        "WASTE-TF(n, D)",
        "(1 − o(1)) D ln n / ln ln n",
        "(1 + o(1)) D ln n / ln ln n",
        "equal-split",
        "waste",
        lambda n, demand, _: bounds.least_waste(n, demand),
        lambda n, demand, _: bounds.equal_split_waste(n, demand),
        (_SMALL, _LARGE),
    ),
    Theorem(
        "WASTE-BF(n, D, C)",
        "(1 − o(1)) D ln n / ln ln n",
        "(2 + o(1)) D ln n / ln ln n",
        "min-waste",
        "waste",
        lambda n, demand, _: bounds.least_waste(n, demand),
        lambda n, demand, _: bounds.min_waste_waste(n, demand),
        (_SMALL, _LARGE),
    ),
    Theorem(
        "ROUNDS-BF(n, D, C)",
        "(1 − o(1)) (log₂(C / (C − D + 1)) − log₂ n)",
        "log₂(C / (C − D + 1)) + 1.5 log₂ n",
        "scaled",
        "rounds",
        bounds.least_binary_rounds,
        bounds.scaled_rounds,
        ((3, 40, 44), (8, 10**9, 10**9 + 10**6)),
    ),
    Theorem(
        "ROUNDS-BF(n, D, D)",
        "(1 − o(1)) (log₂ D − log₂ n)",
        "log₂ D + ½ log₂ n",
        "proportional",
        "rounds",
        bounds.least_binary_rounds,
        lambda n, demand, _: bounds.proportional_rounds(n, demand),
        ((3, 40, 40), (8, 10**9, 10**9)),
    ),
    Theorem(
        "ROUNDS-BF(2, D, D)",
        "⌈log₃ D⌉",
        "⌈log₃ D⌉",
        "two-channel",
        "rounds",
        lambda _, demand, __: bounds.two_channel_rounds(demand),
        lambda _, demand, __: bounds.two_channel_rounds(demand),
        ((2, 81, 81), (2, 10**9, 10**9)),
    ),
)


def all_vectors(channels: int, total: int) -> Iterator[list[int]]:
    for cuts in combinations_with_replacement(range(total + 1), channels - 1):
        yield [after - before for before, after in pairwise([0, *cuts, total])]


def random_vector(generator: random.Random, channels: int, total: int) -> list[int]:
    cuts = sorted(generator.randint(0, total) for _ in range(channels - 1))
    return [after - before for before, after in pairwise([0, *cuts, total])]


def measure_worst_cases() -> list[WorstCase]:
    cases = []
    for theorem in THEOREMS:
        for size in theorem.sizes:
            exhaustive = size[0] * size[2] <= EXHAUSTIVE_UP_TO
            worst = max(getattr(run, theorem.measure) for run in _runs(theorem.protocol, size, exhaustive))
            cases.append(
                WorstCase(theorem, size, theorem.lower(*size), worst, theorem.upper(*size), exhaustive)
            )
    return cases


def _runs(protocol: str, size: Size, exhaustive: bool) -> Iterator[Run]:
    channels, demand, total = size
    generator = random.Random(0)
    sample = (random_vector(generator, channels, total) for _ in range(RANDOM_VECTORS))
    for capacities in all_vectors(channels, total) if exhaustive else sample:
        yield simulate(protocol, capacities=capacities, demand=demand, total=total)
    for adversary in ADVERSARIES:
        try:
            yield simulate(protocol, adversary=adversary, channels=channels, demand=demand, total=total)
        except UsageError:
            continue  # This adversary does not play at this size or under this feedback.
