"""`splitter probe`: sends filler until it knows whether a rate fits, and with what split."""

import json
import time
from dataclasses import replace

import anyio
import click

from splitter.cli.options import shared
from splitter.cli.options.links import PER_LINK_HELP, link_options, wait_option
from splitter.cli.output.display import engine_line, format_seconds, link_table
from splitter.cli.output.progress import showing_progress
from splitter.cli.output.split import result
from splitter.cli.running import run
from splitter.cli.verdict import ProbeVerdict
from splitter.common.errors import DoesNotFit, SplitterError, UsageError
from splitter.common.units import format_rate, parse_duration
from splitter.engine.channel import State
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.library.far_end import FarEnd
from splitter.send.sender import Sender
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.status import EngineStatus

MAX_SECONDS = 86400


def _parse_seconds(text: str) -> float:
    seconds = parse_duration(text + "s" if text[-1:].isdigit() else text)
    if not 0 < seconds <= MAX_SECONDS:
        raise UsageError(f"give more than 0 and at most {MAX_SECONDS} seconds")
    return seconds


@click.command(epilog=PER_LINK_HELP)
@link_options
@shared.policy_options
@click.option(
    "--seconds",
    type=shared.Parsed("n", _parse_seconds),
    default="30",
    show_default=True,
    help="Stop after this long at the latest.",
)
@wait_option
@shared.metrics_option
@shared.json_option
@shared.logging_options
def command(
    far_end: FarEnd,
    policy: Policy,
    seconds: float,
    metrics: tuple[str, int] | None,
    as_json: bool,
) -> None:
    """Find out whether a rate fits the links, and with what split.

    It sends filler, which counts against data caps, until the answer has held for a moment. Without a rate,
    or with --rate max, it finds the capacity. The exit status is 3 if the rate does not fit.

    \b
      splitter probe --to tls://backup.example.org --via eth0 --via wwan0 --rate 40Mbit
    """
    telemetry = Telemetry("probe", far_end.link_names)
    began = time.monotonic()

    async def probe(far_end: FarEnd) -> tuple[EngineStatus, float]:
        verdict, settled, connected = ProbeVerdict(), anyio.Event(), anyio.Event()

        def on_round(record: RoundRecord) -> None:
            telemetry.on_round(record)
            verdict.on_round(record)
            if any(link.report.state is State.UP for link in record.links):
                connected.set()
            if verdict.settled:
                settled.set()

        async with (
            telemetry.serving(metrics),
            showing_progress(telemetry, lambda: f"probing for {format_seconds(time.monotonic() - began)}"),
            far_end.open(Sender, replace(policy, measuring=True), on_round, probing=True) as sender,
            anyio.create_task_group() as tasks,
        ):
            tasks.start_soon(sender.fill)
            if far_end.patience is None:
                await connected.wait()
            with anyio.move_on_after(seconds):
                await settled.wait()
            ending = verdict.steadied(telemetry.engine_status()), time.monotonic() - began
            tasks.cancel_scope.cancel()
        return ending

    with far_end.started() as started:
        ending = run(lambda: probe(started))
    _report(*ending, as_json)


def _report(status: EngineStatus, seconds: float, as_json: bool) -> None:
    demand = format_rate(status["demand_bytes_per_second"])
    found = sum(link["allocation_bytes_per_second"] for link in status["links"])
    fits = status["feasible"] and (status["converged"] or not status["fixed_demand"])
    error: SplitterError | None = None
    if not any(link["state"] == "up" for link in status["links"]):
        causes = "; ".join(f"{link['name']}: {link['reason'] or link['state']}" for link in status["links"])
        error = SplitterError(f"no link is up ({causes})")
    elif not status["feasible"]:
        capacity = ("" if status["converged"] else "at least ") + format_rate(found)
        error = DoesNotFit(f"{demand} does not fit: the links carry {capacity}")
    elif not fits:
        error = SplitterError(f"no answer for {demand} after {format_seconds(seconds)}: raise --seconds")

    if as_json:
        # A rate that fits never fills the links, so it says nothing of their capacity.
        filled = not (status["fixed_demand"] and status["feasible"])
        answer = {"feasible": error is None, "capacity_bytes_per_second": found if filled else None}
        click.echo(json.dumps(result(status, status["delivered_bytes"], seconds) | answer))
    else:
        headline = f"{demand} fits." if status["fixed_demand"] else f"The links carry {format_rate(found)}."
        table = link_table(status["links"], ["STATE", "ALLOCATION", "CAPACITY", "RTT", "DELIVERED"])
        click.echo("\n".join([*([] if error else [headline]), *table, engine_line(status)]))
    if error:
        raise error
