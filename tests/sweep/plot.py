"""Draws the controller's state over a run. python -m tests.sweep.plot LOG PICTURE

LOG is the standard error of a command that ran with SPLITTER_TRACE=1.
"""

import json
import sys
from collections import defaultdict

from matplotlib.figure import Figure

from splitter.engine.trace import EVENT

SHADES = {"boost": "tab:green", "draining": "tab:red", "wary": "tab:orange"}


def read(lines):
    events = (json.loads(line) for line in lines if line.startswith("{"))
    return [event for event in events if event.get("event") == EVENT]


def draw(rows):
    links = defaultdict(list)
    for row in rows:
        links[row["link"]].append(row)
    figure = Figure(figsize=(9, 4.6 * len(links)), layout="constrained")
    panels = iter(figure.subplots(2 * len(links), sharex=True))
    for name, own in links.items():
        _draw_link(next(panels), next(panels), name, own, [row["now"] - rows[0]["now"] for row in own])
    figure.axes[-1].set_xlabel("Seconds")
    return figure


def _draw_link(rates, delays, name, rows, times):
    rates.set_title(name, parse_math=False, loc="left")
    for key, colour in ("throughput", "silver"), ("capacity", "tab:blue"):
        rates.plot(times, [row[key] * 8e-6 for row in rows], color=colour, label=key)
    for key, colour in SHADES.items():
        shade = {"color": colour, "alpha": 0.25, "linewidth": 0, "transform": rates.get_xaxis_transform()}
        rates.fill_between(times, 0, [bool(row[key]) for row in rows], step="pre", label=key, **shade)
    for keys, colour in (
        (["rtt"], "silver"),
        (["base", "target"], "tab:blue"),
        (["base"], "black"),
        (["jitter"], "tab:purple"),
    ):
        sums = [1000 * sum(row[key] for key in keys) for row in rows]
        delays.plot(times, sums, color=colour, label=" + ".join(keys))
    for axes, unit in (rates, "Mbit/s"), (delays, "ms"):
        axes.set(ylabel=unit, ylim=(0, None))
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    with open(sys.argv[1]) as log:
        traced = read(log)
    if not traced:
        sys.exit(f"{sys.argv[1]} has no trace: run the command with SPLITTER_TRACE=1, and without --quiet")
    draw(traced).savefig(sys.argv[2])
