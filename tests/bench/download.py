"""One file from a stock nginx, beside aria2; a black hole; SIGKILL; and memory.

python -m tests.bench.download [MEASURE...] [-s LINKS] [--cc cubic,bbr] [--who splitter,aria2] [-n RUNS]
"""

import argparse
import filecmp
import itertools
import json
import os
import pathlib
import statistics
import subprocess
import tempfile
import time
from contextlib import contextmanager

from tests.bench.awake import awake_cores
from tests.bench.options import some_of
from tests.bench.programs import HOUSEHOLDS
from tests.bench.s3 import random_file
from tests.files.trees import partial_bytes
from tests.lab import Lab, pinging
from tests.lab.field import seeded
from tests.lab.link import payload, payload_rate
from tests.programs import SPLITTER, need
from tests.servers import nginx

SECONDS = 12
IDLE_SECONDS = 2
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


class Run:
    def __init__(self, lab, home, server, rates):
        self.lab, self.into, self.rates = lab, home / "into", rates
        self.file = random_file(server.root / "file", int(SECONDS * sum(rates)))
        self.size, self._url = self.file.stat().st_size, f"{server.url}/file"
        self._env = {"STATE_DIRECTORY": f"{home}/state"}

    def start(self, who="splitter", **options):
        if who == "splitter":
            command = [SPLITTER, "get", self._url, "--into", self.into, *self.lab.vias(), "--json"]
        else:
            devices = ",".join(link.device for link in self.lab.links)
            alone = ["--no-conf", "--enable-dht=false", "--enable-dht6=false", "--all-proxy="]
            spread = [f"--multiple-interface={devices}", "-x16", "-s16", "-k1M"]
            command = [need("aria2c"), *alone, *spread, "-d", self.into, self._url]
        return self.lab.sender.popen(command, env=self._env, **QUIET | options)

    def finish(self, process):
        output, _ = process.communicate()
        ended = time.monotonic()
        assert process.returncode == 0 and filecmp.cmp(self.file, self.into / "file", shallow=False)
        return ended, output


@contextmanager
def prepared(links, congestion, seed):
    paths = seeded(HOUSEHOLDS[links], seed)
    with (
        tempfile.TemporaryDirectory() as home,
        Lab(paths, congestion=congestion) as lab,
        nginx(pathlib.Path(home, "nginx"), lab) as server,
    ):
        yield Run(lab, pathlib.Path(home), server, [payload_rate(path.down.mbit) for path in paths])


def speed(run, who):
    with pinging(run.lab, 0.02) as pings:
        time.sleep(IDLE_SECONDS)
        loaded, began = time.time(), time.monotonic()
        ended, _ = run.finish(run.start(who))
    added = max(each.percentile(95, since=loaded) - each.percentile(95, until=loaded) for each in pings)
    share = run.size / run.lab.offered_payload(began, ended, down=True)
    return {"% of what the links offered": 100 * share, "ms added to the p95 ping": added}


def black_hole(run, who):
    """The first link falls silent for good. Ideally, the others bring all the rest at their full rate."""
    process = run.start(who)
    time.sleep(SECONDS / 2)
    run.lab.links[0].black_hole()
    began, ideal = time.monotonic(), (run.size - partial_bytes(run.into)) / sum(run.rates[1:])
    return {"s over the ideal": run.finish(process)[0] - began - ideal}


def kill(run, who):
    """What had reached this host and was not kept, packet headers apart."""
    process = run.start(who)
    time.sleep(SECONDS / 2)
    process.kill()
    process.wait()
    time.sleep(1)
    devices = json.loads(run.lab.sender.run([need("ip"), "-j", "-s", "link"]).stdout)
    arrived = payload(sum(each["stats64"]["rx"]["bytes"] for each in devices if each["ifname"] != "lo"))
    _, output = run.finish(run.start(who, stdout=subprocess.PIPE))
    return {"% fetched twice": 100 * (arrived - json.loads(output)["resumed_bytes"]) / run.size}


def peak_megabytes(size):
    """On loopback, into the temporary folder, which needs the room."""
    with tempfile.TemporaryDirectory() as home, nginx(pathlib.Path(home, "nginx")) as server:
        with (server.root / "file").open("wb") as file:
            file.truncate(size)
        command = [SPLITTER, "get", f"{server.url}/file", "--into", f"{home}/into", "-q"]
        process = subprocess.Popen(command, env=os.environ | {"STATE_DIRECTORY": f"{home}/state"})
        _, process.returncode, usage = os.wait4(process.pid, 0)
        assert process.returncode == 0 and os.path.getsize(f"{home}/into/file") == size
        return usage.ru_maxrss / 1000


MEASURES = {"speed": speed, "black-hole": black_hole, "kill": kill}


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "measures", nargs="*", metavar="|".join([*MEASURES, "memory"]), default=[*MEASURES, "memory"]
    )
    parser.add_argument("-s", "--links", type=some_of(HOUSEHOLDS), default=list(HOUSEHOLDS))
    parser.add_argument("--cc", type=some_of(["cubic", "bbr"]), default=["cubic", "bbr"], help="the server's")
    parser.add_argument("--who", type=some_of(["splitter", "aria2"]), default=["splitter", "aria2"])
    parser.add_argument("-n", "--runs", type=int, default=3)
    parser.add_argument("--gigabytes", type=float, default=10, help="the large file for memory")
    options = parser.parse_args()
    for name in options.measures:
        if name == "memory":
            small, large = (peak_megabytes(int(size)) for size in (1e8, options.gigabytes * 1e9))
            print(f"memory: {small:.0f} MB for 100 MB, {large:.0f} MB for {options.gigabytes:g} GB")
            continue
        for links, congestion, who in itertools.product(
            options.links, options.cc, options.who if name == "speed" else ["splitter"]
        ):
            results = []
            for seed in range(options.runs):
                with prepared(links, congestion, seed) as run:
                    results.append(MEASURES[name](run, who))
            medians = [f"{statistics.median(each[key] for each in results):.1f} {key}" for key in results[0]]
            print(f"{name}, {links}, {congestion}, {who}: {', '.join(medians)}", flush=True)


if __name__ == "__main__":
    main()
