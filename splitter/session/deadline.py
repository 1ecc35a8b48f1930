"""A moment at which a subflow wants to be called. Whoever owns the clock does the calling."""

import math
from collections.abc import Callable

# An event loop's timers are no finer than this.
TIMER_STEP = 0.001


class Deadline:
    def __init__(self) -> None:
        self.at = math.inf
        self.on_move: Callable[[float], None] = lambda delay: None
        """Called with the seconds until the new moment, which are infinite if there is none."""

    @property
    def is_set(self) -> bool:
        return self.at < math.inf

    def set(self, delay: float, now: float) -> None:
        delay = max(delay, TIMER_STEP)
        self.at = now + delay
        self.on_move(delay)

    def bring_forward(self, delay: float, now: float) -> None:
        if self.at > now + max(delay, TIMER_STEP) + TIMER_STEP:
            self.set(delay, now)

    def clear(self) -> None:
        if self.at < math.inf:
            self.at = math.inf
            self.on_move(math.inf)
