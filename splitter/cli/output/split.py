"""The split that `send`, `get`, `probe` and `demo` report at their end."""

from collections.abc import Sequence
from typing import TypeVar

from splitter.engine.channel import Report, State
from splitter.engine.record import LinkRecord, RoundRecord
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.rates import Rates
from splitter.telemetry.status import EngineStatus, LinkStatus, engine_status

Status = TypeVar("Status", EngineStatus, LinkStatus)


class Split:
    """Remembers the last busy round, because a transfer's final rounds lack payload and show no split."""

    def __init__(self, telemetry: Telemetry) -> None:
        self._telemetry = telemetry
        self._busy: RoundRecord | None = None

    def on_round(self, record: RoundRecord) -> None:
        self._telemetry.on_round(record)
        up = [link.report for link in record.links if link.report.state is State.UP]
        if record.converged and not record.idle and not any(report.starved for report in up):
            self._busy = record

    def status(self, seconds: float) -> EngineStatus:
        """Throughputs are means over `seconds`."""
        last = self._telemetry.latest
        if last is None:
            return self._telemetry.engine_status()
        busy = self._busy or last
        reports = {link.name: link.report for link in last.links}
        record = busy._replace(
            rounds=last.rounds,
            delivered_bytes=last.delivered_bytes,
            received_bytes=last.received_bytes,
            waste_bytes=last.waste_bytes,
            links=tuple(_at_the_end(link, reports.get(link.name, link.report)) for link in busy.links),
        )
        means = {
            name: Rates(each.delivered_bytes / seconds, each.received_bytes / seconds)
            for name, each in reports.items()
        }
        return engine_status(record, means)


def _at_the_end(busy: LinkRecord, last: Report) -> LinkRecord:
    """What held a link back is told by the busy round: in the last one it is always the lack of payload."""
    condition = busy.report.condition if last.condition else None
    return busy._replace(report=last._replace(condition=condition or last.condition))


def added_up(runs: Sequence[tuple[EngineStatus, float]]) -> tuple[EngineStatus, float]:
    """The status and seconds of runs that followed each other: the last one's, with the bytes of all."""
    seconds = sum(each for _, each in runs)
    if len(runs) == 1:
        return runs[0]

    def add(parts: Sequence[Status]) -> Status:
        total = parts[-1].copy()
        total["delivered_bytes"] = sum(each["delivered_bytes"] for each in parts)
        total["received_bytes"] = sum(each["received_bytes"] for each in parts)
        total["throughput_bytes_per_second"] = round(total["delivered_bytes"] / seconds)
        total["receiving_bytes_per_second"] = round(total["received_bytes"] / seconds)
        return total

    links: dict[str, list[LinkStatus]] = {}
    for link in (link for status, _ in runs for link in status["links"]):
        links.setdefault(link["name"], []).append(link)
    status = add([status for status, _ in runs])
    status["links"] = [add(each) for each in links.values()]
    return status, seconds


def result(status: EngineStatus, size: int, seconds: float) -> dict[str, object]:
    """What `send --json` and `probe --json` have in common."""
    shared = {key: value for key, value in status.items() if key not in ("summary", "idle")}
    return {"bytes": size, "seconds": round(seconds, 3), **shared}
