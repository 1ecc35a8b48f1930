"""`python -m tests.bench.seeding [SCENARIO...]`: the web seed and the governor, on a budget of 24 Mbit/s."""

import argparse
import contextlib
import pathlib
import re
import tempfile
import time

from tests.bench.awake import awake_cores
from tests.lab import Lab, Path
from tests.programs import SPLITTER
from tests.seeding.clients import CLIENTS, PASSWORD_ENV
from tests.seeding.crowd import BUDGET_MBIT, PATHS, Crowd
from tests.seeding.swarm import Downloaders, endless_file, mbit, peers_behind, serve

CAPACITIES = (2, 6, 50, 50)
CROWD = 500
WAYS = ("govern", "global", "equal")
SETTLE_SECONDS = 20
MEASURE_SECONDS = 30


@contextlib.contextmanager
def web_seed(folder, paths):
    endless_file(folder)
    with Lab(paths) as lab:
        yield lab, serve(lab, folder, BUDGET_MBIT)


def show(title, rates):
    listed = ", ".join(f"{rate:.2f}" for rate in rates)
    print(f"{title}: {listed} Mbit/s, {sum(rates) / BUDGET_MBIT:.1%} of the budget", flush=True)


def watch(downloaders, seconds):
    before = downloaders.sample()
    time.sleep(seconds)
    return mbit(before, downloaders.sample())


def four_peers(lab, peers):
    peers[2]["connections"] = 8
    with contextlib.closing(Downloaders(lab.far, peers)) as downloaders:
        time.sleep(3)
        show("  from 3 s to 5 s", watch(downloaders, 2))
        seconds = [watch(downloaders, 1) for _ in range(10)]
        show("  the next 10 s", [sum(each) / len(each) for each in zip(*seconds, strict=True)])
        totals = [sum(each) / BUDGET_MBIT for each in seconds]
        print(f"  single seconds: {min(totals):.1%} to {max(totals):.1%} of the budget")
        downloaders.leave(3)
        time.sleep(1)
        show("  from 1 s to 2 s after the last peer left", watch(downloaders, 1))


def shaped(folder, rtt_ms=0):
    """Four peers behind shaped links; the third opens eight connections."""
    with web_seed(folder, [Path(each, rtt_ms) for each in CAPACITIES]) as (lab, _):
        four_peers(lab, [peers_behind(lab, index)[0] for index in range(len(CAPACITIES))])


def delayed(folder):
    """The same, with round trips of 60 ms."""
    shaped(folder, rtt_ms=60)


def readers(folder):
    """The same rates, set by how fast each program reads from one fast link."""
    with web_seed(folder, [Path(1000)]) as (lab, _):
        peers = peers_behind(lab, 0, len(CAPACITIES))
        four_peers(
            lab, [peer | {"reads": each * 1e6 / 8} for peer, each in zip(peers, CAPACITIES, strict=True)]
        )


def crowd(folder):
    """500 peers at once."""
    with (
        web_seed(folder, [Path(1000)]) as (lab, process),
        contextlib.closing(Downloaders(lab.far, peers_behind(lab, 0, CROWD))) as downloaders,
    ):
        time.sleep(5)
        cpu = cpu_seconds(process)
        rates = watch(downloaders, 10)
        cpu = (cpu_seconds(process) - cpu) / 10
        peak = int(re.search(r"VmHWM:\s*(\d+)", pathlib.Path(f"/proc/{process.pid}/status").read_text())[1])
    share = BUDGET_MBIT / CROWD
    print(
        f"  {sum(rates) / BUDGET_MBIT:.1%} of the budget; each peer {min(rates) / share:.1%} to "
        f"{max(rates) / share:.1%} of its share; {peak * 1024e-6:.0f} MB at most; {cpu:.0%} of a core"
    )


def cpu_seconds(process):
    fields = pathlib.Path(f"/proc/{process.pid}/stat").read_text().split()
    return (int(fields[13]) + int(fields[14])) / 100


def torrents(folder, name, way):
    with Lab(PATHS) as lab:
        swarm = Crowd(lab, CLIENTS[name], folder, mebibytes=256)
        client = swarm.client
        budget = BUDGET_MBIT * 1e6 / 8 / client.unit
        if way == "govern":
            command = [SPLITTER, *client.govern_arguments(), "--rate", f"{BUDGET_MBIT}Mbit", "--quiet"]
            lab.sender.popen(command, env=PASSWORD_ENV | {"STATE_DIRECTORY": str(folder)})
        elif way == "global":
            client.set_global_limit(round(budget))
        else:
            for torrent in swarm.torrents.values():
                client.set_limit(torrent, round(budget / len(swarm.torrents)))
        swarm.arrive()
        time.sleep(SETTLE_SECONDS)
        rates = swarm.mbit(MEASURE_SECONDS)
        fair = (BUDGET_MBIT - lab.links[2].payload_rate * 8e-6) / 2
    show("  popular, rare, slow", rates)
    print(f"  the rare torrent got {rates[1] / fair:.0%} of its fair share")


SCENARIOS = {each.__name__: each for each in (shaped, delayed, readers, crowd)} | {
    f"{name}-{way}": lambda folder, name=name, way=way: torrents(folder, name, way)
    for name in CLIENTS
    for way in WAYS
}


@awake_cores()
def main():
    parser = argparse.ArgumentParser(prog="python -m tests.bench.seeding", description=__doc__)
    parser.add_argument("scenarios", nargs="*", metavar="SCENARIO", help=", ".join(SCENARIOS))
    names = parser.parse_args().scenarios or list(SCENARIOS)
    if unknown := set(names) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(sorted(unknown))}")
    for name in names:
        print(name, flush=True)
        with tempfile.TemporaryDirectory(prefix="splitter-bench-") as folder:
            SCENARIOS[name](pathlib.Path(folder))


if __name__ == "__main__":
    main()
