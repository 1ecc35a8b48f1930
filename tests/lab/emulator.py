"""Starts relay.py in the middle box, and gives it orders. One process serves all of a lab's links."""

import contextlib
import os
import pathlib
import pickle
import subprocess
import sys
import threading
import time

NICENESS = -15


class Emulator:
    """A direction is named by the device that its frames come from. Origins are on `time.monotonic()`."""

    def __init__(self, host):
        command = [sys.executable, "-BES", pathlib.Path(__file__).with_name("relay.py")]
        # Its own session keeps Ctrl-C away, and gives it its own share of a busy CPU.
        self.process = host.popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        self._lock = threading.Lock()
        with contextlib.suppress(PermissionError):
            os.setpriority(os.PRIO_PROCESS, self.process.pid, NICENESS)

    def add(self, source, sink, way, origin):
        self._order("add", source, sink, vars(way), _on_kernel_stamps(origin))

    def set_way(self, source, way):
        self._order("set_way", source, vars(way))

    def set_origin(self, source, origin):
        self._order("set_origin", source, _on_kernel_stamps(origin))

    def _order(self, *words):
        with self._lock:
            pickle.dump(words, self.process.stdin)
            self.process.stdin.flush()
            if not self.process.stdout.readline():
                raise RuntimeError("the emulator has stopped")


def _on_kernel_stamps(moment):
    return moment - time.monotonic() + time.time()
