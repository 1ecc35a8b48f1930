"""`splitter simulate`: play a protocol against modelled capacities."""

import json
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from splitter.common.errors import DoesNotFit, SplitterError, UsageError, describe
from splitter.common.text import printable, read_text
from splitter.common.units import parse_duration
from splitter.protocols.base import Feedback
from splitter.protocols.registry import PROTOCOL_NAMES
from splitter.simulation import documents, tables, traces
from splitter.simulation.adversaries import ADVERSARIES
from splitter.simulation.comparison import compare
from splitter.simulation.run import Run
from splitter.simulation.simulator import simulate
from splitter.simulation.worst_cases import measure_worst_cases

IMAGE_FORMATS = ("png", "svg", "pdf")
DEFAULT_ROUND = "100ms"
FILE = click.Path(path_type=Path)


@click.command("simulate")
@click.option("--protocol", metavar="NAME", help=f"One of {', '.join(PROTOCOL_NAMES)}.  [default: adaptive]")
@click.option(
    "--feedback",
    type=click.Choice([kind.value for kind in Feedback]),
    help="What a channel reports.  [default: the protocol's own kind]",
)
@click.option("--demand", metavar="D", help="The units to place in each round.")
@click.option("--total", metavar="C", help="Promise that the capacities sum to at least this.")
@click.option("--capacities", metavar="3,0,7", help="Play against fixed capacities.")
@click.option("--adversary", type=click.Choice(list(ADVERSARIES)), help="Play against an adversary.")
@click.option("--channels", metavar="N", help="The adversary's number of channels.")
@click.option(
    "--trace", type=FILE, metavar="FILE", help="Play along a CSV: a column per link, a row per round."
)
@click.option("--columns", metavar="A,B", help="The columns of --trace that are links, by heading or number.")
@click.option(
    "--mahimahi",
    type=FILE,
    metavar="FILE",
    multiple=True,
    help="Play along Mahimahi traces, one per link. Repeats.",
)
@click.option("--round", "round_", metavar="TIME", help=f"A round of --mahimahi.  [default: {DEFAULT_ROUND}]")
@click.option("--all-or-nothing", is_flag=True, help="A channel that is offered too much delivers nothing.")
@click.option("--compare", "comparing", is_flag=True, help="Run every protocol, side by side.")
@click.option("--bounds", is_flag=True, help="Print the paper's table beside measured worst cases.")
@click.option("--plot", type=FILE, metavar="FILE", help="Draw the run into a .png, .svg or .pdf file.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of a table.")
def command(*, bounds: bool, as_json: bool, **game: Any) -> None:
    """Play a protocol against modelled capacities, in exact arithmetic and with no network.

    \b
      splitter simulate --protocol proportional --demand 10 --capacities 3,0,7
      splitter simulate --compare --demand 1000 --adversary starving --channels 20

    Exit status 3 means that the demand does not fit the fixed capacities.
    """
    if not bounds:
        _play(as_json=as_json, **game)
    elif any(game.values()):
        raise UsageError("--bounds chooses its own games: it goes with no other option but --json")
    else:
        cases = measure_worst_cases()
        click.echo(json.dumps(documents.bounds_document(cases)) if as_json else tables.bounds_table(cases))


def _play(*, protocol: str | None, comparing: bool, plot: Path | None, as_json: bool, **options: Any) -> None:
    if comparing and protocol:
        raise UsageError("--compare runs every protocol: leave out --protocol")
    if plot:
        _check_plot(plot)
    game, names = _read_game(**options)
    if comparing:
        comparison = compare(lambda name: simulate(name, **game))
        runs = comparison.runs
        if as_json:
            click.echo(json.dumps(documents.comparison_document(comparison)))
        else:
            click.echo(tables.comparison_table(comparison))
    else:
        run = simulate("adaptive" if protocol is None else protocol, **game)
        runs = [run]
        click.echo(
            json.dumps(documents.run_document(run, names)) if as_json else tables.run_table(run, names)
        )
    if plot:
        _save_plot(plot, runs, names, comparing)
    first = runs[0]
    if first.capacities is not None and first.allocation is None:
        raise DoesNotFit(
            f"a demand of {first.demand} does not fit: the capacities sum to {sum(first.capacities)}"
        )


def _read_game(
    *,
    demand: str | None,
    total: str | None,
    capacities: str | None,
    adversary: str | None,
    channels: str | None,
    trace: Path | None,
    columns: str | None,
    mahimahi: Sequence[Path],
    round_: str | None,
    **rules: Any,
) -> tuple[dict[str, Any], list[str] | None]:
    """The arguments for `simulate`, and the links' names if a file gives them."""
    if sum(source is not None for source in (capacities, adversary, trace, mahimahi or None)) != 1:
        raise UsageError("give exactly one of --capacities, --adversary, --trace and --mahimahi")
    if demand is None:
        raise UsageError("give --demand, the units to place in each round")
    if (adversary is None) != (channels is None):
        raise UsageError("--adversary and --channels go together: give both or neither")
    if round_ is not None and not mahimahi:
        raise UsageError("--round applies only to --mahimahi")
    if columns is not None and trace is None:
        raise UsageError("--columns applies only to --trace")
    game = {**rules, "adversary": adversary}
    for key, text in (("demand", demand), ("total", total), ("channels", channels)):
        game[key] = None if text is None else traces.parse_whole(f"--{key}", text)
    names = None
    if capacities is not None:
        game["capacities"] = [
            traces.parse_whole("each of --capacities", each) for each in capacities.split(",")
        ]
    elif trace is not None:
        table = _read_csv(trace, columns)
        game["trace"], names = table.rows, table.names
    elif mahimahi:
        round_ms = _whole_milliseconds(round_ or DEFAULT_ROUND)
        links = [traces.parse_mahimahi(read_text(path), str(path)) for path in mahimahi]
        game["trace"], names = traces.packets_per_round(links, round_ms), [path.name for path in mahimahi]
    return game, names


def _read_csv(path: Path, columns: str | None) -> traces.Trace:
    wanted = [] if columns is None else [each.strip() for each in columns.split(",")]
    table = traces.parse_csv(read_text(path), str(path), wanted)
    if table.remarks:
        remarks = "; ".join(table.remarks)
        click.echo(printable(f"note: {path}: {remarks}. --columns chooses the links."), err=True)
    return table


def _whole_milliseconds(text: str) -> int:
    milliseconds = round(parse_duration(text) * 1000, 6)
    if milliseconds < 1 or not milliseconds.is_integer():
        raise UsageError("--round must be a whole number of milliseconds, at least 1ms")
    return int(milliseconds)


def _check_plot(path: Path) -> None:
    if path.suffix[1:].lower() not in IMAGE_FORMATS:
        raise UsageError(f"--plot needs a file name that ends in .{', .'.join(IMAGE_FORMATS)}")
    if not path.parent.is_dir():
        raise UsageError(f"cannot write {path}: {path.parent} is not a folder")
    if find_spec("matplotlib") is None:
        raise UsageError("--plot needs matplotlib: pip install matplotlib, or splitter's plot extra")


def _save_plot(path: Path, runs: Sequence[Run], names: Sequence[str] | None, comparing: bool) -> None:
    from splitter.simulation.plot import draw_comparison, draw_run, render

    figure = draw_comparison(runs) if comparing else draw_run(runs[0], names)
    try:
        path.write_bytes(render(figure, path.suffix[1:].lower()))
    except OSError as error:
        raise SplitterError(f"cannot write {path}: {describe(error)}") from error
