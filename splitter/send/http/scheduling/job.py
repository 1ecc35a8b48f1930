"""A request that some link must carry, and the attempts at it."""

import math
import time
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

import anyio
from anyio.abc import TaskGroup

from splitter.common.log import log
from splitter.web.link import HttpLink
from splitter.web.message import Body, BodyTransfer, LinkLost, TryAgain

T = TypeVar("T")

SHORTEST_PATIENCE = 5.0


class Held(Exception):
    """The server does not read a repeated request, probably because it waits for the copy on a dead link."""


class Attempt:
    def __init__(self, job: "Job[Any]", link: HttpLink) -> None:
        self.job = job
        self.link = link
        self.transfer = BodyTransfer(job.body)
        self.scope = anyio.CancelScope()

    def idle(self, now: float) -> float:
        """Seconds since any of its body was last confirmed."""
        return now - self.transfer.writer.progress_at if self.transfer.writer else 0.0

    @property
    def refused(self) -> bool:
        return self.transfer.writer is not None and self.transfer.writer.refused

    def drop(self) -> None:
        self.scope.cancel()
        if self in self.job.attempts:
            self.job.attempts.remove(self)


class Job(Generic[T]):
    def __init__(
        self,
        send: Callable[[HttpLink, BodyTransfer], Awaitable[T]],
        body: Body,
        *,
        raceable: bool = False,
        patience: float = math.inf,
    ) -> None:
        """The job ends with Held if the server leaves a repeat of it unread for `patience` seconds."""
        self.body = body
        self.raceable = raceable
        self.patience = patience
        self.attempts: list[Attempt] = []
        self.starts = 0
        self.failed_on: HttpLink | None = None
        self.queued_at = 0.0
        self._send = send
        self._tasks: TaskGroup | None = None
        self._outcome: tuple[T] | Exception | None = None

    @property
    def open(self) -> bool:
        return self._tasks is not None and self._outcome is None

    async def outcome(self) -> T:
        """Hosts the attempts, so that none outlives its caller, until one of them settles the job."""
        self._outcome, self.queued_at = None, time.monotonic()
        try:
            async with anyio.create_task_group() as self._tasks:
                try:
                    await anyio.sleep_forever()
                finally:
                    self._tasks = None
        finally:
            self.attempts.clear()
        if isinstance(self._outcome, Exception):
            raise self._outcome
        assert self._outcome is not None
        return self._outcome[0]

    def start(self, link: HttpLink, on_end: Callable[[], None]) -> None:
        assert self._tasks is not None
        self.starts += 1
        self.attempts.append(attempt := Attempt(self, link))
        self._tasks.start_soon(self._attempt, attempt, on_end)

    def settle(self, outcome: tuple[T] | Exception) -> None:
        if self._tasks is not None and self._outcome is None:
            self._outcome = outcome
            self._tasks.cancel_scope.cancel()

    async def _attempt(self, attempt: Attempt, on_end: Callable[[], None]) -> None:
        try:
            with attempt.scope:
                self.settle((await self._send(attempt.link, attempt.transfer),))
        except LinkLost:
            log.debug("a request lost its link", link=attempt.link.name)
        except TryAgain as error:
            self.failed_on = attempt.link
            if self.attempts == [attempt]:
                self.settle(error)
        except Exception as error:
            self.settle(error)
        finally:
            attempt.drop()
            on_end()
