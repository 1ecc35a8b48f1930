"""Which request a link that is running out of work should take next. No I/O and no clock.

A request cannot be split, so a link takes one only if it will finish before the other links would have
finished everything without it. Speeds never exceed the quotas, so it is the engine that decides the split.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

K = TypeVar("K")

# A request is started afresh on another link only if that is faster by this factor and these seconds.
GAIN = 1.1
GAIN_SECONDS = 0.05
# A link of unknown speed is measured by taking on a request that runs elsewhere. The request must have this
# many seconds to go: the first if both copies may run, the second if the running one is cancelled.
RACE_TRIAL_SECONDS = 0.5
MOVE_TRIAL_SECONDS = 4.0
# To be cancelled, it must also have this many times as long to go as it has run so far.
MOVE_TRIAL_RATIO = 10.0


@dataclass(frozen=True, slots=True)
class Outlook:
    """A usable link. Rates are bytes a second."""

    speed: float
    quota: float
    backlog: int = 0
    latency: float = 0.0
    known: bool = True
    """The speed was measured, not assumed."""
    fresh: bool = True

    def finish(self, size: int) -> float:
        return (self.backlog + size) / self.speed + self.latency


@dataclass(frozen=True, slots=True)
class Running(Generic[K]):
    """A request on another link, which could be started afresh."""

    key: K
    size: int
    finish: float | None
    """Seconds to go; None while its link's speed is unknown."""
    age: float
    raceable: bool
    """A second copy may run beside it. Otherwise it has to be cancelled first."""


def choose(
    link: Outlook,
    others: Sequence[Outlook],
    waiting: Sequence[tuple[K, int]],
    running: Sequence[Running[K]],
    unseen: int = 0,
) -> K | None:
    """`waiting` holds keys and sizes, oldest first; `unseen` is bytes that will join them soon."""
    work = unseen + sum(size for _, size in waiting) + sum(each.backlog for each in others)
    their_speed = sum(each.speed for each in others)
    together = (work + link.backlog) / (their_speed + link.speed)
    straggler = _straggler(link, running, together) if link.known else None
    # Restart a straggler only if no waiting request is as large, since taking that one loses no progress.
    if straggler and all(size < straggler.size for _, size in waiting):
        return straggler.key
    if not link.fresh:
        return _trial(link, waiting, running)
    without = work / their_speed if others else math.inf

    def fits(size: int) -> bool:
        finish = link.finish(size)
        return finish <= without or all(finish <= each.finish(size) for each in others)

    if waiting:
        # Start a request that would take much of the remaining time first, or it would hold up the end.
        key, size = max(waiting, key=lambda each: each[1])
        if size / link.speed > together / 2 and fits(size):
            return key
    return next((key for key, size in waiting if fits(size)), None)


def _straggler(link: Outlook, running: Sequence[Running[K]], together: float) -> Running[K] | None:
    late = [
        each
        for each in running
        if each.finish and each.finish > max(together, GAIN * link.finish(each.size) + GAIN_SECONDS)
    ]
    return max(late, key=lambda each: (each.size, each.finish), default=None)


def _trial(link: Outlook, waiting: Sequence[tuple[K, int]], running: Sequence[Running[K]]) -> K | None:
    """Choose a request for a link of unknown speed, which only payload can measure."""
    if waiting:
        # This link may be the fastest, and then the last, short part of a file would be a poor start.
        key, size = waiting[0]
        rivals = [each for each in running if each.raceable and each.finish is None and each.size > 2 * size]
        return rivals[-1].key if rivals and len(waiting) == 1 and not link.backlog else key
    for each in running:
        least = RACE_TRIAL_SECONDS if each.raceable else max(MOVE_TRIAL_SECONDS, MOVE_TRIAL_RATIO * each.age)
        if each.finish and each.finish > max(least, GAIN * each.size / link.quota):
            return each.key
    return None
