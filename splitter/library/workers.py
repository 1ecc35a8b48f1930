"""Ending anyio's idle worker threads, which would otherwise stay until the program's main task ends.

anyio has no public way to do it, so its version is bounded, and a test counts the threads. Should the names
change, the threads stay and nothing breaks. anyio starts new ones for whoever needs them.
"""

import asyncio
import threading
from contextlib import suppress
from typing import Any

JOIN_SECONDS = 1.0


def end_idle_workers() -> None:
    loop = asyncio.get_running_loop()
    threads: list[Any] = threading.enumerate()
    for worker in threads:
        with suppress(AttributeError):
            if worker.name == "AnyIO worker thread" and worker.loop is loop and worker in worker.idle_workers:
                worker.root_task.remove_done_callback(worker.stop)
                worker.stop()
                worker.join(JOIN_SECONDS)
