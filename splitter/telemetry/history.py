"""The last two minutes, so that the page's charts are full when it opens."""

from collections import deque
from collections.abc import Iterator, Mapping

from splitter.engine.record import RoundRecord
from splitter.telemetry.rates import Rates
from splitter.telemetry.status import engine_status

SPAN_SECONDS = 120
STEP_SECONDS = 0.5
CHARTED = ("fixed_demand", "converged", "demand_bytes_per_second")


class History:
    def __init__(self, started: float) -> None:
        self._started = started
        self._kept: deque[tuple[RoundRecord, Mapping[str, Rates]]] = deque()

    def note(self, record: RoundRecord, rates: Mapping[str, Rates]) -> None:
        if not self._kept or record.now - self._kept[-1][0].now >= STEP_SECONDS:
            self._kept.append((record, rates))
        while record.now - self._kept[0][0].now > SPAN_SECONDS:
            self._kept.popleft()

    def samples(self) -> Iterator[dict[str, object]]:
        """Each is the charted part of a status. The oldest comes first."""
        for record, rates in self._kept:
            status = engine_status(record, rates)
            yield {
                "uptime_seconds": round(record.now - self._started, 3),
                **{key: value for key, value in status.items() if key in CHARTED},
                "links": [_charted(link) for link in status["links"]],
            }


def _charted(link: Mapping[str, object]) -> dict[str, object]:
    return {key: link[key] for key in link if key in ("name", "state") or key.endswith("_per_second")}
