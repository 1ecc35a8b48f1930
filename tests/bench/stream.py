"""A live stream through stock SRT programs: missed packets, bytes sent, CPU and memory.

python -m tests.bench.stream [--peer-sender FILE --peer-receiver FILE] [--runs 3] [--seconds 20] [ROW...]
"""

import argparse
import os
import statistics
import tempfile
import time
from pathlib import Path

from tests.bench.steal import Steal
from tests.lab import FAR, Lab
from tests.lab.field import FIELD, seeded
from tests.live import rig
from tests.live.packets import PAYLOAD

# Links, Mbit/s, SRT's latency in ms, the sender and the receiver.
ROWS = {
    "lte-26": ("lte", 26, 1000, "ours", "ours"),
    "home-50": ("home", 50, 1000, "ours", "ours"),
    "lte-20-short": ("lte", 20, 400, "ours", "ours"),
    "to-peer": ("lte", 24, 1000, "ours", "peer"),
    "from-peer": ("lte", 20, 1000, "peer", "ours"),
    "lte-20": ("lte", 20, 1000, "ours", "ours"),
}
COLUMNS = (
    "missed {:.3%}, {:.3f} bytes a byte; sender {:.0%} of a core, {:.0f} to {:.0f} MB; "
    "receiver {:.0%} of a core, {:.0f} to {:.0f} MB; steal {:.0%}"
)


def usage(process):
    """CPU seconds, and resident megabytes."""
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    cpu = (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
    return cpu, int(fields[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def start_peer_receiver(lab, program):
    # It binds every address, and its replies must come from the one that was dialled.
    for route in lab.far.run(["ip", "-4", "route"]).stdout.splitlines():
        lab.far.ip(f"route replace {route.partition(' src ')[0]} src {FAR}")
    return lab.far.popen([program, rig.RECEIVER, "127.0.0.1", rig.LISTENER], **rig.QUIET)


def start_peer_sender(lab, program, folder):
    sources = Path(folder, "sources")
    sources.write_text("".join(f"{link.address}\n" for link in lab.links))
    return lab.sender.popen([program, rig.SENDER, FAR, rig.RECEIVER, sources], **rig.QUIET)


def measure(row, seed, given):
    links, mbit, latency, sender, receiver = row
    with Lab(seeded(FIELD[links], seed)) as lab, tempfile.TemporaryDirectory() as folder:
        far = rig.start_receiver(lab) if receiver == "ours" else start_peer_receiver(lab, given.peer_receiver)
        near = (
            rig.start_sender(lab) if sender == "ours" else start_peer_sender(lab, given.peer_sender, folder)
        )
        # The peer takes a few seconds to register its links.
        time.sleep(4 * ("peer" in row))
        with rig.Stream(lab, latency) as stream:
            steal, carried = Steal(), sum(lab.carried_bytes())
            readings = [[usage(near), usage(far)]]
            # Memory is read once the buffers have filled, and again at the end.
            for part in (0.25, 0.75):
                stream.play(part * given.seconds, mbit)
                readings.append([usage(near), usage(far)])
            figures = [stream.missed(range(stream.sent))]
            figures.append((sum(lab.carried_bytes()) - carried) / (stream.sent * PAYLOAD))
        for first, middle, last in zip(*readings, strict=True):
            figures += [(last[0] - first[0]) / given.seconds, middle[1], last[1]]
        return [*figures, steal.share]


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
        baseline = [(*ROWS[name][:3], "peer", "peer")] if has_peer and not given.no_baseline else []
        for row in [ROWS[name], *baseline]:
            if "peer" in row and not has_peer:
                print(f"{name}: needs --peer-sender and --peer-receiver")
                continue
            runs = [measure(row, seed, given) for seed in range(given.runs)]
            medians = map(statistics.median, zip(*runs, strict=True))
            print(f"{name}, {row[3]} to {row[4]}: {COLUMNS.format(*medians)}", flush=True)


if __name__ == "__main__":
    main()
