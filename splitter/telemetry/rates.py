"""Each link's rate in both directions, steady enough to read."""

from collections.abc import Mapping
from typing import NamedTuple

from splitter.engine.record import RoundRecord

SMOOTHING_SECONDS = 0.7


class Rates(NamedTuple):
    sending: float = 0.0
    receiving: float = 0.0


class Smoother:
    def __init__(self) -> None:
        self.rates: Mapping[str, Rates] = {}
        self._busy_seconds = 0.0

    def on_round(self, record: RoundRecord) -> None:
        # Just after a pause there is little history, and a full-length average would creep up from zero.
        busy = self._busy_seconds = (
            0.0 if record.idle else min(self._busy_seconds + record.seconds, SMOOTHING_SECONDS)
        )
        kept = max(0.0, 1 - record.seconds / busy) if busy else 0.0
        rates = {}
        for link in record.links:
            before = self.rates.get(link.name, Rates())
            rates[link.name] = Rates(
                kept * before.sending + (1 - kept) * link.throughput,
                kept * before.receiving + (1 - kept) * link.receiving,
            )
        self.rates = rates
