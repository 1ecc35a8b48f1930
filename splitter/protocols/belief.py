"""What `adaptive` believes about one channel whose capacity may move.

A belief is a pinning interval in which the newest evidence always wins. When evidence breaks a bound, the
capacity has moved by an unknown distance, so the belief gallops after it in doubling strides. Jumping
straight to "unbounded" or "zero" would cost a large share of the demand on every noisy sample.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from splitter.protocols.base import Amount

FIRST_STRIDE = 1 / 8
LAST_STRIDE = 2.0
# When demand has nowhere else to go, a channel is offered up to this multiple of its known capacity.
GENEROSITY = 2.0
# The weight of a new measurement that differs from the last by noise alone.
SMOOTHING = 0.3


class Tracking(NamedTuple):
    """The defaults suit exact feedback."""

    patience: int = 6
    """Rounds for which an upper bound is trusted."""
    noise: float = 0.0
    """Relative differences below this mean nothing."""
    headroom: float = 0.0
    """The part of a known capacity left unused while other channels have room."""
    smallest_probe: int = 1
    probe_stride: float = FIRST_STRIDE
    """How far above an old upper bound to probe."""


@dataclass(slots=True)
class Belief:
    tracking: Tracking
    weight: int = 1
    limit: int | None = None
    low: int = 0
    high: int | None = None
    age: int = 0
    stride: float = FIRST_STRIDE
    reach: int | None = None
    """The next amount to try while the belief chases a capacity that has moved."""
    ramping: bool = False
    """The channel is still speeding up. That sets no bound, but others should get the demand meanwhile."""
    slipped: bool = False
    """It has just failed right at its bound. One such failure is noise, and lowers the bound a little."""

    def carried(self, amount: Amount) -> None:
        """The capacity is at least `amount`."""
        self.slipped &= amount < self.low * (1 - self.tracking.noise)
        self.low = max(self.low, math.ceil(amount))
        noise = self.tracking.noise
        if self.high is None:
            if self.reach is not None and amount >= self.reach * (1 - noise):
                self._gallop_up(self.stride * 2)
        elif self.low > self.high:
            rise = (self.low - self.high) / max(self.high, 1)
            if rise <= noise:
                self.low = self.high
            else:
                self.high = None
                self._gallop_up(2 * max(rise, FIRST_STRIDE))

    def measured(self, capacity: int) -> None:
        """The channel was offered more, and delivered `capacity`."""
        if self.low == self.high and abs(capacity - self.low) < 2 * self.tracking.noise * self.low:
            capacity = self.low + round(SMOOTHING * (capacity - self.low))
        self.low = self.high = capacity
        self.age, self.reach = 0, None

    def failed(self, amount: Amount) -> None:
        """The capacity is below `amount`."""
        high = math.ceil(amount) - 1
        self.age = 0
        if self.high is not None and high >= self.high:
            return
        near = math.ceil(high * (1 - self.tracking.noise))
        if (
            high < self.low
            and near < high
            and not self.slipped
            and high >= self.proven * (1 - self.tracking.noise)
        ):
            self.low, self.high, self.slipped = near, high, True
            return
        if high < self.low:
            self.low, self.stride = 0, FIRST_STRIDE
        elif self.low == 0 and self.reach is not None:
            self.stride = min(self.stride * 2, 0.5)
        else:
            self.high, self.reach = high, None
            return
        self.high, self.reach = high, high - int(high * self.stride)

    def _gallop_up(self, stride: float) -> None:
        self.stride = stride
        self.reach = None if stride > LAST_STRIDE else self._above(self.low, stride)

    def _above(self, amount: int, stride: float) -> int:
        return amount + max(int(amount * stride), self.tracking.smallest_probe)

    def _limited(self, amount: int | None) -> int | None:
        if amount is None or self.limit is None:
            return self.limit if amount is None else amount
        return min(amount, self.limit)

    @property
    def proven(self) -> int:
        """What the channel is known to carry."""
        return self.low if self.limit is None else min(self.low, self.limit)

    @property
    def upper(self) -> int | None:
        return self._limited(self.high)

    @property
    def pinned(self) -> bool:
        upper = self.upper
        return upper is not None and upper - self.proven <= self.tracking.noise * upper

    @property
    def safe(self) -> int:
        """What the channel carries without standing at the edge of its capacity."""
        if self.high is None:
            return self.proven
        return min(self.proven, self.high - int(self.high * self.tracking.headroom))

    @property
    def expected(self) -> int | None:
        """The most that the channel can be expected to carry; None if nothing speaks against any amount."""
        if self.high is None:
            return self._limited(self.reach)
        return self.proven if self.pinned else self.upper

    @property
    def wanted(self) -> int | None:
        """The offer that keeps the channel full, or that teaches the most about it."""
        if self.high is None:
            return self._limited(self._above(self.low, 1) if self.ramping else self.reach)
        if not self.pinned:
            middle = (self.low + self.high + 1) // 2
            # An upper bound far above what was carried is only a first guess that failed.
            step = min(middle, 2 * self.low) if self.low else middle
            return self._limited(max(step, min(self.reach or 0, self.high)))
        if self.age >= self.tracking.patience:
            return self._limited(self._above(self.high, self.tracking.probe_stride))
        return self.safe

    @property
    def generous(self) -> int | None:
        if self.high is None:
            return self._limited(self.reach)
        return self._limited(self._above(self.high, GENEROSITY - 1))
