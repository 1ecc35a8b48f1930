"""Capacities that follow a cellular trace."""

import collections
import contextlib
import itertools
import math
import random
import subprocess

from tests.background import in_background
from tests.lab.host import program
from tests.lab.link import payload_rate

STEP = 0.2
PACKET_MBIT = 1500 * 8 / 1e6
LOWEST_MBIT = PACKET_MBIT / STEP  # tbf has no rate of zero
SYNTHETIC_MEANS = (13.0, 6.0, 2.0)


def read_mahimahi(path):
    """Mbit/s in each step. A line is the millisecond of one chance to send a packet."""
    packets = collections.Counter(int(line) // round(STEP * 1000) for line in path.read_text().split())
    return [max(packets[step] * PACKET_MBIT / STEP, LOWEST_MBIT) for step in range(max(packets))]


def synthesise(mean, seconds=120):
    """A log-normal walk that returns to its mean, with a standard deviation of about half of it."""
    generator, level, rates = random.Random(mean), 0.0, []
    for _ in range(round(seconds / STEP)):
        level = 0.9 * level + generator.gauss(0, 0.22)
        rates.append(max(mean * math.exp(level - 0.125), LOWEST_MBIT))
    return rates


def cellular_files(directory):
    """The folder's first three traces, or none. One that comes with its own delays is a satellite's."""
    files = sorted(directory.glob("*.up")) if directory else []
    files = [file for file in files if not file.with_suffix(".delay").exists()]
    return files[:3] if len(files) >= 3 else []


def load(directory, start, seconds):
    """The same stretch of three traces, fastest first: the folder's, or synthetic ones."""
    if files := cellular_files(directory):
        traces = sorted(map(read_mahimahi, files), key=lambda t: -sum(t) / len(t))
    else:
        traces = [synthesise(mean) for mean in SYNTHETIC_MEANS]
    first, count = round(start / STEP), round(seconds / STEP)
    return [list(itertools.islice(itertools.cycle(trace), first, first + count)) for trace in traces]


def offered(traces, seconds):
    """The TCP payload that the traces could carry in their first `seconds`."""
    return sum(
        payload_rate(mbit) * min(max(seconds - step * STEP, 0), STEP)
        for trace in traces
        for step, mbit in enumerate(trace)
    )


@contextlib.contextmanager
def replaying(lab, traces, elapsed):
    """Set each link's rate, step by step, on the clock `elapsed`. Queues keep their size in bytes."""
    shaper = lab.middle.popen([program("tc"), "-batch", "-"], stdin=subprocess.PIPE, text=True)

    def replay(stop):
        for step, rates in enumerate(zip(*traces, strict=True)):
            if stop.wait(max(step * STEP - elapsed(), 0)):
                return
            for link, mbit in zip(lab.links, rates, strict=True):
                print(link.shaping(mbit, queue_mbit=link.path.mbit), file=shaper.stdin)
            shaper.stdin.flush()

    with in_background(replay):
        yield
