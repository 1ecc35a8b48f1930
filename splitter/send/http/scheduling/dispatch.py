"""Hands requests to links as they become ready, races or moves stragglers, and retries what may pass."""

import time
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import anyio
from yarl import URL

from splitter.engine.channel import State
from splitter.send.http.body import NoBody
from splitter.send.http.scheduling.job import Job
from splitter.send.http.scheduling.scheduler import ASSUMED_SPEED, Scheduler
from splitter.web import retries
from splitter.web.link import HttpLink
from splitter.web.message import TryAgain

T = TypeVar("T")

TICK_SECONDS = 0.02
QUIET_TICK_SECONDS = 0.5


class Dispatcher:
    def __init__(self) -> None:
        self.unseen = 0
        """Bytes of files in progress that are not jobs yet."""
        self._jobs: dict[Job[Any], None] = {}
        self._links: dict[HttpLink, tuple[float, float]] = {}
        """When each connected link last had a quota, and that quota."""
        self._busy_until: dict[URL, float] = {}
        self._woken = anyio.Event()

    def attach(self, link: HttpLink) -> None:
        self._links.setdefault(link, (time.monotonic(), ASSUMED_SPEED))
        if self._jobs:
            self._wake()

    def detach(self, link: HttpLink) -> None:
        self._links.pop(link, None)

    def _wake(self) -> None:
        self._woken.set()

    async def carry(self, job: Job[T]) -> T:
        """Run the job, with retries. Only the server's failures use up tries; an outage is waited out."""
        tries = 0
        while True:
            self._jobs[job] = None
            self._wake()
            try:
                return await job.outcome()
            except TryAgain as error:
                tries += 1
                delay = self._back_off(job, error, tries)
            finally:
                del self._jobs[job]
            await anyio.sleep(delay)

    @contextmanager
    def expecting(self, size: int) -> Iterator[Callable[[int], None]]:
        """Announce `size` bytes that will be jobs soon. The yielded function counts them off."""

        def arrived(count: int) -> None:
            nonlocal size
            self.unseen -= min(count, size)
            size -= min(count, size)

        self.unseen += size
        try:
            yield arrived
        finally:
            arrived(size)

    async def errand(self, call: Callable[[HttpLink], Awaitable[T]]) -> T:
        """A call without payload, over whichever link is fastest."""
        return await self.carry(Job(lambda link, _: call(link), NoBody()))

    def _back_off(self, job: Job[T], error: TryAgain, tries: int) -> float:
        delay = retries.back_off(error, tries)
        if error.busy and job.failed_on is not None:
            url = job.failed_on.spec.url
            pause = max(error.after, retries.FIRST_BACKOFF)
            self._busy_until[url] = max(self._busy_until.get(url, 0.0), time.monotonic() + pause)
        return delay

    async def run(self) -> None:
        while True:
            self._woken = anyio.Event()
            self._assign(time.monotonic())
            running = any(job.attempts or not job.open for job in self._jobs)
            with anyio.move_on_after(TICK_SECONDS if running else QUIET_TICK_SECONDS if self._jobs else None):
                await self._woken.wait()

    def _assign(self, now: float) -> None:
        usable = []
        for link in self._links:
            if link.state is State.UP and link.lane.quota > 0:
                self._links[link] = now, link.lane.quota
                if now >= self._busy_until.get(link.spec.url, 0.0):
                    usable.append(link)
        scheduler = Scheduler([job for job in self._jobs if job.open], self._links, now)
        for job in scheduler.jobs:
            if job.attempts:
                scheduler.referee(job)
        for link in sorted(usable, key=scheduler.speed, reverse=True):
            while chosen := scheduler.next_for(link, usable, self.unseen):
                scheduler.start(chosen, link, self._wake)
