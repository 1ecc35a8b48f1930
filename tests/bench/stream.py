"""A live stream through stock SRT programs: missed packets, bytes sent, CPU and memory.

python -m tests.bench.stream [--peer-sender FILE --peer-receiver FILE] [--runs 3] [--seconds 20] [ROW...]
"""

import argparse
import math
import os
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from tests.bench.awake import awake_cores
from tests.bench.steal import Steal
from tests.lab import FAR, Lab
from tests.lab.field import FIELD, seeded
from tests.live import rig
from tests.live.packets import PAYLOAD


def black_hole(link):
    def fault(lab, receiver, seconds):
        lab.links[link].black_hole()
        time.sleep(seconds)
        lab.links[link].restore()

    return fault


def new_address(link):
    return lambda lab, receiver, seconds: lab.links[link].change_address()


def restart(lab, receiver, seconds):
    receiver.kill()
    receiver.wait()
    rig.start_receiver(lab)


class Row(NamedTuple):
    links: str
    mbit: int
    latency_ms: int
    sender: str = "ours"
    receiver: str = "ours"
    fault: Callable | None = None
    """It strikes after a third of the run. A black hole lasts for another third."""


ROWS = {
    "lte-26": Row("lte", 26, 1000),
    "home-50": Row("home", 50, 1000),
    "lte-20-short": Row("lte", 20, 400),
    "to-peer": Row("lte", 24, 1000, receiver="peer"),
    "from-peer": Row("lte", 20, 1000, sender="peer"),
    "lte-20": Row("lte", 20, 1000),
    **{f"black-hole-{link}": Row("lte", 10, 1000, fault=black_hole(link)) for link in (0, 1)},
    **{f"new-address-{link}": Row("lte", 10, 1000, fault=new_address(link)) for link in (0, 1)},
    "restart": Row("lte", 10, 1000, fault=restart),
}
COLUMNS = (
    "missed {:.3%}, {:.3f} bytes a byte, longest pause {:.2f} s; "
    "sender {:.0%} of a core, {:.1f} to {:.1f} MB; receiver {:.0%} of a core, {:.1f} to {:.1f} MB; "
    "steal {:.0%}"
)
# Memory is read after each of so many parts of a run. The first reading and the highest are shown.
PARTS = 10


def usage(process):
    """CPU seconds, and resident megabytes."""
    if process.poll() is not None:
        return math.nan, math.nan
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    cpu = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return cpu, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def sent_bytes(lab):
    """At the sender's devices, headers included, so that what a link goes on to drop counts too."""
    rows = (line.replace(":", " ").split() for line in lab.sender.proc_net("dev")[2:])
    devices = {link.device for link in lab.links}
    return sum(int(row[9]) for row in rows if row[0] in devices)


def start_peer_receiver(lab, program):
    # It binds every address, and its replies must come from the one that was dialled.
    for route in lab.far.run(["ip", "-4", "route"]).stdout.splitlines():
        lab.far.ip(f"route replace {route.partition(' src ')[0]} src {FAR}")
    return lab.far.popen([program, rig.RECEIVER, "127.0.0.1", rig.LISTENER], **rig.QUIET)


def start_peer_sender(lab, program, folder):
    sources = Path(folder, "sources")
    sources.write_text("".join(f"{link.address}\n" for link in lab.links))
    return lab.sender.popen([program, rig.SENDER, FAR, rig.RECEIVER, sources], **rig.QUIET)


def strike(fault, lab, receiver, seconds):
    if fault:
        time.sleep(seconds)
        fault(lab, receiver, seconds)


def measure(row, seed, given):
    links, mbit, latency, sender, receiver, fault = row
    with Lab(seeded(FIELD[links], seed)) as lab, tempfile.TemporaryDirectory() as folder:
        far = rig.start_receiver(lab) if receiver == "ours" else start_peer_receiver(lab, given.peer_receiver)
        near = (
            rig.start_sender(lab) if sender == "ours" else start_peer_sender(lab, given.peer_sender, folder)
        )
        # The peer takes a few seconds to register its links.
        time.sleep(4 * ("peer" in row))
        with rig.Stream(lab, latency) as stream, ThreadPoolExecutor() as pool:
            steal, before = Steal(), sent_bytes(lab)
            struck = pool.submit(strike, fault, lab, far, given.seconds / 3)
            readings = [[usage(near), usage(far)]]
            for _ in range(PARTS):
                stream.play(given.seconds / PARTS, mbit)
                readings.append([usage(near), usage(far)])
            struck.result()
            figures = [stream.missed(range(stream.sent))]
            figures += [(sent_bytes(lab) - before) / (stream.sent * PAYLOAD), stream.longest_pause]
        for end in zip(*readings, strict=True):
            cpu, memory = zip(*end, strict=True)
            figures += [(cpu[-1] - cpu[0]) / given.seconds, memory[1], max(memory[1:])]
        return [*figures, steal.share]


@awake_cores()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--peer-sender", type=Path, help="BELABOX's srtla_send")
    parser.add_argument("--peer-receiver", type=Path, help="BELABOX's srtla_rec")
    parser.add_argument("--no-baseline", action="store_true", help="do not run the peer at both ends")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=20)
    given = parser.parse_args()
    if unknown := set(given.rows) - set(ROWS):
        parser.error(f"no such row: {', '.join(sorted(unknown))}")
    has_peer = given.peer_sender and given.peer_receiver
    for name in given.rows or ROWS:
        rows = [ROWS[name]]
        if has_peer and not given.no_baseline and not ROWS[name].fault:
            rows.append(ROWS[name]._replace(sender="peer", receiver="peer"))
        if "peer" in ROWS[name] and not has_peer:
            print(f"{name}: needs --peer-sender and --peer-receiver")
            continue
        # Ours and the peer take turns, on links with the same luck.
        runs = [[measure(row, seed, given) for row in rows] for seed in range(given.runs)]
        for row, results in zip(rows, zip(*runs, strict=True), strict=True):
            medians = map(statistics.median, zip(*results, strict=True))
            each = ", ".join(f"{result[0]:.3%} at {result[-1]:.0%} steal" for result in results)
            print(f"{name}, {row.sender} to {row.receiver}: {COLUMNS.format(*medians)} ({each})", flush=True)


if __name__ == "__main__":
    main()
