"""Scores the controller on random links, or draws one of them.

python -m tests.sweep [KIND...] [-n LINKS] [--held-out] [--set NAME=VALUE]... [--plot SEED PICTURE]
"""

import argparse
import statistics
import sys
from concurrent.futures import ProcessPoolExecutor

from splitter.engine import trace
from tests.sweep.links import KINDS
from tests.sweep.score import HELD_OUT, run, worst_twentieth


def override(settings):
    for name, value in (each.split("=") for each in settings):
        modules = [each for key, each in sys.modules.items() if key.startswith("splitter.pacing.")]
        if not (holders := [module for module in modules if hasattr(module, name)]):
            sys.exit(f"splitter.pacing has no constant {name}")
        for module in holders:
            setattr(module, name, float(value))


def line(name, scores):
    goodput, ping = (statistics.median(getattr(each, key) for each in scores) for key in ("goodput", "ping"))
    costs = [each.cost for each in scores]
    median, worst = statistics.median(costs), worst_twentieth(costs)
    return f"{name:12}{goodput:8.1%}{1000 * ping:6.0f} ms{median:8.1f}{worst:8.1f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("-n", "--links", type=int, default=20, help="of each kind")
    parser.add_argument("--held-out", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="NAME=VALUE")
    parser.add_argument("--plot", nargs=2, metavar=("SEED", "PICTURE"))
    options = parser.parse_args()
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"no such kind: {', '.join(unknown)}")
    override(options.set)
    if options.plot:
        if len(options.kinds) != 1:
            parser.error("--plot needs one kind")
        from tests.sweep.plot import draw

        run(options.kinds[0], int(options.plot[0]), records := [])
        draw([row for record in records for row in trace.rows(record)]).savefig(options.plot[1])
        return
    seeds, everything = [HELD_OUT * options.held_out + each for each in range(options.links)], []
    print(f"{'':12}{'goodput':>8}{'ping':>9}{'cost':>8}{'worst':>8}  worst seed")
    with ProcessPoolExecutor(initializer=override, initargs=[options.set]) as pool:
        for kind in options.kinds or KINDS:
            everything += (scores := list(pool.map(run, [kind] * len(seeds), seeds)))
            worst = max(zip(scores, seeds, strict=True), key=lambda pair: pair[0].cost)[1]
            print(f"{line(kind, scores)}  {worst}", flush=True)
    print(line("all", everything))


if __name__ == "__main__":
    main()
