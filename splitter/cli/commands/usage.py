"""`splitter usage`: what each uplink has carried, from the state folder."""

import json
from collections.abc import Iterator
from datetime import date

import click

from splitter.cli.options.shared import json_option
from splitter.common.state import state_directory
from splitter.common.text import printable
from splitter.common.units import format_size
from splitter.links.book import book_file
from splitter.links.identity import recognise
from splitter.links.register import Register
from splitter.links.statement import Statement, statements
from splitter.links.usage import is_spent
from splitter.links.watch import ways_out
from splitter.net.devices import list_devices


@click.command("usage")
@json_option
def command(as_json: bool) -> None:
    """Show what each uplink has carried by month and day, and when its cap will be spent.

    It reads this user's state folder and changes nothing. For the service's, set
    STATE_DIRECTORY=/var/lib/splitter.
    """
    folder = state_directory()
    known = Register(folder).known
    present = recognise(known.uplinks, list_devices(), ways_out())
    links = statements(known, present, book_file(folder).read(), date.today())
    if as_json:
        click.echo(json.dumps({"state_folder": str(folder), "config": known.config or None, "links": links}))
        return
    counted = "Counted" if any(link["days"] for link in links) else "Nothing has been counted"
    click.echo(
        printable(f"{counted} in {folder}" + (f", with the caps of {known.config}" if known.config else ""))
    )
    for link in links:
        click.echo("\n" + "\n".join(map(printable, _lines(link))))


def _lines(link: Statement) -> Iterator[str]:
    name, cap = link["name"], link["cap_bytes"]
    now = f" (now {link['device']})" if link["device"] not in (None, name) else ""
    of_cap = "" if cap is None else f" of {format_size(cap)}"
    yield f"{name}{now}: {format_size(link['used_bytes'])}{of_cap} since {link['period_start']}"
    if link["identities"]:
        yield f"  known as {', '.join(link['identities'])}"
    if link["may_be"]:
        yield f"  cannot tell whether it is {' or '.join(link['may_be'])}, so they share any cap"
    if cap is not None and is_spent(cap, link["used_bytes"]):
        yield f"  the cap was spent on {link['cap_spent_on']}, and starts afresh on {link['period_end']}"
    elif cap is not None:
        fate = (
            f"will be spent on {link['cap_spent_on']}"
            if link["cap_spent_on"]
            else f"lasts until it starts afresh on {link['period_end']}"
        )
        yield f"  at {format_size(link['bytes_per_day'])} a day, the cap {fate}"
    for month, total in link["months"].items():
        yield f"  {month:<14}{format_size(total):>9}"
        yield from (
            f"    {day:<12}{format_size(count):>9}"
            for day, count in link["days"].items()
            if day.startswith(month)
        )
