"""The tunnel's figures, on links of 50, 20 and 5 Mbit/s with round trips of 10, 40 and 120 ms, and on `lte`.

python -m tests.bench.tunnel [MEASURE...] [--cc bbr|cubic] [--seconds N] [-n RUNS]
"""

import argparse
import contextlib
import json
import os
import select
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from tests.bench.awake import awake_cores
from tests.bench.links.baselines import IPPROTO_MPTCP
from tests.bench.links.transfer import cpu_seconds, peak_megabytes
from tests.lab import FAR, Lab, Path, Way
from tests.lab.field import FIELD, seeded
from tests.lab.host import program
from tests.lab.link import payload_rate
from tests.lab.path import mean_mbit
from tests.lab.tunnel import (
    ENTRANCE,
    LOOPBACK,
    TARGET,
    THREE_DELAYED,
    LiveStream,
    crowd,
    listener,
    tunnelling,
)

ECHO_INTERVAL = 0.02
THREE_BOTH_WAYS = [replace(path, down=Way(path.mbit)) for path in THREE_DELAYED]


def p95(values):
    return statistics.quantiles(values, n=20)[-1]


def share(rate, lab, down=False):
    capacity = sum(payload_rate(mean_mbit(link.down if down else link.up)) for link in lab.links)
    return f"{rate * 8e-6:.1f} Mbit/s, {rate / capacity:.1%}"


@contextlib.contextmanager
def iperf(lab, seconds):
    """Yields a dict that holds the client's report on leaving."""
    server = lab.far.popen(
        [program("iperf3"), "-s", "-1", "-B", LOOPBACK, "-p", TARGET], stdout=subprocess.DEVNULL
    )
    lab.far.wait_for_port(TARGET, server)
    command = [program("iperf3"), "-J", "-c", LOOPBACK, "-p", ENTRANCE, "-t", seconds]
    client, report = lab.sender.popen(command, stdout=subprocess.PIPE), {}
    yield report
    report |= json.loads(client.communicate(timeout=seconds + 30)[0])["end"]
    server.wait(30)  # it complains if the tunnel goes before the client's last word


def received_rate(report):
    return report["sum_received"]["bits_per_second"] / 8


def flood_rate(source, sink, seconds):
    """What the reader gets in that time from the first write."""

    def write():
        with contextlib.suppress(OSError):
            while True:
                source.sendall(bytes(1 << 17))

    writer = threading.Thread(target=write)
    writer.start()
    end, size = time.monotonic() + seconds, 0
    while (left := end - time.monotonic()) > 0 and select.select([sink], [], [], left)[0]:
        size += len(sink.recv(1 << 20))
    source.shutdown(socket.SHUT_RDWR)
    writer.join()
    return size / seconds


def mptcp_rate(lab, seconds):
    """Not every iperf3 speaks MPTCP."""
    lab.enable_mptcp()
    with (
        lab.far.socket(protocol=IPPROTO_MPTCP) as server,
        lab.sender.socket(protocol=IPPROTO_MPTCP) as client,
    ):
        server.bind((FAR, TARGET))
        server.listen()
        client.connect((FAR, TARGET))
        with server.accept()[0] as peer:
            # The tunnel's links are connected before its flow starts, so the subflows get time to join.
            client.sendall(b".")
            peer.sendall(peer.recv(1))
            time.sleep(1)
            return flood_rate(client, peer, seconds)


def echo_times(client, peer, seconds):
    def echo():
        while data := peer.recv(100):
            peer.sendall(data)

    thread = threading.Thread(target=echo)
    thread.start()
    times, end = [], time.monotonic() + seconds
    while (began := time.monotonic()) < end:
        client.sendall(bytes(32))
        client.recv(32, socket.MSG_WAITALL)
        times.append(1000 * (time.monotonic() - began))
        time.sleep(ECHO_INTERVAL)
    client.shutdown(socket.SHUT_WR)
    thread.join()
    return times


@contextlib.contextmanager
def joined(lab):
    """Both ends of one connection through the tunnel. The target's port is free again afterwards."""
    with listener(lab.far) as server:
        client = lab.sender.connect(LOOPBACK, ENTRANCE, timeout=None)
        peer = server.accept()[0]
    with client, peer:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield client, peer


def bulk(options):
    with (
        Lab(THREE_DELAYED, congestion=options.cc) as lab,
        tunnelling(lab) as tunnel,
        joined(lab) as ends,
    ):
        before = cpu_seconds(tunnel.near.pid)
        with iperf(lab, options.seconds) as report:
            times = echo_times(*ends, options.seconds)
        cpu = (cpu_seconds(tunnel.near.pid) - before) / options.seconds
        yield "iperf3, one flow", f"{share(received_rate(report), lab)}; the tunnel used {cpu:.0%} of a core"
        yield "echo beside it", f"median {statistics.median(times):.0f} ms, p95 {p95(times):.0f} ms"
    with Lab(THREE_DELAYED, congestion=options.cc) as lab:
        yield "MPTCP", share(mptcp_rate(lab, options.seconds), lab)


def live(options):
    with Lab(THREE_DELAYED, congestion=options.cc) as lab, tunnelling(lab), joined(lab) as ends:
        stream = LiveStream(*ends, mbit=15)
        time.sleep(2)
        carried, late = lab.carried_bytes(), [1000 * late for _, late in stream.arrivals]
        lab.links[0].black_hole()
        time.sleep(4)
        stream.finish()
    yield (
        "15 Mbit/s, all links up",
        f"{carried[0] / sum(carried):.0%} on the quickest, p95 delay {p95(late):.0f} ms",
    )
    lost = stream.sent - stream.received if stream.intact else "corrupt"
    delay = max(late for _, late in stream.arrivals)
    yield (
        "that link black-holed",
        f"{lost} bytes lost, stall {stream.longest_stall():.2f} s, delay {delay:.2f} s",
    )


def many(options):
    size = 256 << 10
    with Lab(THREE_DELAYED, congestion=options.cc) as lab, tunnelling(lab) as tunnel:
        ends = (tunnel.near.pid, tunnel.far.pid)
        idle = [peak_megabytes(pid) for pid in ends]
        seconds, _ = crowd(lab, 200, size)
        peaks = [
            f"{before:.0f} to {peak_megabytes(pid):.0f} MB" for before, pid in zip(idle, ends, strict=True)
        ]
    yield "199 echoes beside a stuck one", f"{share(size * len(seconds) / max(seconds), lab)}"
    yield (
        "done: first, median, last",
        f"{min(seconds):.1f}, {statistics.median(seconds):.1f}, {max(seconds):.1f} s",
    )
    yield "peak memory", f"tunnel {peaks[0]}, receiver {peaks[1]}"


def trickle(options):
    paths = [THREE_DELAYED[0], Path(0.1, rtt_ms=20, queue_ms=2000)]
    with Lab(paths, congestion=options.cc) as lab, tunnelling(lab), joined(lab) as ends:
        stream = LiveStream(*ends, mbit=1000, write_size=1 << 17)
        time.sleep(options.seconds)
        rate = stream.received / options.seconds
        stream.finish()
        yield "50 Mbit/s beside 100 kbit/s", f"{share(rate, lab)}, stall {stream.longest_stall():.2f} s"


def fast(options):
    """At higher rates the lab's own forwarding, packet by packet, fills two cores."""
    paths = [Path(150, rtt_ms=10), Path(100, rtt_ms=120)]
    with Lab(paths, congestion=options.cc) as lab, tunnelling(lab):
        with iperf(lab, options.seconds) as report:
            pass
        yield "150 and 100 Mbit/s, 10 and 120 ms", share(received_rate(report), lab)


def flows(options, paths, ways):
    """One flow in each of `ways`, "out" and "back", at once. Each figure is the median of the runs.

    Not iperf3's --bidir: it tells its two connections apart by their order, which jitter can change.
    """
    runs = []
    for number in range(options.runs):
        with (
            Lab(seeded(paths, number), congestion=options.cc) as lab,
            tunnelling(lab),
            joined(lab) as out,
            joined(lab) as other,
            ThreadPoolExecutor() as pool,
        ):
            ends = {"out": out, "back": other[::-1]}
            runs.append({way: pool.submit(flood_rate, *ends[way], options.seconds) for way in ways})
    for way in ways:
        rate = statistics.median(run[way].result() for run in runs)
        yield f"one flow {way}{', of two at once' * (len(ways) > 1)}", share(rate, lab, down=way == "back")


def back(options):
    return flows(options, THREE_BOTH_WAYS, ("back",))


def lossy_back(options):
    return flows(options, [replace(p, down=replace(p.down, loss=0.005)) for p in THREE_BOTH_WAYS], ("back",))


def both(options):
    return flows(options, THREE_BOTH_WAYS, ("out", "back"))


def lte(options):
    return flows(options, FIELD["lte"], ("out",))


def lte_back(options):
    """The links are turned round, so that the way back meets just what an upload does."""
    return flows(options, [Path(up=path.down, down=path.up) for path in FIELD["lte"]], ("back",))


def lte_both(options):
    return flows(options, [replace(path, down=path.up) for path in FIELD["lte"]], ("out", "back"))


@awake_cores()
def main():
    functions = (bulk, live, many, trickle, fast, back, lossy_back, both, lte, lte_back, lte_both)
    measures = {each.__name__.replace("_", "-"): each for each in functions}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measures", nargs="*", metavar="MEASURE", help=", ".join(measures))
    parser.add_argument("--cc", choices=["bbr", "cubic"], default="bbr")
    parser.add_argument("--seconds", type=int, default=10)
    parser.add_argument("-n", "--runs", type=int, default=3, help="for *back, both and lte* (default 3)")
    options = parser.parse_args()
    if unknown := set(options.measures) - set(measures):
        parser.error(f"no such measure: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as state:
        os.environ["STATE_DIRECTORY"] = state
        for name in options.measures or measures:
            for label, figure in measures[name](options):
                print(f"{name:8} {label:36} {figure}", flush=True)


if __name__ == "__main__":
    main()
