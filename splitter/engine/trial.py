"""One query of a paper protocol, tried on real channels until each has given a firm answer."""

from collections.abc import Sequence
from dataclasses import dataclass

from splitter.engine.channel import Outcome, Report

# A trial skips WARM_UP engine rounds, in which token buckets and empty queues overstate the rate, and then
# measures for MEASURED rounds.
WARM_UP = 1
MEASURED = 2.5
# After this many rounds, a channel that was never full is judged by what it delivered.
TIMEOUT = 30
# Each channel is tried a little above its query, and passes if it falls short of that by less. A success
# then leaves no doubt that the query fits, yet noise does not fail every round.
MARGIN = 0.04
TOLERANCE = 0.025


@dataclass
class _Evidence:
    seconds: float = 0.0
    delivered_bytes: float = 0.0
    was_full: bool = False
    untested_rate: float | None = None


class Trial:
    def __init__(
        self, rates: Sequence[float], limits: Sequence[float | None], round_seconds: float, now: float
    ) -> None:
        self._rates = rates
        self._round_seconds = round_seconds
        self._measure_from = now + WARM_UP * round_seconds
        self._deadline = now + TIMEOUT * round_seconds
        self._evidence = [_Evidence() for _ in rates]
        self.quotas = [
            min(rate * (1 + MARGIN), float("inf") if limit is None else limit)
            for rate, limit in zip(rates, limits, strict=True)
        ]

    def add(self, reports: Sequence[Report], now: float) -> list[float | None] | None:
        """None until every channel has answered.

        Then each has an entry: None if it carried its rate, or else the lower rate that it did carry.
        """
        for evidence, report in zip(self._evidence, reports, strict=True):
            measurement = report.measurement
            if report.starved:
                self._deadline = now + TIMEOUT * self._round_seconds
            elif measurement and measurement.started >= self._measure_from:
                if measurement.outcome is Outcome.UNTESTED:
                    evidence.untested_rate = measurement.delivered
                else:
                    evidence.seconds += measurement.seconds
                    evidence.delivered_bytes += measurement.delivered * measurement.seconds
                    evidence.was_full |= measurement.outcome is Outcome.FULL
        enough = MEASURED * self._round_seconds
        waiting = any(
            quota and evidence.seconds < enough
            for quota, evidence in zip(self.quotas, self._evidence, strict=True)
        )
        if waiting and now < self._deadline:
            return None
        return [_answer(*each) for each in zip(self._rates, self.quotas, self._evidence, strict=True)]


def _answer(rate: float, quota: float, evidence: _Evidence) -> float | None:
    delivered = evidence.delivered_bytes / evidence.seconds if evidence.seconds else evidence.untested_rate
    if (
        delivered is not None
        and delivered < quota * (1 - TOLERANCE)
        and (evidence.was_full or not evidence.seconds)
    ):
        return min(delivered * (1 - TOLERANCE), rate)
    return quota if quota < rate else None
