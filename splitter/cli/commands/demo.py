"""`splitter demo`: the whole path on loopback, with links whose rates the sender has to learn."""

import filecmp
import os
import secrets
import tempfile
import time
from pathlib import Path

import anyio
import click
from yarl import URL

from splitter.cli.output.display import bar, format_seconds
from splitter.cli.output.split import Split
from splitter.cli.running import run
from splitter.cli.slow_relay import SlowRelay
from splitter.common.errors import SplitterError
from splitter.common.units import format_rate, format_size, parse_rate
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.library.far_end import FarEnd
from splitter.links.parse import LinkWords, parse_links
from splitter.receive.receiver import ReceiverSettings, open_receiver
from splitter.send.carrier import Item
from splitter.send.sender import Sender
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.logs import configure_logging
from splitter.telemetry.status import EngineStatus

RATES = {"fibre": parse_rate("24Mbit"), "cable": parse_rate("12Mbit"), "lte": parse_rate("4Mbit")}
FILE_BYTES = 24_000_000
DEADLINE_SECONDS = 17.0
# Every round is shown while the search is young, and then one in so many.
EARLY_ROUNDS = 8
ROUNDS_PER_LINE = 5
COLUMN = 13


@click.command()
def command() -> None:
    """Watch a file being split over three loopback links.

    It needs no root and no config, takes a few seconds and leaves nothing behind.
    """
    configure_logging(-1)
    with tempfile.TemporaryDirectory(prefix="splitter-demo-") as scratch:
        # Keeps the made-up links out of the user's own record of data used.
        os.environ["STATE_DIRECTORY"] = os.path.join(scratch, "state")
        original, inbox = Path(scratch, "demo.bin"), Path(scratch, "inbox")
        original.write_bytes(os.urandom(FILE_BYTES))
        links = ", ".join(f"{name} {format_rate(rate)}" for name, rate in RATES.items())
        click.echo(f"Sending {format_size(FILE_BYTES)} over three throttled loopback links: {links}.")
        click.echo("The sender is not told these rates. Each line is the split it has found after a round.\n")
        click.echo(_row("round", list(RATES)))
        status, seconds = run(lambda: _transfer(original, inbox))
        if not filecmp.cmp(original, inbox / original.name, shallow=False):
            raise SplitterError("the copy differs from the original")
    _conclude(status, seconds)


async def _transfer(original: Path, inbox: Path) -> tuple[EngineStatus, float]:
    token = secrets.token_urlsafe()
    split = Split(Telemetry("send"))
    shown = 0

    def on_round(record: RoundRecord) -> None:
        nonlocal shown
        split.on_round(record)
        if record.rounds >= shown + (1 if shown < EARLY_ROUNDS else ROUNDS_PER_LINE):
            shown = record.rounds
            click.echo(_round_line(record))

    settings = ReceiverSettings(listen=[URL("tcp://127.0.0.1:0")], directory=inbox, token=token)
    with anyio.move_on_after(DEADLINE_SECONDS):
        async with open_receiver(settings) as receiver, anyio.create_task_group() as relays:
            words = []
            for name, rate in RATES.items():
                port = await relays.start(SlowRelay(rate, receiver.addresses[0].port or 0).serve)
                words.append(LinkWords(f"tcp://127.0.0.1:{port}", name=name, token=token))
            started = time.monotonic()
            async with FarEnd(parse_links(words)).open(Sender, Policy(), on_round) as sender:
                await sender.deliver(Item(original.name, original))
            seconds = time.monotonic() - started
            relays.cancel_scope.cancel()
        return split.status(seconds), seconds
    raise SplitterError(
        f"the file did not arrive within {DEADLINE_SECONDS:.0f} s: is the machine overloaded?"
    )


def _round_line(record: RoundRecord) -> str:
    row = _row(str(record.rounds), [format_rate(link.allocation) for link in record.links])
    return (
        f"{row}  {bar(record.delivered_bytes / FILE_BYTES)} {'holding' if record.converged else 'searching'}"
    )


def _row(label: str, cells: list[str]) -> str:
    return label.rjust(7) + "".join(cell.rjust(COLUMN) for cell in cells)


def _conclude(status: EngineStatus, seconds: float) -> None:
    links = status["links"]
    click.echo()
    click.echo(_row("learned", [format_rate(link["allocation_bytes_per_second"]) for link in links]))
    click.echo(_row("true", [format_rate(rate) for rate in RATES.values()]))
    click.echo(_row("carried", [format_size(link["delivered_bytes"]) for link in links]))
    rate = FILE_BYTES / seconds
    click.echo(
        f"\nSent in {format_seconds(seconds)} at {format_rate(rate)}: {rate / sum(RATES.values()):.0%} "
        f"of the three links together, and {rate / max(RATES.values()):.1f} times the fastest alone.\n"
        "Verified: the copy is identical to the original."
    )
