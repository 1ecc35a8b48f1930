"""Seeing to it that anyio's worker threads do not outlive an agent."""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import anyio
from anyio import to_thread

from splitter.library.calls import wait_out

T = TypeVar("T")

JOIN_SECONDS = 1.0


async def in_thread(function: Callable[[], T]) -> T:
    """For the caller's own task, where `Task.cancel` would leave the thread running."""
    task, ended = asyncio.create_task(to_thread.run_sync(function)), anyio.Event()
    task.add_done_callback(lambda _: ended.set())
    try:
        await wait_out(ended)
    except asyncio.CancelledError:
        # Otherwise asyncio would log it.
        task.exception()
        raise
    return task.result()


def end_idle_workers() -> None:
    """They would stay until the program's main task ends. anyio starts new ones for whoever needs them.

    It has no public way to do this. Should its names change, the threads stay and nothing breaks.
    """
    loop = asyncio.get_running_loop()
    threads: list[Any] = threading.enumerate()
    for worker in threads:
        with suppress(AttributeError):
            if worker.name == "AnyIO worker thread" and worker.loop is loop and worker in worker.idle_workers:
                worker.root_task.remove_done_callback(worker.stop)
                worker.stop()
                worker.join(JOIN_SECONDS)
