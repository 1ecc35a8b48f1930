"""What the spool shows on the metrics port."""

import time
from collections.abc import Iterator
from typing import Any

from splitter.common.text import printable
from splitter.daemon.spool.spool import Spool
from splitter.telemetry.series import Series, counter, gauge


def spool_status(spool: Spool) -> dict[str, Any]:
    census = spool.backlog.census
    return {
        "files": census.files,
        "waiting_bytes": census.size,
        "unsent_bytes": max(0, census.size - sum(each.arrived for each in spool.sending.values())),
        "oldest_age_seconds": round(max(0.0, time.time() - census.oldest), 3) if census.oldest else 0,
        "delivered_files": spool.delivered_files,
        "failed_files": census.set_aside,
        "file": next(map(printable, spool.sending), None),
    }


def spool_series(spool: Spool) -> Iterator[Series]:
    status = spool_status(spool)
    yield gauge("splitter_spool_files", "Files waiting or under way.", status["files"])
    yield gauge("splitter_spool_bytes", "The size of those files.", status["waiting_bytes"])
    yield gauge(
        "splitter_spool_oldest_age_seconds", "How long the oldest has waited.", status["oldest_age_seconds"]
    )
    yield gauge("splitter_spool_failed_files", "Files in the set-aside folder.", status["failed_files"])
    yield counter("splitter_spool_delivered_files_total", "Files confirmed.", spool.delivered_files)
    yield counter("splitter_spool_failures_total", "Attempts that failed.", spool.failures)


def spool_problem(spool: Spool) -> str | None:
    trouble = spool.backlog.census.trouble
    return f"cannot list {trouble}" if trouble else None
