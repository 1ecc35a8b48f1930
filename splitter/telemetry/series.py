"""Metrics as plain values, so that only a process that is scraped imports the Prometheus client."""

from collections.abc import Mapping
from typing import Literal, NamedTuple


class Series(NamedTuple):
    name: str
    kind: Literal["counter", "gauge"]
    help: str
    labels: tuple[str, ...]
    values: Mapping[tuple[str, ...], float]


def gauge(name: str, help: str, value: float | Mapping[str, float], label: str = "link") -> Series:
    """One value, or one for each value of `label`."""
    return _series(name, "gauge", help, value, label)


def counter(name: str, help: str, value: float | Mapping[str, float], label: str = "link") -> Series:
    """As `gauge`. The name ends in `_total`."""
    return _series(name, "counter", help, value, label)


def _series(
    name: str, kind: Literal["counter", "gauge"], help: str, value: float | Mapping[str, float], label: str
) -> Series:
    if isinstance(value, Mapping):
        return Series(name, kind, help, (label,), {(key,): each for key, each in value.items()})
    return Series(name, kind, help, (), {(): value})
