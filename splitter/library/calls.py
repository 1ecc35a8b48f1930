"""Calls of the user's program, which run in the agent's tasks and not in the caller's.

A caller may be cancelled by `Task.cancel`, which passes through the shields that the carriers' clean-up
relies on. Here that becomes the cancellation of one scope. And when the links fail, callers get an error to
catch, where a shared task group would cancel them.
"""

import asyncio
import copy
import math
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import anyio
from anyio.abc import TaskGroup

from splitter.common.errors import SplitterError, UsageError, describe, first_failure

T = TypeVar("T")


class Call(Generic[T]):
    def __init__(self, calls: "Calls") -> None:
        self.scope = anyio.CancelScope()
        self.ended = anyio.Event()
        self._calls = calls
        self._results: list[T] = []
        self._error: BaseException | None = None
        self._attending = anyio.CancelScope()

    async def run(self, work: Callable[[], Awaitable[T]]) -> None:
        try:
            with self.scope:
                self._results.append(await work())
        except Exception as raised:
            error = first_failure(raised)
            self._error = SplitterError(describe(error)) if isinstance(error, OSError) else error
        finally:
            if not self._results:
                self._calls.last_cut_at = anyio.current_time()
            self.ended.set()
            self._attending.cancel()

    async def result(self) -> T:
        try:
            await self.ended.wait()
        except BaseException:
            await self.stop()
            raise
        if self._error is not None:
            raise self._error
        if not self._results:
            await self._calls.over.wait()
            raise self._calls.refusal()
        return self._results[0]

    async def attend(self, meanwhile: Callable[[], Awaitable[object]]) -> None:
        """Run `meanwhile` until it or the call ends. If it raises or is cancelled, the call is stopped."""
        if self.ended.is_set():
            return
        try:
            with anyio.CancelScope() as self._attending:
                await meanwhile()
        except BaseException:
            await self.stop()
            raise

    async def stop(self) -> None:
        self.scope.cancel()
        await wait_out(self.ended)


class Calls:
    def __init__(self) -> None:
        self.tasks: TaskGroup | None = None
        """Set while calls are taken."""
        self.over = anyio.Event()
        """Set once the agent has stopped, and `failure` is known."""
        self.failure: BaseException | None = None
        self.last_cut_at = -math.inf

    async def start(self, work: Callable[[], Awaitable[T]]) -> Call[T]:
        await anyio.lowlevel.checkpoint_if_cancelled()
        if self.tasks is None:
            await self.over.wait()
            raise self.refusal()
        call = Call[T](self)
        self.tasks.start_soon(call.run, work)
        return call

    async def run(self, work: Callable[[], Awaitable[T]]) -> T:
        return await (await self.start(work)).result()

    def refusal(self) -> BaseException:
        """A new error for each caller, since one that is raised again keeps its earlier tracebacks."""
        if self.failure is None:
            return UsageError("the agent is closed: finish its calls inside the `async with` block")
        return copy.copy(self.failure) if isinstance(self.failure, SplitterError) else self.failure


async def wait_out(event: anyio.Event) -> None:
    """No cancellation of either kind cuts this short. One that comes meanwhile is passed on afterwards."""
    cancellation: asyncio.CancelledError | None = None
    with anyio.CancelScope(shield=True):
        while not event.is_set():
            try:
                await event.wait()
            except asyncio.CancelledError as error:
                cancellation = error
    if cancellation is not None:
        raise cancellation
