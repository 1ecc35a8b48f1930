"""Repeats a measure, and prints the median of each of its figures."""

import statistics
from collections import defaultdict

from tests.lab import Lab
from tests.lab.field import seeded


def print_medians(links, measure, runs):
    """Each of the `runs` yields pairs of a label and a figure."""
    figures = defaultdict(list)
    for run in runs:
        for label, figure in run:
            figures[label].append(figure)
    for label, values in figures.items():
        each = " ".join(f"{figure:.2f}" for figure in values)
        print(f"{links:13}{measure:9}{label:38}{statistics.median(values):7.2f}   ({each})", flush=True)


def in_lab(measure, paths, run, congestion):
    with Lab(seeded(paths, run), congestion=congestion) as lab:
        yield from measure(lab)
