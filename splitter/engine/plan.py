"""What steers one group of channels of equal priority, and what it decides each round."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from splitter.engine.channel import Channel, Report


class Share(NamedTuple):
    quota: float = 0.0
    allocation: float = 0.0
    lower: float = 0.0
    upper: float | None = None


class Plan(NamedTuple):
    shares: Sequence[Share]
    converged: bool
    shortfall: float = 0.0
    """The part of a fixed demand that these channels are known not to carry."""
    queries: int | None = None
    """The rounds of the latest search, if they are not simply the engine's."""


class Steering(Protocol):
    def plan(self, reports: Mapping[Channel, Report], demand: float | None, now: float) -> Plan:
        """One share for each of the channels, which are all up. A demand of None is `max`."""
