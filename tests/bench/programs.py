"""A call, pages and bulk at once through the tunnel; WireGuard; and one daemon that carries everything.

python -m tests.bench.programs [MEASURE...] [-s LINKS] [--cc bbr|cubic] [-n RUNS]
"""

import argparse
import os
import pathlib
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from tests.bench.awake import awake_cores
from tests.bench.links.transfer import cpu_seconds, peak_megabytes
from tests.bench.medians import in_lab, print_medians
from tests.bench.tunnel import echo_times, joined, p95
from tests.daemon.site import Site
from tests.lab import FAR, Path, Way, wireguard
from tests.lab.field import FIELD
from tests.lab.link import payload_rate
from tests.lab.tunnel import (
    ENTRANCE,
    LOOPBACK,
    PROXY,
    TARGET,
    churn,
    descriptors,
    household,
    report_of,
    serve_household,
    tunnelling,
)
from tests.live.rig import LISTENER, SENDER, Stream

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


HOUSEHOLDS = {
    "dsl-lte": [link(Way(delay_ms=12, queue_ms=400), 2, 16), link(LTE, 10, 40)],
    "starlink-lte": [link(STARLINK, 12, 60), link(LTE, 8, 25)],
    "two-lte": [link(LTE, 12, 30), link(replace(LTE, delay_ms=35), 8, 20)],
}
LINKS = HOUSEHOLDS | {"lte": FIELD["lte"], "near": [Path(100), Path(100)]}
USUAL_LINKS = {"vpn": ["two-lte"], "level": ["near"], "agent": ["lte"]}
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
        yield from under_load(lab, ENTER, pages=True, target=(LOOPBACK, TARGET), proxy=(LOOPBACK, PROXY))


def level(lab):
    """The first rounds fill the table of UDP flows, which holds 1,024."""
    serve_household(lab)
    with tunnelling(lab, "-L", f"{ENTRANCE}:{UDP}", "-D", PROXY, grants=["--forward", UDP]) as tunnel:
        for number in range(1, 7):
            churn(lab, connections=2000, flows=1000)
            for name, end in ("sender", tunnel.near), ("receiver", tunnel.far):
                yield f"round {number}: {name}, MB", peak_megabytes(end.pid)
                yield f"round {number}: {name}, descriptors", descriptors(end)


def agent(lab):
    """One daemon with a live stream, an echo and a spool."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        site, listener, echo = (
            Site(pathlib.Path(folder), lab),
            f"{LOOPBACK}:{LISTENER}",
            f"{LOOPBACK}:{TARGET}",
        )
        site.configure(
            stream=f"{LOOPBACK}:{SENDER}", stream_target=listener, local_forward=[f"{ENTRANCE}:{echo}"]
        )
        site.receiver("--forward", f"{listener}/udp", "--forward", echo)
        lab.sender.wait_for_port(ENTRANCE, site.daemon())
        with Stream(lab, latency_ms=1000) as stream, joined(lab) as ends, ThreadPoolExecutor() as pool:
            site.drop("file", os.urandom(100 << 20))
            began, echoes = time.monotonic(), pool.submit(echo_times, *ends, 2 * SECONDS)
            played = stream.play(2 * SECONDS, mbit=10)
            carried = sum(
                site.metric("splitter_link_delivered_bytes_total", link=each.device) for each in lab.links
            )
            yield "links used, %", 100 * carried / lab.offered_payload(began, time.monotonic())
            yield "stream missed, %", 100 * stream.missed(played)
            yield "echo's p95, ms", p95(echoes.result())


def mptcp(lab):
    lab.enable_mptcp()
    serve_household(lab, FAR)
    yield from under_load(lab, (FAR, TARGET), pages=True, mptcp=True)


def vpn(lab):
    target = f"{LOOPBACK}:{wireguard.PORT}/udp"
    with tunnelling(lab, "-L", f"{ENTRANCE}:{target}", grants=["--forward", target]) as tunnel:
        wireguard.start_wireguard(lab, f"{LOOPBACK}:{ENTRANCE}")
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
    measures = {each.__name__: each for each in (forwards, proxy, mptcp, vpn, level, agent)}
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
        for name in options.measures or measures:
            for links in options.links or USUAL_LINKS.get(name, HOUSEHOLDS):
                runs = (in_lab(measures[name], LINKS[links], run, options.cc) for run in range(options.runs))
                print_medians(links, name, runs)


if __name__ == "__main__":
    main()
