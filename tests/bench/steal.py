"""CPU time that the hypervisor gave to others. It stalls the emulated links as well as the sender."""

import os
import time
from pathlib import Path

STEAL_COLUMN = 8


def stolen_seconds():
    return int(Path("/proc/stat").read_text().split()[STEAL_COLUMN]) / os.sysconf("SC_CLK_TCK")


class Steal:
    def __init__(self):
        self._began, self._before = time.monotonic(), stolen_seconds()

    @property
    def share(self):
        """Of all the cores' time since this was made."""
        return (stolen_seconds() - self._before) / (time.monotonic() - self._began) / os.cpu_count()
