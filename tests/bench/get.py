"""`splitter get` from a receiver: a file of 12 s, the same with a link black-holed or a kill, and memory.

python -m tests.bench.get [MEASURE...] [-s LINKS] [--cc bbr|cubic] [-n RUNS]
"""

import argparse
import filecmp
import json
import os
import pathlib
import subprocess
import tempfile
import time
from contextlib import contextmanager

from tests import command
from tests.bench.awake import awake_cores
from tests.bench.links.transfer import peak_megabytes
from tests.bench.medians import in_lab, print_medians
from tests.bench.programs import HOUSEHOLDS
from tests.lab import TOKEN_ENV, pinging, receiving
from tests.lab.link import payload_rate
from tests.programs import SPLITTER

# The file takes 12 s at 95% of the links.
IDEAL_SECONDS = 11.4
MISHAP_SECONDS = 6.0
SMALL, LARGE = 10**8, 10**10


def rates(lab):
    return [payload_rate(each.down.mbit) for each in lab.links]


@contextmanager
def getting(lab):
    """Yields the file's size, and a function that starts the command."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as name:
        shelf, into = pathlib.Path(name, "shelf"), pathlib.Path(name, "into")
        with receiving(lab, shelf, "--allow-read", stderr=subprocess.DEVNULL) as receiver:
            (shelf / "file").write_bytes(os.urandom(size := int(sum(rates(lab)) * IDEAL_SECONDS)))
            words = [SPLITTER, "get", f"{receiver.url}/file", "--into", into, *lab.vias(), "--json"]
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
            yield size, lambda: lab.sender.popen(words, env=TOKEN_ENV, **pipes)
        assert filecmp.cmp(shelf / "file", into / "file", shallow=False)


def share(lab):
    with getting(lab) as (_, start), pinging(lab) as pings:
        time.sleep(1)
        began, since = time.monotonic(), time.time()
        start().communicate()
        seconds = time.monotonic() - began
    yield "links used, %", 100 * IDEAL_SECONDS / seconds
    yield (
        "added p95 ping, ms",
        max(each.percentile(95, since) - each.percentile(50, until=since) for each in pings),
    )


def hole(lab):
    """The slower link is lost for good."""
    with getting(lab) as (size, start):
        began, getter = time.monotonic(), start()
        time.sleep(MISHAP_SECONDS)
        lab.links[rates(lab).index(min(rates(lab)))].black_hole()
        getter.communicate()
        seconds = time.monotonic() - began
    ideal = MISHAP_SECONDS + (size - MISHAP_SECONDS * sum(rates(lab))) / max(rates(lab))
    yield "beyond the ideal, s", seconds - ideal


def kill(lab):
    """What crossed the links is counted at the devices, so the figure has whatever was in flight."""

    def crossed():
        devices = lab.sender.run(["ip", "-s", "-j", "link"]).stdout
        counts = [each["stats64"]["rx"] for each in json.loads(devices) if each["ifname"] != "lo"]
        return sum(each["bytes"] for each in counts)

    with getting(lab) as (_, start):
        start().communicate()
    whole = crossed()
    with getting(lab) as (_, start):
        getter = start()
        time.sleep(MISHAP_SECONDS)
        getter.kill()
        start().communicate()
    yield "fetched twice, %", 100 * (crossed() - 2 * whole) / whole


def memory():
    """On loopback, from a sparse file. The larger one needs 10 GB in the temporary folder."""
    with tempfile.TemporaryDirectory() as shelf:
        for into in ("folder", "pipe"):
            peaks = [_peaks(pathlib.Path(shelf), size, into) for size in (SMALL, LARGE)]
            for end, (small, large) in zip(("get", "receiver"), zip(*peaks, strict=True), strict=True):
                yield f"{into}: {end}, 100 MB, MB", small
                yield f"{into}: {end}, 10 GB, times that", large / small


def _peaks(shelf, size, into):
    with open(shelf / "file", "wb") as file:
        file.truncate(size)
    with command.receiving(shelf, "--allow-read") as receiver, tempfile.TemporaryDirectory() as folder:
        words = "get", f"{receiver.url}/file", "--into", folder if into == "folder" else "-", "-q"
        with command.started(*words, stdout=subprocess.DEVNULL) as getter:
            peak = 0.0
            while getter.poll() is None:
                peak = max(peak, peak_megabytes(getter.pid))
                time.sleep(0.01)
            assert getter.returncode == 0, getter.stderr.read()
        return peak, peak_megabytes(receiver.pid)


@awake_cores()
def main():
    measures = {each.__name__: each for each in (share, hole, kill, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=", ".join(measures))
    parser.add_argument("-s", "--links", action="append", choices=HOUSEHOLDS)
    parser.add_argument("--cc", choices=["bbr", "cubic"], default="bbr")
    parser.add_argument("-n", "--runs", type=int, default=3)
    options = parser.parse_args()
    if unknown := set(options.measures) - set(measures):
        parser.error(f"no such measure: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as state:
        os.environ |= {"STATE_DIRECTORY": state, "SPLITTER_CONFIG": "none"}
        for name in options.measures or measures:
            for links in ["loopback"] if name == "memory" else options.links or HOUSEHOLDS:
                runs = (
                    memory()
                    if name == "memory"
                    else in_lab(measures[name], HOUSEHOLDS[links], run, options.cc)
                    for run in range(options.runs)
                )
                print_medians(links, name, runs)


if __name__ == "__main__":
    main()
