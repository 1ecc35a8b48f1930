"""What each link's pacing knows after a round, as flat rows. SPLITTER_TRACE=1 puts them in the log."""

from collections.abc import Iterator
from dataclasses import asdict

from splitter.engine.record import RoundRecord

VARIABLE = "SPLITTER_TRACE"
EVENT = "pacing"


def rows(record: RoundRecord) -> Iterator[dict[str, object]]:
    """Times are seconds, and rates bytes a second."""
    for link in record.links:
        report = link.report
        if report.condition:
            figures = {
                "now": record.now,
                "throughput": link.throughput,
                "rtt": report.rtt,
                "base": report.base_rtt,
            }
            yield {"link": link.name, **figures, **asdict(report.condition)}
