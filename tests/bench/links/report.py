"""Results as Markdown tables, and a run as a timeline."""

from tests.bench.links.scenarios import CONGESTIONS, SCENARIOS
from tests.bench.links.targets import FIGURES, show
from tests.bench.links.trial import CONTENDERS

TIMELINE_STEP = 0.5
TIMELINE_LINKS = 6


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def title(results, name):
    note = results.notes.get(name)
    return SCENARIOS[name].title + (f" ({note})" if note else "")


def targets(results, names):
    rows = []
    for name in names:
        measured = {congestion: results.medians(name, congestion) for congestion in CONGESTIONS}
        for number, target in enumerate(SCENARIOS[name].targets):
            cells = [verdict(target, medians) for medians in measured.values()]
            rows.append(["" if number else title(results, name), str(target), *cells])
    return table(["Scenario", "Target", *map(str.upper, CONGESTIONS)], rows)


def verdict(target, medians):
    if "splitter" not in medians:
        return ""
    if not medians["splitter"]:
        return "**missed**: a run failed"
    value, word = target.judge(medians)
    return f"{value}, {'**missed**' if word == 'missed' else word}"


def figures(results, name):
    rows, errors = [], []
    for congestion in CONGESTIONS:
        medians = results.medians(name, congestion)
        for contender in filter(medians.__contains__, CONTENDERS):
            runs = results.runs(name, congestion)[contender]
            rows.append(([CONTENDERS[contender], congestion.upper(), str(len(runs))], medians[contender]))
            errors += [f"{CONTENDERS[contender]} failed: {run['error']}" for run in runs if "error" in run]
    columns = [figure for figure in FIGURES if any(figure in values for _, values in rows)]
    header = ["Sender", "TCP", "Runs", *(FIGURES[figure][0] for figure in columns)]
    body = [labels + [show(figure, values.get(figure)) for figure in columns] for labels, values in rows]
    return "\n\n".join([f"### {title(results, name)}", table(header, body), *errors])


def markdown(results, names):
    names = [name for name in names if name in results.scenarios]
    sections = [figures(results, name) for name in names]
    return "\n\n".join([*sections, "### Targets", targets(results, names), results.notes["machine"] + "."])


def timeline(transfer):
    """Each link's Mbit/s of TCP payload and its worst added ping, step by step."""
    pings = " / ".join(show("ping", ping) for ping in transfer.added_pings())
    lines = [f"  data from {transfer.first_data:.2f} s to {transfer.seconds:.2f} s; added p95 ping {pings}"]
    start = 0.0
    while start < transfer.seconds and transfer.links:
        end = min(start + TIMELINE_STEP, transfer.seconds)
        pings = transfer.added_pings(100, (start, end)) or [None] * len(transfer.links)
        cells = [
            f"{link.rate(start, end) * 8e-6:6.1f} {show('ping', ping):>7}"
            for link, ping in zip(transfer.links[:TIMELINE_LINKS], pings, strict=False)
        ]
        cells.append(f"all {transfer.total.rate(start, end) * 8e-6:6.1f}")
        if transfer.stored.times:
            cells.append(f"stored {transfer.stored.rate(start, end) * 8e-6:6.1f}")
        lines.append(f"  {end:5.1f} s | " + " | ".join(cells))
        start = end
    return "\n".join(lines)
