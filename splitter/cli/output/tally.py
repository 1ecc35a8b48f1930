"""What `send` and `get` say of their files: while they run, and at their end."""

import json
import sys
from collections.abc import Sequence
from typing import Any, Protocol

import click

from splitter.cli.output.display import capacity, format_seconds, link_table, plural
from splitter.common.text import printable
from splitter.common.units import format_rate, format_size
from splitter.send.transfer import Tally
from splitter.telemetry.status import EngineStatus

RENAMED_SHOWN = 10
WIDTH = 80


class Transfer(Protocol):
    tally: Tally

    @property
    def done_bytes(self) -> int: ...

    @property
    def current_file(self) -> str | None: ...


def name_failure(name: str, reason: str) -> None:
    print(printable(f"splitter: {name}: {reason}"), file=sys.stderr)


def print_report(report: dict[str, Any] | Sequence[str], *, err: bool = False) -> None:
    if report:
        click.echo(json.dumps(report) if isinstance(report, dict) else "\n".join(report), err=err)


def _rate(status: EngineStatus) -> float:
    """Files go one way only."""
    return max(status["throughput_bytes_per_second"], status["receiving_bytes_per_second"])


def progress(transfer: Transfer, status: EngineStatus) -> dict[str, Any]:
    tally, rate = transfer.tally, _rate(status)
    total = None if tally.expected_size is None else max(tally.expected_size - tally.failed_size, 0)
    done = transfer.done_bytes if total is None else min(transfer.done_bytes, total)
    return {
        "done_bytes": done,
        "total_bytes": total,
        "seconds_left": round((total - done) / rate, 1) if total and rate else None,
        "file": transfer.current_file and printable(transfer.current_file),
    }


def headline(transfer: Transfer, status: EngineStatus) -> str:
    now, files = progress(transfer, status), f"{plural(transfer.tally.done, 'file')} done"
    if not (total := now["total_bytes"]):
        return f"{format_size(now['done_bytes'])}, {files}"
    line = f"{100 * now['done_bytes'] // total}% of {format_size(total)}, {files}"
    return (
        line if now["seconds_left"] is None else f"{line}, {format_seconds(max(1, now['seconds_left']))} left"
    )


def counts(tally: Tally) -> dict[str, object]:
    keys = (
        "files",
        "already_there",
        "skipped",
        "removed",
        "resumed_bytes",
        "downloaded_bytes",
        "renamed",
        "failed",
    )
    return {key: getattr(tally, key) for key in keys}


def plan_lines(tally: Tally) -> list[str]:
    total = f"Would send {plural(tally.files, 'file')}, {format_size(tally.size)}"
    return [*map(printable, tally.planned), *_sentence(total, *_others(tally))]


def summary_lines(tally: Tally, status: EngineStatus, seconds: float, *, getting: bool = False) -> list[str]:
    if tally.failed and not tally.done:
        return []
    if tally.done and not (tally.files or tally.failed):
        first, *rest = _others(tally)
        return _sentence(f"Nothing to {'get' if getting else 'send'}: {first}", *rest)
    size = format_size(tally.size - tally.resumed_bytes)
    sent = (
        f"{'Got' if getting else 'Sent'} {plural(tally.files, 'file')}, {size}, in {format_seconds(seconds)} "
        f"({format_rate(_rate(status))})"
    )
    lines = _sentence(sent, *_others(tally))
    lines += [
        printable("{name} is kept as {stored_as}.".format_map(each)) for each in tally.renamed[:RENAMED_SHOWN]
    ]
    if len(tally.renamed) > RENAMED_SHOWN:
        lines.append(f"{len(tally.renamed) - RENAMED_SHOWN} more are kept under dated names.")
    if status["received_bytes"] > status["delivered_bytes"]:
        # The far end has steered, so only what came is known here.
        return [*lines, *link_table(status["links"], ["STATE", "RECEIVING", "RECEIVED"])]
    if not any(link["allocation_bytes_per_second"] for link in status["links"]):
        # It ended before there was a split to speak of.
        return lines
    table = link_table(status["links"], ["STATE", "THROUGHPUT", "ALLOCATION", "DELIVERED"])
    return [*lines, *table, _verdict(status)]


def _verdict(status: EngineStatus) -> str:
    if status["fixed_demand"]:
        rate = format_rate(status["demand_bytes_per_second"])
        return f"The rate of {rate} {'fits' if status['feasible'] else 'does not fit'} the links."
    found = capacity(status)
    return f"The links can carry {found}." if found else "There was too little to send to measure the links."


def _sentence(first: str, *clauses: str) -> list[str]:
    """Lines that break only between clauses."""
    lines = [first]
    for clause in clauses:
        if len(joined := f"{lines[-1]}; {clause}") < WIDTH:
            lines[-1] = joined
        else:
            lines[-1:] = [f"{lines[-1]};", clause]
    return [*lines[:-1], f"{lines[-1]}."]


def _others(tally: Tally) -> list[str]:
    numbers = {
        "already there": tally.already_there,
        "skipped": tally.skipped,
        "removed here": tally.removed,
        "failed": len(tally.failed),
    }
    sizes = {
        "had arrived in an earlier run": tally.resumed_bytes,
        "downloaded to compare": tally.downloaded_bytes,
    }
    return [
        *(f"{number} {what}" for what, number in numbers.items() if number),
        *(f"{format_size(size)} {what}" for what, size in sizes.items() if size),
    ]
