"""Keeps every core from going to sleep, as the kernel's `idle=poll` would.

A virtual core that sleeps is given to other guests, and comes back milliseconds after its timer. An emulated
link sleeps between packets, so it would stall each time. These loops give way to any other work at once.

Some hypervisors take more from cores that never sleep. SLEEPING_CORES=1 is for those.
"""

import contextlib
import os
import subprocess
import sys
from pathlib import Path


@contextlib.contextmanager
def awake_cores():
    loops = [
        subprocess.Popen(
            [sys.executable, "-IS", __file__, str(core), str(os.getpid())], start_new_session=True
        )
        for core in os.sched_getaffinity(0)
        if not os.environ.get("SLEEPING_CORES")
    ]
    try:
        yield
    finally:
        for loop in loops:
            loop.kill()
            loop.wait()


def spin(core, parent):
    os.sched_setaffinity(0, {core})
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    with contextlib.suppress(OSError):
        # The scheduler shares a core among sessions first, whatever their processes' priorities.
        Path("/proc/self/autogroup").write_text("19")
    while os.getppid() == parent:
        os.sched_yield()


if __name__ == "__main__":
    spin(*map(int, sys.argv[1:]))
