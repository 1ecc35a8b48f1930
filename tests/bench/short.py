"""The whole time of `send` and `get` for one small file, and of sending it on one socket over the best link.

python -m tests.bench.short [-c CONTENDER] [-s LINKS] [--size BYTES] [--cc bbr|cubic] [-n RUNS]
"""

import argparse
import filecmp
import os
import pathlib
import statistics
import subprocess
import tempfile
import time
from collections import defaultdict

from tests.bench.awake import awake_cores
from tests.bench.links.trial import MIB, SINK_PORT, baseline
from tests.bench.programs import LINKS
from tests.lab import TOKEN_ENV, Lab, receiving
from tests.lab.field import seeded
from tests.programs import SPLITTER


def _seconds(lab, words):
    began = time.monotonic()
    lab.sender.run(words, env=TOKEN_ENV)
    return time.monotonic() - began


def send(lab, source, into):
    with receiving(lab, into, stderr=subprocess.DEVNULL) as receiver:
        seconds = _seconds(lab, [SPLITTER, "send", source, "--to", receiver.url, *lab.vias()])
    assert filecmp.cmp(source, into / source.name, shallow=False)
    return seconds


def socket(lab, source, _):
    lab.far.wait_for_port(SINK_PORT, lab.far.popen(baseline("sink"), stderr=subprocess.DEVNULL))
    return _seconds(lab, baseline("single", source, max(lab.links, key=lambda link: link.mbit).device))


def get(lab, source, into):
    with receiving(lab, source.parent, "--allow-read", stderr=subprocess.DEVNULL) as receiver:
        url = f"{receiver.url}/{source.name}"
        seconds = _seconds(lab, [SPLITTER, "get", url, "--into", into, *lab.vias()])
    assert filecmp.cmp(source, into / source.name, shallow=False)
    return seconds


def _trial(contender, options, run):
    """Each has a fresh lab, since the kernel remembers what it has learned of a path."""
    with (
        tempfile.TemporaryDirectory(dir="/dev/shm") as scratch,
        Lab(seeded(LINKS[options.links], run), congestion=options.cc) as lab,
    ):
        source = pathlib.Path(scratch, "shelf", "file")
        source.parent.mkdir()
        source.write_bytes(os.urandom(options.size))
        return contender(lab, source, pathlib.Path(scratch, "into"))


@awake_cores()
def main():
    contenders = {each.__name__: each for each in (send, socket, get)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-c", "--contender", action="append", choices=contenders)
    parser.add_argument("-s", "--links", choices=LINKS, default="lte")
    parser.add_argument("--size", type=int, default=MIB)
    parser.add_argument("--cc", choices=["bbr", "cubic"], default="bbr")
    parser.add_argument("-n", "--runs", type=int, default=5)
    options, figures = parser.parse_args(), defaultdict(list)
    with tempfile.TemporaryDirectory() as state:
        os.environ |= {"STATE_DIRECTORY": state, "SPLITTER_CONFIG": "none"}
        for run in range(options.runs):
            for name in options.contender or contenders:
                figures[name].append(_trial(contenders[name], options, run))
    for name, runs in figures.items():
        print(f"{name:8}{statistics.median(runs):6.3f} s   ({' '.join(f'{each:.3f}' for each in runs)})")


if __name__ == "__main__":
    main()
