"""The one record per round from which metrics, logs and status are all fed.

Rates are bytes a second. Counters run from the engine's start, so the newest record is enough.
"""

from typing import NamedTuple

from splitter.engine.channel import Report, Terms


class LinkRecord(NamedTuple):
    name: str
    terms: Terms
    report: Report
    quota: float
    """The protocol's query for the coming round."""
    allocation: float
    """The converged share, or the best one known before a search has ended."""
    lower: float
    upper: float | None
    """None while nothing bounds the capacity."""
    throughput: float
    """Confirmed during this round; noisy, so average it for display."""
    receiving: float = 0.0
    """The same for the way back."""


class RoundRecord(NamedTuple):
    protocol: str
    feedback: str
    now: float
    seconds: float
    idle: bool
    """No payload moved either way, or waited. The record is a heartbeat and counts as no round."""
    rounds: int
    fixed_demand: bool
    demand: float
    """The fixed demand, or under `max` the capacity found."""
    delivered_bytes: int
    """Includes channels that have since left."""
    waste_bytes: int
    converged: bool
    feasible: bool
    """False from a verdict that the demand does not fit, or with no channel up, until it fits again."""
    search_rounds: int | None
    """Set in the one record that ends a search: the rounds that it took."""
    links: tuple[LinkRecord, ...]
    received_bytes: int = 0
    """As `delivered_bytes`, for the way back."""
