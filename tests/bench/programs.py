"""A call, pages and bulk at once through the tunnel, and a download through WireGuard.

python -m tests.bench.programs [MEASURE...] [-s LINKS] [--cc bbr|cubic] [-n RUNS]
"""

import argparse
import os
import statistics
import tempfile
import time
from collections import defaultdict
from dataclasses import replace

from tests.bench.awake import awake_cores
from tests.bench.links.transfer import cpu_seconds
from tests.lab import FAR, Lab, Path, Way, wireguard
from tests.lab.field import seeded
from tests.lab.link import payload_rate
from tests.lab.tunnel import (
    ENTRANCE,
    LOOPBACK,
    PROXY,
    TARGET,
    household,
    report_of,
    serve_household,
    tunnelling,
)

SECONDS = 10
LTE = Way(delay_ms=22, slot_ms=8, jitter_ms=8, jitter_hold_ms=20, queue_ms=600)
STARLINK = Way(
    delay_ms=13,
    slot_ms=4,
    jitter_ms=5,
    jitter_hold_ms=15,
    loss=0.004,
    handover_seconds=15,
    gap_ms=80,
    spread_ms=15,
    queue_ms=150,
)


def link(way, up, down):
    return Path(up=replace(way, mbit=up), down=replace(way, mbit=down))


LINKS = {
    "dsl-lte": [link(Way(delay_ms=12, queue_ms=400), 2, 16), link(LTE, 10, 40)],
    "starlink-lte": [link(STARLINK, 12, 60), link(LTE, 8, 25)],
    "two-lte": [link(LTE, 12, 30), link(replace(LTE, delay_ms=35), 8, 20)],
}
ENTER = (LOOPBACK, ENTRANCE)
UDP = f"{LOOPBACK}:{TARGET}/udp"


def share(lab, report, way):
    return report["bulk"] / SECONDS / sum(payload_rate(getattr(each, way).mbit) for each in lab.links)


def under_load(lab, place, **doing):
    for way in ("down", "up"):
        report = report_of(household(lab, place, SECONDS, bulk=way, **doing))
        yield f"{way}: bulk, %", 100 * share(lab, report, way)
        yield f"{way}: page, ms", 1000 * report["page"]
        if "trip" in report:
            yield f"{way}: call's round trip, ms", 1000 * report["trip"]
            yield f"{way}: call spoilt, %", 100 * report["spoilt"]
        time.sleep(1.5)


def forwards(lab):
    serve_household(lab)
    with tunnelling(lab, "-L", f"{ENTRANCE}:{UDP}", grants=["--forward", UDP]):
        yield from under_load(lab, ENTER, pages=True, call=True)
        call = household(lab, ENTER, SECONDS, call=True)
        time.sleep(3)
        lab.links[0].black_hole()
        time.sleep(4)
        lab.links[0].restore()
        yield "black hole: call spoilt, %", 100 * report_of(call)["spoilt"]


def proxy(lab):
    serve_household(lab)
    with tunnelling(lab, "-D", PROXY):
        yield from under_load(lab, ENTER, pages=(LOOPBACK, TARGET), proxy=(LOOPBACK, PROXY))


def mptcp(lab):
    lab.enable_mptcp()
    serve_household(lab, FAR)
    yield from under_load(lab, (FAR, TARGET), pages=True, mptcp=True)


def vpn(lab):
    target = f"{LOOPBACK}:{wireguard.PORT}/udp"
    with tunnelling(lab, "-L", f"{ENTRANCE}:{target}", grants=["--forward", target]) as tunnel:
        wireguard.start_wireguard(lab, ENTRANCE)
        serve_household(lab, wireguard.SERVER)
        report_of(household(lab, (wireguard.SERVER, TARGET), 0.5, pages=True))
        before = {
            name: cpu_seconds(end.pid) for name, end in (("sender", tunnel.near), ("receiver", tunnel.far))
        }
        report = report_of(household(lab, (wireguard.SERVER, TARGET), SECONDS, bulk="down"))
        yield "down: bulk, %", 100 * share(lab, report, "down")
        for name, end in ("sender", tunnel.near), ("receiver", tunnel.far):
            yield f"{name}: CPU, % of a core", 100 * (cpu_seconds(end.pid) - before[name]) / SECONDS


@awake_cores()
def main():
    measures = {each.__name__: each for each in (forwards, proxy, mptcp, vpn)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=", ".join(measures))
    parser.add_argument("-s", "--links", action="append", choices=LINKS)
    parser.add_argument("--cc", choices=["bbr", "cubic"], default="bbr")
    parser.add_argument("-n", "--runs", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.measures) - set(measures):
        parser.error(f"no such measure: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as state:
        os.environ["STATE_DIRECTORY"] = state
        for links in options.links or LINKS:
            for name in options.measures or measures:
                figures = defaultdict(list)
                for run in range(options.runs):
                    with Lab(seeded(LINKS[links], run), congestion=options.cc) as lab:
                        for label, figure in measures[name](lab):
                            figures[label].append(figure)
                for label, runs in figures.items():
                    each = " ".join(f"{figure:.1f}" for figure in runs)
                    print(
                        f"{links:13}{name:9}{label:30}{statistics.median(runs):7.1f}   ({each})", flush=True
                    )


if __name__ == "__main__":
    main()
