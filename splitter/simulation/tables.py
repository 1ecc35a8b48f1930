"""Simulations as plain-text tables."""

from collections.abc import Sequence

from splitter.common.text import printable
from splitter.protocols.base import Amount
from splitter.simulation.comparison import Comparison
from splitter.simulation.run import Run, Step
from splitter.simulation.worst_cases import RANDOM_VECTORS, THEOREMS, WorstCase

SHOWN_CHANNELS = 8


def channel_names(run: Run, names: Sequence[str] | None) -> list[str]:
    """Labels for the channels that a table or a plot has room for."""
    shown = range(min(SHOWN_CHANNELS, run.channels))
    return [printable(names[index])[:30] if names else f"channel {index + 1}" for index in shown]


def run_table(run: Run, names: Sequence[str] | None) -> str:
    labels = channel_names(run, names)
    promise = "" if run.total is None else f", promised total {run.total}"
    lines = [f"{run.protocol}, {run.feedback} feedback, demand {run.demand}{promise}"]
    if run.capacities is not None:
        lines.append(f"capacities: {_vector(run.capacities)}")
    if run.steps:
        rows = [["round", *labels, "waste"]]
        for number, step in enumerate(run.steps, 1):
            cells = [_cell(step, channel) for channel in range(len(labels))]
            rows.append([f"{number}{'*' if step.holding else ''}", *cells, _number(step.waste)])
        legend = "Each cell: the offer, whether it was carried, and the pinning interval after the round."
        if run.capacities is None:
            legend += "\n* marks a round that began with an allocation."
        lines += ["", _columns(rows), "", legend]
    if run.channels > len(labels):
        lines.append(
            f"Only the first {len(labels)} of {run.channels} channels are shown; --json has them all."
        )
    lines += [f"rounds: {run.rounds}", f"waste: {_number(run.waste)}"]
    if run.capacities is None:
        lines[-1] += f", of which {run.unavoidable_waste} for lack of capacity"
    lines.append(f"allocation{' at the end' if run.capacities is None else ''}: {_outcome(run)}")
    return "\n".join(lines)


def comparison_table(comparison: Comparison) -> str:
    rows = [["protocol", "feedback", "rounds", "waste", "allocation"]]
    for run in comparison.runs:
        rows.append([run.protocol, run.feedback, str(run.rounds), _number(run.waste), _outcome(run)])
    refusals = [f"left out: {reason}" for reason in comparison.refusals.values()]
    return "\n".join([_columns(rows), *([""] if refusals else []), *refusals])


def bounds_table(cases: Sequence[WorstCase]) -> str:
    printed = [["function", "the paper's lower bound", "the paper's upper bound"]]
    printed += [[theorem.function, theorem.printed_lower, theorem.printed_upper] for theorem in THEOREMS]
    rows = [["function", "protocol", "n", "D", "C", "lower", "our worst", "upper", "over"]]
    for case in cases:
        figures = [case.lower, case.measured, case.upper]
        if case.theorem.measure == "waste":
            shown = [f"{float(figure / case.size[1]):.2f} D" for figure in figures]
        else:
            shown = [str(figure) for figure in figures]
        over = "every vector" if case.exhaustive else f"adversaries, {RANDOM_VECTORS} random vectors"
        rows.append([case.theorem.function, case.theorem.protocol, *map(str, case.size), *shown, over])
    return f"{_columns(printed)}\n\n{_columns(rows)}"


def _cell(step: Step, channel: int) -> str:
    offered, high = step.query[channel], step.high[channel]
    outcome = "idle" if offered == 0 else "ok" if offered <= step.capacities[channel] else "over"
    return f"{_number(offered)} {outcome} [{step.low[channel]}, {'∞' if high is None else high}]"


def _outcome(run: Run) -> str:
    if run.allocation is not None:
        return _vector(run.allocation)
    return "none held" if run.capacities is None else "none, the demand does not fit"


def _vector(values: Sequence[int]) -> str:
    return ",".join(map(str, values[:SHOWN_CHANNELS])) + (",…" if len(values) > SHOWN_CHANNELS else "")


def _number(value: Amount | float) -> str:
    whole, hundredths = divmod(round(value * 100), 100)
    return str(whole) if value == whole else f"{whole}.{hundredths:02}"


def _columns(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
