"""Progress on standard error: redrawn in place on a terminal, a plain line now and then anywhere else."""

import os
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import anyio
import click

from splitter.cli.output.display import condition_table, link_line, link_table
from splitter.telemetry.hub import Telemetry

REDRAW_SECONDS = 0.2
# Plain lines thin out, so that a transfer of days does not fill a log.
FIRST_LINE_SECONDS = 1.0
LONGEST_GAP_SECONDS = 60.0


def on_terminal() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


@asynccontextmanager
async def showing_progress(telemetry: Telemetry, headline: Callable[[], str]) -> AsyncIterator[None]:
    """Shows nothing under --quiet. Under --json, a program that reads standard error finds only logs."""
    flags = click.get_current_context().params
    async with anyio.create_task_group() as tasks:
        if not flags.get("quiet") and (on_terminal() or not flags.get("as_json")):
            tasks.start_soon(_redraw if on_terminal() else _print_lines, telemetry, headline)
        yield
        tasks.cancel_scope.cancel()


async def _redraw(telemetry: Telemetry, headline: Callable[[], str]) -> None:
    # Work that ends before the first frame never pays for the import.
    await anyio.sleep(REDRAW_SECONDS)
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(stderr=True, markup=False, highlight=False, emoji=False)
    with Live(
        console=console, auto_refresh=False, transient=True, redirect_stdout=sys.stdout.isatty()
    ) as live:
        while True:
            status = telemetry.engine_status()
            header, *rows = link_table(status["links"])
            frame = Text(no_wrap=True, overflow="ellipsis")
            frame.append(headline() + "\n", "bold").append(status["summary"] + "\n").append(header, "dim")
            for index, row in enumerate(rows):
                is_up = index < len(status["links"]) and status["links"][index]["state"] == "up"
                frame.append("\n" + row, None if is_up else "yellow")
            for index, row in enumerate(condition_table(status["links"])):
                frame.append("\n" + row, None if index else "dim")
            live.update(frame, refresh=True)
            await anyio.sleep(REDRAW_SECONDS)


async def _print_lines(telemetry: Telemetry, headline: Callable[[], str]) -> None:
    started = time.monotonic()
    while True:
        await anyio.sleep(min(LONGEST_GAP_SECONDS, max(FIRST_LINE_SECONDS, (time.monotonic() - started) / 5)))
        status = telemetry.engine_status()
        # Until a link works there is no progress, and a failure to connect should stand alone.
        if status["delivered_bytes"] or any(link["state"] == "up" for link in status["links"]):
            # A full or closed log must not stop a transfer.
            with suppress(OSError):
                click.echo(f"{headline()} | {link_line(status['links'])}", err=True)
