"""Watching one sender from outside: the middle box's counters, the far folder, ping and /proc."""

import contextlib
import os
import select
import signal
import threading
import time

from tests.bench.links.series import STEP, Series
from tests.lab.link import payload

MORE_THAN_HANDSHAKES = 20_000


class RunFailed(Exception):
    pass


def cpu_seconds(pid):
    with open(f"/proc/{pid}/stat") as stat:
        fields = stat.read().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def peak_megabytes(pid):
    # Not getrusage: its peak starts at that of the process that forked.
    with open(f"/proc/{pid}/status") as status:
        return next((int(line.split()[1]) * 1024 / 1e6 for line in status if line.startswith("VmHWM")), 0.0)


def stored_bytes(directory):
    """The bytes written so far into the folder's sparse files, under whatever temporary name."""
    total = 0
    for parent, _, names in os.walk(directory):
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                total += os.stat(os.path.join(parent, name)).st_blocks * 512
    return total


class Transfer:
    """Times are seconds since the sender's process was started. Rates are bytes of TCP payload."""

    def __init__(self, lab, start, log, inbox=None, idle=0.0):
        """`idle` is for how long the links were pinged before."""
        self._lab, self._log, self._inbox, self._idle = lab, log, inbox, idle
        self._carried_before = lab.carried_bytes()
        self._ended = threading.Event()
        self.links = [Series() for _ in lab.links]
        self.total = Series()
        self.stored = Series()
        self.pings = []
        self.receiver = None
        self.memory = 0.0
        self.started = time.time()
        self._origin = time.monotonic()
        self.process = start()
        threading.Thread(target=self._watch).start()

    def now(self):
        return time.monotonic() - self._origin

    def run_until(self, seconds):
        if self._ended.wait(max(seconds - self.now(), 0)):
            raise RunFailed(f"the sender ended early, after {self.seconds:.1f} s: {self._last_words()}")

    def ends_within(self, timeout):
        ended = self._ended.wait(timeout)
        if ended and self.process.wait():
            raise RunFailed(f"exit status {self.process.returncode}: {self._last_words()}")
        return ended

    def finish(self, timeout):
        if not self.ends_within(timeout):
            raise RunFailed(f"not done after {timeout:.0f} s: {self._last_words()}")

    def stop(self):
        if not self._ended.is_set():
            os.kill(self.process.pid, signal.SIGKILL)  # Popen.kill may reap it before its CPU time is read
        self._ended.wait()
        self.process.wait()

    @property
    def first_data(self):
        samples = zip(self.total.times, self.total.totals, strict=True)
        return next((moment for moment, total in samples if total > MORE_THAN_HANDSHAKES), 0.0)

    def offered(self):
        """The payload that the links could have carried during the sender's life."""
        return self._lab.offered_payload(self._origin, self._origin + self.seconds)

    def added_pings(self, percent=95, span=None):
        """For each link; above its idle p95, if that was measured."""
        since, until = span or (self.first_data, self.seconds)

        def added(pings):
            busy = pings.percentile(percent, self.started + since, self.started + until)
            idle = pings.percentile(95, until=self.started) if self._idle else 0.0
            return None if busy is None or idle is None else busy - idle

        return [added(pings) for pings in self.pings]

    def _last_words(self):
        return " | ".join(self._log.read_text(errors="replace").strip().splitlines()[-3:])

    def _watch(self):
        process = os.pidfd_open(self.process.pid)
        try:
            self._sample()
            while not select.select([process], [], [], STEP)[0]:
                self._sample()
            self.seconds = self.now()
            self.cpu = cpu_seconds(self.process.pid) / self.seconds
            self._sample()
        finally:
            os.close(process)
            self._ended.set()

    def _sample(self):
        counters = zip(self._lab.carried_bytes(), self._carried_before, strict=True)
        now = self.now()
        carried = [payload(total - before) for total, before in counters]
        for series, total in zip(self.links, carried, strict=True):
            series.add(now, total)
        self.total.add(now, sum(carried))
        if self._inbox:
            self.stored.add(now, stored_bytes(self._inbox))
        self.memory = max(self.memory, peak_megabytes(self.process.pid))
