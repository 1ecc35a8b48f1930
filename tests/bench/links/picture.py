"""The README's picture: goodput and added ping on links that jitter and lose packets."""

import math

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from tests.bench.links.scenarios import CONGESTIONS, SCENARIOS
from tests.bench.links.targets import show
from tests.bench.links.trial import CONTENDERS

DRAWN = ("home", "lte", "starlink", "wifi", "lossy")
COLORS = {"splitter": "#0b62c4", "mptcp": "#667080", "stealing": "#bcc3cc"}
PANELS = {"goodput": "Goodput: longer is better", "ping": "Added ping, p95, worst link: shorter is better"}
NOTE = "The links are emulated. Each sender is shown under BBR or CUBIC, whichever gave it more goodput."
NEEDS = f"{', '.join(COLORS)} under {' and '.join(CONGESTIONS)} in {', '.join(DRAWN)}"
BAR = 0.26


def can_draw(results):
    measured = all(s in results.runs(n, c) for n in DRAWN for c in CONGESTIONS for s in COLORS)
    return measured and all(best(results, name, sender) for name in DRAWN for sender in COLORS)


def best(results, name, sender):
    medians = (results.medians(name, congestion)[sender] for congestion in CONGESTIONS)
    return max(medians, key=lambda figures: figures.get("goodput", -1))


def draw(results, path):
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    for axes, key in zip(figure.subplots(1, len(PANELS), sharey=True), PANELS, strict=True):
        draw_panel(axes, results, key)
    legend = [Patch(color=color, label=CONTENDERS[sender]) for sender, color in COLORS.items()]
    figure.legend(handles=legend, loc="outside upper center", ncols=len(legend), frameon=False)
    figure.supxlabel(NOTE, fontsize=9)
    figure.savefig(path, dpi=120, bbox_inches="tight", pad_inches=0.15, metadata={"Software": None})


def draw_panel(axes, results, key):
    for row, (sender, color) in enumerate(COLORS.items()):
        values = [best(results, name, sender)[key] for name in DRAWN]
        places = [place + (row - 1) * BAR for place in range(len(DRAWN))]
        lengths = [value if 0 < value < math.inf else 0 for value in values]
        bars = axes.barh(places, lengths, BAR * 0.92, color=color)
        axes.bar_label(bars, [show(key, value) for value in values], padding=3, fontsize=9)
    axes.margins(x=0.15)
    axes.set(ylim=(len(DRAWN) - 0.5, -0.5), xticks=[])
    axes.set_yticks(range(len(DRAWN)), [SCENARIOS[name].title for name in DRAWN])
    axes.set_title(PANELS[key], loc="left", fontsize=10)
    axes.tick_params(length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
