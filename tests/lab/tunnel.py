"""Running a tunnel in the lab, and the traffic that tests and benchmarks put through it."""

import contextlib
import itertools
import json
import os
import pathlib
import random
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass

from tests.lab.host import wait_until
from tests.lab.link import FAR
from tests.lab.path import Path
from tests.lab.product import TOKEN_ENV
from tests.programs import SPLITTER

THREE_DELAYED = [Path(50, rtt_ms=10), Path(20, rtt_ms=40), Path(5, rtt_ms=120)]
LOOPBACK = "127.0.0.1"
ENTRANCE, TARGET, RECEIVER, PROXY = 2222, 2200, 7447, 1080
HOUSEHOLD = pathlib.Path(__file__).with_name("household.py")
# An odd period, so that a misplaced frame shows.
PATTERN = random.Random(0).randbytes(1_000_003)


@dataclass(frozen=True)
class Tunnel:
    near: subprocess.Popen
    far: subprocess.Popen


@contextlib.contextmanager
def tunnelling(lab, *arguments, grants=(), log=None):
    """Port ENTRANCE on the sender's loopback leads to port TARGET on the far host's."""
    url = f"tcp://{FAR}:{RECEIVER}"
    far = lab.far.popen(
        [SPLITTER, "receive", "-q", "--listen", url, "--forward", f"{LOOPBACK}:{TARGET}", *grants],
        env=TOKEN_ENV,
    )
    command = [
        SPLITTER,
        "tunnel",
        *([] if log else ["-q"]),
        "--listen",
        f"{LOOPBACK}:{ENTRANCE}",
        "--to",
        url,
        *lab.vias(),
        *arguments,
    ]
    lab.far.wait_for_port(RECEIVER, far)
    near = lab.sender.popen(command, env=TOKEN_ENV, stderr=log)

    def connections():
        rows = [line.split() for line in lab.far.proc_net("tcp")]
        return sum(row[1].endswith(f":{RECEIVER:04X}") and row[3] == "01" for row in rows)

    try:
        lab.sender.wait_for_port(ENTRANCE, near)
        wait_until(lambda: connections() >= len(lab.links), "every link to connect")
        yield Tunnel(near, far)
    finally:
        for process in (near, far):
            process.kill()
            process.wait()


def serve_household(lab, host=LOOPBACK):
    lab.far.wait_for_port(TARGET, lab.far.popen([sys.executable, "-I", HOUSEHOLD, "serve", host, TARGET]))


def household(lab, place, seconds, **doing):
    """Starts a `User` of household.py on the sender."""
    wishes = json.dumps({"place": place, "seconds": seconds, **doing})
    return lab.sender.popen([sys.executable, "-I", HOUSEHOLD, "use", wishes], stdout=subprocess.PIPE)


def report_of(user):
    return json.loads(user.communicate(timeout=150)[0])


def churn(lab, connections, flows):
    """Short connections through the proxy, and then one exchange on each of so many new UDP flows."""
    doing = {"churn": [connections, flows], "proxy": (LOOPBACK, PROXY), "target": (LOOPBACK, TARGET)}
    assert report_of(household(lab, (LOOPBACK, ENTRANCE), 600, **doing))["churned"]


def descriptors(process):
    return len(os.listdir(f"/proc/{process.pid}/fd"))


def listener(host, port=TARGET):
    opened = host.socket()
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    opened.bind((LOOPBACK, port))
    opened.listen(1024)
    return opened


class LiveStream:
    """Writes at a constant rate, as an encoder does, and checks and times what comes out."""

    def __init__(self, source, sink, mbit, write_size=7 * 188):
        self.sent = self.received = 0
        self.intact = True
        self.arrivals = []
        """When each read returned, and how late its newest byte was."""
        self._rate = mbit * 1e6 / 8
        self._write_size = write_size
        self._stop = threading.Event()
        self._began = time.monotonic()
        self._threads = [
            threading.Thread(target=self._write, args=(source,), daemon=True),
            threading.Thread(target=self._read, args=(sink,), daemon=True),
        ]
        for thread in self._threads:
            thread.start()

    def finish(self):
        self._stop.set()
        for thread in self._threads:
            thread.join(30)

    def longest_stall(self, since=0.0):
        times = [at for at, _ in self.arrivals]
        return max(later - earlier for earlier, later in itertools.pairwise(times) if later > since)

    def _write(self, source):
        size = self._write_size
        with source:
            while not self._stop.is_set():
                source.sendall(_pattern(self.sent, size))
                self.sent += size
                time.sleep(max(self._began + self.sent / self._rate - time.monotonic(), 0))

    def _read(self, sink):
        with sink:
            while data := sink.recv(len(PATTERN)):
                self.intact &= data == _pattern(self.received, len(data))
                self.received += len(data)
                now = time.monotonic()
                self.arrivals.append(
                    (now, now - self._began - (self.received - self._write_size) / self._rate)
                )


def _pattern(offset, size):
    start = offset % len(PATTERN)
    head = PATTERN[start : start + size]
    return head + PATTERN[: size - len(head)]


def crowd(lab, count, size):
    """One connection floods an echo server and never reads; once it is stuck, the others each echo `size`.

    Return the seconds that each of those took, and the bytes that the stuck one got rid of.
    """
    with listener(lab.far) as server:
        command = [sys.executable, pathlib.Path(__file__).with_name("crowd.py"), server.fileno()]
        result = lab.sender.run([*command, ENTRANCE, count, size], pass_fds=[server.fileno()], timeout=150)
    return json.loads(result.stdout)
