"""When a probe knows enough to stop, and what it then knows."""

from collections import deque
from collections.abc import Sequence
from statistics import fmean

from splitter.engine.channel import State
from splitter.engine.record import RoundRecord
from splitter.telemetry.status import EngineStatus

# A token bucket lets the first rounds run too fast, so a verdict counts only once it has lasted this long.
HOLD_SECONDS = 1.5
# How far the capacity found may move over HOLD_SECONDS. The allowance grows with the wait, or a radio link,
# which never holds still, would be filled until the time ran out.
DRIFT = 0.05
# How long a link that is still connecting may hold the verdict up.
CONNECT_SECONDS = 5.0
REMEMBERED_ROUNDS = 600


class ProbeVerdict:
    def __init__(self) -> None:
        self.settled = False
        self._started: float | None = None
        self._held: deque[RoundRecord] = deque(maxlen=REMEMBERED_ROUNDS)

    def on_round(self, record: RoundRecord) -> None:
        if self._started is None:
            self._started = record.now
        states = {link.report.state for link in record.links}
        arriving = states & {State.CONNECTING, State.PROVING} and record.now - self._started < CONNECT_SECONDS
        changed = self._held and _answer(self._held[-1]) != _answer(record)
        if changed or (_fits(record) and not record.converged):
            self._held.clear()
        if record.converged and State.UP in states and not arriving:
            self._held.append(record)
        self.settled = record.converged and self._has_held()

    def steadied(self, status: EngineStatus) -> EngineStatus:
        """If the links were filled, report the mean of the later rounds, since one sample is noisy."""
        _, later = self._halves()
        if not later or _fits(later[-1]):
            return status
        links = [link.copy() for link in status["links"]]
        for index, link in enumerate(links):
            rounds = [record.links[index] for record in later]
            uppers = [each.upper for each in rounds if each.upper is not None]
            link["allocation_bytes_per_second"] = fmean(each.allocation for each in rounds)
            link["capacity_lower_bytes_per_second"] = min(each.lower for each in rounds)
            link["capacity_upper_bytes_per_second"] = max(uppers, default=None)
        demand = fmean(record.demand for record in later)
        return {**status, "links": links, "converged": True, "demand_bytes_per_second": demand}

    def _has_held(self) -> bool:
        if len(self._held) < 2 or (span := self._held[-1].now - self._held[0].now) < HOLD_SECONDS:
            return False
        earlier, later = map(_mean_total, self._halves())
        return abs(later - earlier) <= DRIFT * span / HOLD_SECONDS * earlier

    def _halves(self) -> tuple[list[RoundRecord], list[RoundRecord]]:
        held = list(self._held)
        return held[: len(held) // 2], held[len(held) // 2 :]


def _fits(record: RoundRecord) -> bool:
    return record.fixed_demand and record.feasible


def _answer(record: RoundRecord) -> tuple[bool, list[bool]]:
    # A stalled link counts as up, so that a brief stall does not restart the wait.
    return record.feasible, [link.report.state in (State.UP, State.STALLED) for link in record.links]


def _mean_total(records: Sequence[RoundRecord]) -> float:
    return fmean(sum(link.allocation for link in record.links) for record in records)
