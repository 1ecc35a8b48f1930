"""The figures that a scenario yields, and bounds on them."""

import math
import operator
from dataclasses import dataclass

from tests.bench.links.trial import CONTENDERS

COMPARISONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt}
FIGURES = {
    "goodput": ("Goodput", "{:.1%}"),
    "ping": ("Added ping, p95, worst link", "{:.0f} ms"),
    "queue": ("The download's queue at the start", "{:.0f} ms"),
    "converge": ("Converges in", "{:.1f} s"),
    "cpu": ("Sender's CPU, of a core", "{:.0%}"),
    "memory": ("Sender's peak memory", "{:.0f} MB"),
    "far_memory": ("Receiver's peak memory", "{:.0f} MB"),
    "growth": ("Peak memory against a file a tenth the size", "{:.2f}×"),
    "idle": ("Idle CPU, of a core", "{:.1%}"),
    "met": ("Demand met in", "{:.1f} s"),
    "drift": ("Worst second's error", "{:.1%}"),
    "others": ("Other links' worst quarter second", "{:.0%}"),
    "return": ("Full again in", "{:.1f} s"),
    "halved": ("At 90% after halving in", "{:.1f} s"),
    "doubled": ("At 90% after doubling in", "{:.1f} s"),
    "kept": ("Share of the link kept", "{:.0%}"),
    "rival": ("The CUBIC upload's share", "{:.0%}"),
    "spare": ("Priority 2 share of bytes", "{:.2%}"),
    "failover": ("Priority 2 link's load in the outage", "{:.0%}"),
    "leaves": ("Traffic leaves it in", "{:.1f} s"),
    "gbit": ("Speed", "{:.1f} Gbit/s"),
    "files": ("Files a second", "{:.0f}"),
}


def show(figure, value):
    if value is None:
        return "–"
    return "never" if value == math.inf else FIGURES[figure][1].format(value)


@dataclass(frozen=True)
class Target:
    """A bound on one of splitter's figures, or on its ratio to a rival's."""

    figure: str
    comparison: str
    bound: float
    rival: str | None = None

    def __str__(self):
        bound = f"{self.bound:g} × {CONTENDERS[self.rival]}" if self.rival else show(self.figure, self.bound)
        return f"{FIGURES[self.figure][0]} {self.comparison} {bound}"

    def judge(self, medians):
        """(what was measured, verdict), from each contender's medians."""
        value = medians.get("splitter", {}).get(self.figure)
        scale = medians.get(self.rival, {}).get(self.figure) if self.rival else 1
        if value is None or scale is None:
            return "–", "not measured"
        met = COMPARISONS[self.comparison](value, self.bound * scale)
        measured = show(self.figure, value)
        if self.rival:
            # An added ping can be zero or less, and then a ratio says nothing.
            measured = f"{value / scale:.3f}×" if scale > 0 else f"{measured} to {show(self.figure, scale)}"
        return measured, "met" if met else "missed"
