"""A constant stream through stock SRT programs and the two ends, in the lab."""

import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

from tests.lab import FAR, wait_until
from tests.live.packets import PAYLOAD
from tests.programs import SPLITTER, need

ENCODER, PLAYER, RECEIVER, LISTENER, SENDER = 4000, 4001, 5000, 5002, 6000
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def wait_for_udp(host, port):
    def bound():
        lines = host.proc_net("udp")[1:] + host.proc_net("udp6")[1:]
        return any(line.split()[1].endswith(f":{port:04X}") for line in lines)

    wait_until(bound, f"UDP port {port}")


def start_receiver(lab, *more, host="0.0.0.0", program=SPLITTER, listener=LISTENER):
    ports = ["--listen", f"{host}:{RECEIVER}", "--forward", f"127.0.0.1:{listener}"]
    process = lab.far.popen([program, "stream", "receive", "-q", *ports, *more])
    wait_for_udp(lab.far, RECEIVER)
    return process


def start_sender(lab, *more, program=SPLITTER):
    ports = ["--listen", f"127.0.0.1:{SENDER}", "--to", f"srtla://{FAR}:{RECEIVER}"]
    process = lab.sender.popen([program, "stream", "send", "-q", *ports, *lab.vias(), *more])
    wait_for_udp(lab.sender, SENDER)
    return process


@contextmanager
def tap(lab, passes):
    """Yields a port that leads to the listener. Of the packets towards it, only those that `passes` do."""
    listener, stop = ("127.0.0.1", LISTENER), threading.Event()

    def relay():
        caller = None
        while not stop.is_set():
            with suppress(TimeoutError):
                packet, source = port.recvfrom(2048)
                if source == listener:
                    port.sendto(packet, caller)
                elif passes(packet):
                    caller = source
                    port.sendto(packet, listener)

    with lab.far.socket(kind=socket.SOCK_DGRAM) as port, ThreadPoolExecutor(1) as pool:
        port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        port.bind(("127.0.0.1", 0))
        port.settimeout(0.1)
        relaying = pool.submit(relay)
        try:
            yield port.getsockname()[1]
        finally:
            stop.set()
        relaying.result()


class Stream:
    """Numbered packets go in at the encoder's end, and `seen` has those that reached the player."""

    def __init__(self, lab, latency_ms, options=""):
        self.seen, self.sent = set(), 0
        self.longest_pause, self._seen_at = 0.0, None
        self._latency = latency_ms / 1000
        self._encoder = lab.sender.socket(kind=socket.SOCK_DGRAM)
        self._player = lab.far.socket(kind=socket.SOCK_DGRAM)
        self._player.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self._player.bind(("127.0.0.1", PLAYER))
        self._player.settimeout(0.1)
        self._closed, self._connected = threading.Event(), threading.Event()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        transmit = need("srt-live-transmit")
        listener = f"srt://127.0.0.1:{LISTENER}?mode=listener&lossmaxttl=40&latency={latency_ms}{options}"
        lab.far.popen([transmit, listener, f"udp://127.0.0.1:{PLAYER}"], **QUIET)
        wait_for_udp(lab.far, LISTENER)
        caller = f"srt://127.0.0.1:{SENDER}?latency={latency_ms}{options}"
        lab.sender.popen([transmit, f"udp://127.0.0.1:{ENCODER}?rcvbuf=4000000", caller], **QUIET)

    def __enter__(self):
        self._watcher.start()
        try:
            wait_until(self._greet, "the SRT connection", interval=0.1)
        except TimeoutError:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._closed.set()
        self._watcher.join()
        self._encoder.close()
        self._player.close()

    def _greet(self):
        self._encoder.sendto(b"hello", ("127.0.0.1", ENCODER))
        return self._connected.is_set()

    def _watch(self):
        while not self._closed.is_set():
            try:
                packet = self._player.recv(2048)
            except TimeoutError:
                continue
            if len(packet) == PAYLOAD:
                self.seen.add(int.from_bytes(packet[:4]))
                now = time.monotonic()
                self.longest_pause = max(self.longest_pause, now - (self._seen_at or now))
                self._seen_at = now
            else:
                self._connected.set()

    def play(self, seconds, mbit):
        """Returns the numbers of the packets."""
        step, start = PAYLOAD / (mbit * 125_000), time.monotonic()
        numbers = range(self.sent, self.sent + int(seconds / step))
        for count, number in enumerate(numbers):
            if (early := start + count * step - time.monotonic()) > 0:
                time.sleep(max(early, 0.001))
            self._encoder.sendto(number.to_bytes(4).ljust(PAYLOAD), ("127.0.0.1", ENCODER))
        self.sent = numbers.stop
        return numbers

    def missed(self, numbers):
        deadline = time.monotonic() + self._latency + 2
        while not self.seen.issuperset(numbers) and time.monotonic() < deadline:
            time.sleep(0.05)
        return len(set(numbers) - self.seen) / len(numbers)
