"""`splitter send`: files, folders or standard input, over all links."""

import itertools
import json
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import anyio
import click

from splitter.cli import options
from splitter.cli.display import engine_line, format_seconds, link_table, plural
from splitter.cli.progress import showing_progress
from splitter.cli.running import run
from splitter.cli.split import Split, result
from splitter.common.errors import UsageError
from splitter.common.text import printable
from splitter.common.units import format_rate, format_size
from splitter.engine.policy import Policy
from splitter.links.spec import LinkSpec
from splitter.send.carrier import DeliveryError, Item
from splitter.send.sender import Sender, open_sender
from splitter.send.walk import STANDARD_INPUT, walk
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.status import EngineStatus

SIZING_DELAY_SECONDS = 0.15
SIZING_BATCH = 200


@dataclass
class Tally:
    files: int = 0
    size: int = 0
    already_there: int = 0
    already_there_size: int = 0
    failed: list[dict[str, str]] = field(default_factory=list)
    expected_size: int | None = None


@click.command(epilog=options.PER_LINK_HELP)
@click.argument("paths", nargs=-1, required=True, metavar="PATH...")
@options.link_options
@options.policy_options
@click.option("--name", metavar="NAME", help="The name that standard input arrives under.  [default: stdin]")
@options.wait_option
@options.metrics_option
@options.json_option
@options.logging_options
def command(
    paths: Sequence[str],
    links: list[LinkSpec],
    policy: Policy,
    name: str | None,
    patience: float | None,
    metrics: tuple[str, int] | None,
    as_json: bool,
) -> None:
    """Send files and folders over several links. A PATH of - is standard input.

    It ends when the far end holds every file safely. A file that fails is named, and stops no other.

    \b
      splitter send photos/ --to tls://backup.example.org --via eth0 --via wwan0
    """
    if name is not None and STANDARD_INPUT not in paths:
        raise UsageError("--name is for standard input: give - as a path, or leave --name out")
    if name is not None and {"", ".", ".."} & set(name.split("/")):
        raise UsageError(f"--name: {name!r} is not a relative file name, such as backups/db.sql")
    if STANDARD_INPUT in paths and sys.stdin is None:
        raise UsageError("standard input is closed, so there is nothing to read for -")
    items, items_to_size = (walk(paths, name or "stdin") for _ in range(2))
    tally = Tally()
    telemetry = Telemetry("send", [link.name for link in links])
    split = Split(telemetry)

    async def send() -> float:
        async with (
            telemetry.serving(metrics),
            showing_progress(telemetry, lambda: _headline(tally, telemetry.engine_status())),
        ):
            started = time.monotonic()
            async with (
                open_sender(links, policy, split.on_round, patience=patience) as sender,
                anyio.create_task_group() as tasks,
            ):
                if STANDARD_INPUT not in paths:
                    tasks.start_soon(_size_up, items_to_size, tally)
                await _deliver_all(sender, items, tally)
                tasks.cancel_scope.cancel()
            return time.monotonic() - started

    seconds = run(send)
    status = split.status(seconds)
    if as_json:
        counts = {"files": tally.files, "already_there": tally.already_there, "failed": tally.failed}
        click.echo(json.dumps(result(status, tally.size, seconds) | counts))
    elif tally.files or tally.already_there or not tally.failed:
        click.echo("\n".join(_summary(tally, status, seconds)))
    sys.exit(1 if tally.failed else 0)


async def _deliver_all(sender: Sender, items: Iterator[Item], tally: Tally) -> None:
    slots = anyio.Semaphore(sender.concurrency, fast_acquire=True)

    async def deliver(item: Item) -> None:
        try:
            receipt = await sender.deliver(item)
        except DeliveryError as error:
            tally.failed.append({"name": item.name, "reason": str(error)})
            print(printable(f"splitter: {item.name}: {error}"), file=sys.stderr)
        else:
            if receipt.already_there and not item.folder:
                tally.already_there += 1
                tally.already_there_size += receipt.size
            elif not item.folder:
                tally.files += 1
                tally.size += receipt.size
        finally:
            slots.release()

    async with anyio.create_task_group() as tasks:
        for item in items:
            await slots.acquire()
            tasks.start_soon(deliver, item)


async def _size_up(items: Iterator[Item], tally: Tally) -> None:
    """Adds the sizes up beside the transfer, so that a large tree does not delay its start."""

    def sizes() -> list[int]:
        return [_size(item) for item in itertools.islice(items, SIZING_BATCH)]

    await anyio.sleep(SIZING_DELAY_SECONDS)
    total = 0
    while batch := await anyio.to_thread.run_sync(sizes):
        total += sum(batch)
    tally.expected_size = total


def _size(item: Item) -> int:
    with suppress(OSError):
        if item.path and not item.folder:
            return item.path.stat().st_size
    return 0


def _headline(tally: Tally, status: EngineStatus) -> str:
    done = max(status["delivered_bytes"], tally.size) + tally.already_there_size
    files = f"{plural(tally.files + tally.already_there, 'file')} done"
    if not tally.expected_size:
        return f"{format_size(done)}, {files}"
    done = min(done, tally.expected_size)
    line = f"{100 * done // tally.expected_size}% of {format_size(tally.expected_size)}, {files}"
    if rate := status["throughput_bytes_per_second"]:
        line += f", {format_seconds(max(1, (tally.expected_size - done) / rate))} left"
    return line


def _summary(tally: Tally, status: EngineStatus, seconds: float) -> list[str]:
    if tally.already_there and not (tally.files or tally.failed):
        return [f"Nothing to send: {tally.already_there} already there."]
    line = (
        f"Sent {plural(tally.files, 'file')}, {format_size(tally.size)}, in {format_seconds(seconds)} "
        f"({format_rate(status['throughput_bytes_per_second'])})"
    )
    line += f"; {tally.already_there} already there" if tally.already_there else ""
    line += f"; {len(tally.failed)} failed" if tally.failed else ""
    if not any(link["allocation_bytes_per_second"] for link in status["links"]):
        # It ended before there was a split to speak of.
        return [line + "."]
    table = link_table(status["links"], ["STATE", "THROUGHPUT", "ALLOCATION", "DELIVERED"])
    return [line + ".", *table, engine_line(status)]
