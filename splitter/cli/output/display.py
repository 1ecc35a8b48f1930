"""A status as lines of text, for live displays, summaries and `splitter status`."""

from collections.abc import Callable, Mapping, Sequence

from splitter.common.text import printable
from splitter.common.units import format_rate, format_size
from splitter.telemetry.status import EngineStatus, LinkStatus

BAR_WIDTH = 20
# In bytes a second. Below this, a link that was never full has had too little to send to say anything of its
# capacity. telemetry/page.html has the same figure.
TELLING_RATE = 16_000


def format_seconds(seconds: float) -> str:
    if 0 < seconds < 1:
        return f"{seconds * 1000:.{1 if seconds < 0.01 else 0}f} ms"
    if seconds < 100:
        return f"{seconds:.1f} s"
    minutes, hours, days = seconds / 60, seconds / 3600, seconds / 86400
    return f"{minutes:.0f} min" if minutes < 100 else f"{hours:.1f} h" if hours < 48 else f"{days:.1f} d"


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("" if count == 1 else "s")


def bar(fraction: float) -> str:
    filled = round(BAR_WIDTH * min(1.0, fraction))
    return "#" * filled + "." * (BAR_WIDTH - filled)


COLUMNS: dict[str, Callable[[LinkStatus], str]] = {
    "STATE": lambda link: link["state"],
    "THROUGHPUT": lambda link: format_rate(link["throughput_bytes_per_second"]),
    "ALLOCATION": lambda link: format_rate(link["allocation_bytes_per_second"]),
    "CAPACITY": lambda link: _capacity(link),
    "RTT": lambda link: "-" if link["rtt_seconds"] is None else format_seconds(link["rtt_seconds"]),
    "DELIVERED": lambda link: format_size(link["delivered_bytes"]),
    "SENDING": lambda link: format_rate(link["throughput_bytes_per_second"]),
    "RECEIVING": lambda link: format_rate(link["receiving_bytes_per_second"]),
    "RECEIVED": lambda link: format_size(link["received_bytes"]),
    "JITTER": lambda link: f"{(link['jitter_seconds'] or 0) * 1000:.0f} ms",
    "LOSS": lambda link: f"{link['loss_ratio'] or 0:.1%}",
    "OWN QUEUE": lambda link: f"{(link['queue_seconds'] or 0) * 1000:.0f} ms",
    "LIMITED BY": lambda link: link["limited_by"] or "",
}
# The columns come in two tables, since one would not fit 80 characters.
CONDITION = ("JITTER", "LOSS", "OWN QUEUE", "LIMITED BY")
ONE_WAY = ("STATE", "THROUGHPUT", "ALLOCATION", "CAPACITY", "RTT", "DELIVERED"), CONDITION
BOTH_WAYS = (
    ("STATE", "SENDING", "RECEIVING", "RTT", "DELIVERED", "RECEIVED"),
    ("ALLOCATION", "CAPACITY", *CONDITION),
)


def link_table(links: Sequence[LinkStatus], columns: Sequence[str] = ()) -> list[str]:
    """A row for each link, then why links are out and what is left of their caps."""
    lines = _table(links, columns or _layout(links)[0])
    return lines + [printable(f"{link['name']}: {note}") for link in links for note in _notes(link)]


def condition_table(links: Sequence[LinkStatus]) -> list[str]:
    """A row for each link that is up and measured, and no lines if there is none."""
    measured = [link for link in links if link.get("limited_by")]
    return _table(measured, _layout(links)[1]) if measured else []


def _layout(links: Sequence[LinkStatus]) -> tuple[Sequence[str], Sequence[str]]:
    # An older daemon's status lacks this key, and those of a link's condition.
    return BOTH_WAYS if any(link.get("received_bytes") for link in links) else ONE_WAY


def _table(links: Sequence[LinkStatus], columns: Sequence[str]) -> list[str]:
    rows = [
        ["LINK", *columns],
        *([link["name"], *(COLUMNS[title](link) for title in columns)] for link in links),
    ]
    rows = [[printable(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]


def link_line(links: Sequence[LinkStatus]) -> str:
    """Every link's throughput, or its state if it is out, on one line."""
    return ", ".join(
        printable(f"{link['name']} {COLUMNS[_busier_way(link) if link['state'] == 'up' else 'STATE'](link)}")
        for link in links
    )


def _busier_way(link: LinkStatus) -> str:
    return "RECEIVING" if link.get("received_bytes", 0) > link["delivered_bytes"] else "THROUGHPUT"


def engine_line(status: EngineStatus) -> str:
    if status["fixed_demand"]:
        demand = f"demand {format_rate(status['demand_bytes_per_second'])}"
    else:
        demand = f"capacity {capacity(status) or 'not measured yet'}"
    waste = f", {format_size(status['waste_bytes'])} {'dropped' if 'stream' in status else 'behind'}"
    rounds = f"{plural(status['rounds'], 'round')} of {status['protocol']}"
    return printable(f"{demand}, {rounds}{waste if status['waste_bytes'] else ''}")


def capacity(status: EngineStatus) -> str | None:
    """Of all links together, under `max`. None until there has been enough to send."""
    rate = status["demand_bytes_per_second"]
    uppers = [link["capacity_upper_bytes_per_second"] for link in status["links"] if link["state"] == "up"]
    if uppers and (status["converged"] or None not in uppers):
        return format_rate(rate)
    return f"at least {format_rate(rate)}" if rate >= TELLING_RATE else None


def section_line(name: str, values: Mapping[str, object]) -> str:
    return printable(f"{name}: " + ", ".join(_fact(key, value) for key, value in values.items()))


def _fact(key: str, value: object) -> str:
    key = "time_left_seconds" if key == "seconds_left" and value is not None else key
    units = {"_bytes_per_second": format_rate, "_bytes": format_size, "_seconds": format_seconds}
    for suffix, show in units.items():
        if f"_{key}".endswith(suffix) and isinstance(value, int | float):
            return f"{key.removesuffix(suffix).replace('_', ' ')} {show(value)}"
    return f"{key.replace('_', ' ')} {'-' if value is None else value}"


def _capacity(link: LinkStatus) -> str:
    lower, upper = link["capacity_lower_bytes_per_second"], link["capacity_upper_bytes_per_second"]
    if upper is None:
        return f">= {format_rate(lower)}" if lower >= TELLING_RATE else "unknown"
    low, high = format_rate(lower), format_rate(upper)
    if low == high:
        return high
    number, unit = low.split()
    return f"{number if not lower or high.split()[1] == unit else low}-{high}"


def _notes(link: LinkStatus) -> list[str]:
    notes = [f"{link['state']}: {link['reason']}"] if link["state"] != "up" and link["reason"] else []
    if link["cap_bytes"] is not None:
        notes.append(
            f"{format_size(link['used_bytes'] or 0)} of its {format_size(link['cap_bytes'])} cap used"
        )
    return notes
