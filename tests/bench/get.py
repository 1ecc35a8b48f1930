"""`splitter get` from nginx and from a receiver: speed beside aria2, a black hole, a kill, and memory.

python -m tests.bench.get [MEASURE...] [-s LINKS] [--cc cubic,bbr] [--who nginx,receiver,aria2] [-n RUNS]
"""

import argparse
import filecmp
import itertools
import json
import os
import pathlib
import subprocess
import tempfile
import time
from contextlib import ExitStack

from tests import command
from tests.bench.awake import awake_cores
from tests.bench.links.transfer import peak_megabytes
from tests.bench.medians import in_lab, print_medians
from tests.bench.options import some_of
from tests.bench.programs import HOUSEHOLDS
from tests.bench.s3 import random_file
from tests.files.trees import partial_bytes
from tests.lab import TOKEN_ENV, pinging, receiving
from tests.lab.link import payload, payload_rate
from tests.programs import SPLITTER, need
from tests.servers import nginx

SECONDS = 12
IDLE_SECONDS = 2
SMALL, LARGE = 10**8, 10**10
CONTENDERS = ["nginx", "receiver", "aria2"]


class Download(ExitStack):
    """`who` is splitter from nginx, splitter from a receiver, or aria2 from nginx."""

    def __init__(self, lab, who):
        super().__init__()
        self.lab, self.who = lab, who
        self.rates = [payload_rate(each.down.mbit) for each in lab.links]
        self.size = int(SECONDS * sum(self.rates))
        self.home = pathlib.Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.into, root = self.home / "into", self.home / "served"
        if who == "receiver":
            server = self.enter_context(receiving(lab, root, "--allow-read", stderr=subprocess.DEVNULL))
        else:
            root = (server := self.enter_context(nginx(root, lab))).root
        self._file, self._url = random_file(root / "file", self.size), f"{server.url}/file"

    def start(self):
        if self.who == "aria2":
            devices = ",".join(link.device for link in self.lab.links)
            alone = ["--no-conf", "--enable-dht=false", "--enable-dht6=false", "--all-proxy=", "-q"]
            spread = [f"--multiple-interface={devices}", "-x16", "-s16", "-k1M"]
            words = [need("aria2c"), *alone, *spread, "-d", self.into, self._url]
        else:
            words = [SPLITTER, "get", self._url, "--into", self.into, *self.lab.vias(), "--json"]
        env = (TOKEN_ENV if self.who == "receiver" else {}) | {"STATE_DIRECTORY": f"{self.home}/state"}
        return self.lab.sender.popen(words, env=env, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)

    def finish(self, process):
        """Returns when it ended, and what it printed."""
        output, _ = process.communicate()
        ended = time.monotonic()
        assert process.returncode == 0 and filecmp.cmp(self._file, self.into / "file", shallow=False)
        return ended, output


def speed(download):
    with pinging(download.lab, 0.02) as pings:
        time.sleep(IDLE_SECONDS)
        loaded, began = time.time(), time.monotonic()
        ended, _ = download.finish(download.start())
    added = [each.percentile(95, since=loaded) - each.percentile(95, until=loaded) for each in pings]
    yield "links used, %", 100 * download.size / download.lab.offered_payload(began, ended, down=True)
    yield "added p95 ping, ms", max(added)


def hole(download):
    """The first link falls silent for good. Ideally, the others bring all the rest at their full rate."""
    process = download.start()
    time.sleep(SECONDS / 2)
    download.lab.links[0].black_hole()
    began, rest = time.monotonic(), download.size - partial_bytes(download.into)
    yield "beyond the ideal, s", download.finish(process)[0] - began - rest / sum(download.rates[1:])


def kill(download):
    """What had reached this host and was not kept, packet headers apart."""
    process = download.start()
    time.sleep(SECONDS / 2)
    process.kill()
    process.communicate()
    time.sleep(1)
    devices = json.loads(download.lab.sender.run([need("ip"), "-j", "-s", "link"]).stdout)
    arrived = payload(sum(each["stats64"]["rx"]["bytes"] for each in devices if each["ifname"] != "lo"))
    _, output = download.finish(download.start())
    yield "fetched twice, %", 100 * (arrived - json.loads(output)["resumed_bytes"]) / download.size


def memory(who):
    """On loopback, from a sparse file. The larger one needs 10 GB in the temporary folder."""
    for into in ("folder", "pipe"):
        small, large = (_peaks(who, size, into) for size in (SMALL, LARGE))
        for end in small:
            yield f"{into}: {end}, 100 MB, MB", small[end]
            yield f"{into}: {end}, 10 GB, times that", large[end] / small[end]


def _peaks(who, size, into):
    with ExitStack() as stack:
        home = root = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if who == "receiver":
            server = stack.enter_context(command.receiving(root, "--allow-read"))
        else:
            root = (server := stack.enter_context(nginx(root / "nginx"))).root
        with open(root / "file", "wb") as file:
            file.truncate(size)
        words = "get", f"{server.url}/file", "--into", home / "into" if into == "folder" else "-", "-q"
        getter, peak = stack.enter_context(command.started(*words, stdout=subprocess.DEVNULL)), 0.0
        while getter.poll() is None:
            peak = max(peak, peak_megabytes(getter.pid))
            time.sleep(0.01)
        assert getter.returncode == 0, getter.stderr.read()
        return {"get": peak} | ({"receiver": peak_megabytes(server.pid)} if who == "receiver" else {})


def _over_links(measure, who):
    def run(lab):
        with Download(lab, who) as download:
            yield from measure(download)

    return run


@awake_cores()
def main():
    measures = {each.__name__: each for each in (speed, hole, kill, memory)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=", ".join(measures))
    parser.add_argument("-s", "--links", type=some_of(HOUSEHOLDS), default=list(HOUSEHOLDS))
    parser.add_argument("--cc", type=some_of(["cubic", "bbr"]), default=["cubic", "bbr"], help="the server's")
    parser.add_argument("--who", type=some_of(CONTENDERS), default=CONTENDERS)
    parser.add_argument("-n", "--runs", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.measures) - set(measures):
        parser.error(f"no such measure: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as state:
        os.environ |= {"STATE_DIRECTORY": state, "SPLITTER_CONFIG": "none"}
        for name, who in itertools.product(options.measures or measures, options.who):
            if who == "aria2" and name != "speed":
                continue
            if name == "memory":
                print_medians("loopback", who, [memory(who)])
                continue
            for links, congestion in itertools.product(options.links, options.cc):
                measure = _over_links(measures[name], who)
                runs = (in_lab(measure, HOUSEHOLDS[links], run, congestion) for run in range(options.runs))
                print_medians(f"{links:13}{congestion:6}", who, runs)


if __name__ == "__main__":
    main()
