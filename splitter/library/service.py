"""The task behind an Agent: it starts the far end, runs the links, and takes everything down again."""

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial

import anyio
from anyio import to_thread
from anyio.abc import TaskGroup, TaskStatus

from splitter.common.errors import ConnectError, SplitterError, UsageError, describe, first_failure
from splitter.engine.policy import Policy
from splitter.get.fetcher import Order
from splitter.get.getter import Getter, get_over
from splitter.get.socket.fetcher import SocketFetcher
from splitter.library.arguments import reword
from splitter.library.calls import Calls, wait_out
from splitter.library.far_end import FarEnd
from splitter.library.files import SharedSender
from splitter.library.rounds import Rounds
from splitter.send.socket.carrier import SocketCarrier
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.tunnelling import watch_streams
from splitter.tunnel.grants import EVERYWHERE, Grants
from splitter.tunnel.near_end import NearEnd
from splitter.tunnel.settings import TunnelSettings
from splitter.tunnel.tunnel import FAREWELL_SECONDS


class Service:
    sender: SharedSender
    _tasks: TaskGroup

    def __init__(self, far_end: FarEnd, source: FarEnd, policy: Policy, telemetry: Telemetry) -> None:
        """`source` is `far_end` with only the secrets that a download from a web server may have."""
        self.far_end = far_end
        self.calls = Calls()
        self.rounds = Rounds(telemetry, self.calls)
        self.near_end: NearEnd | None = None
        self._source, self._policy, self._telemetry = source, policy, telemetry
        self._get: Callable[[Order], Awaitable[None]] | None = None
        self._starting_getter = anyio.Lock()
        self._ready, self._closing = anyio.Event(), anyio.Event()
        self._scope = anyio.CancelScope()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """In a task of its own, so that the block's errors and cancellation stay the program's."""
        task = asyncio.create_task(self._run(), name="splitter")
        task.add_done_callback(self._on_end)
        try:
            await self._ready.wait()
            if self.calls.over.is_set():
                raise self.calls.refusal()
            yield
        finally:
            self._closing.set()
            if not self._ready.is_set():
                self._scope.cancel()
            await wait_out(self.calls.over)
        # A call has told of any other failure, or nothing needed the links.
        if self.calls.failure and not isinstance(self.calls.failure, SplitterError):
            raise self.calls.failure

    def _on_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (raised := task.exception()):
            error = first_failure(raised)
            if isinstance(error, UsageError):
                error = UsageError(reword(str(error)))
            elif isinstance(error, SplitterError | OSError):
                error = ConnectError(reword(describe(error)))
            self.calls.failure = error
        self.calls.over.set()
        self._ready.set()
        self.rounds.wake_readers()

    async def _run(self) -> None:
        # As ssh's own -D does, a login reaches whatever the account could.
        starting = self.far_end.started(
            files=True,
            grants=Grants(exit_allow=EVERYWHERE),
            read=[self.far_end.ssh.readable] if self.far_end.ssh else (),
            as_guest=True,
        )
        login = ExitStack()
        try:
            with self._scope:
                self.far_end = await to_thread.run_sync(login.enter_context, starting)
                async with (
                    self.far_end.open(SharedSender, self._policy, self.rounds.on_round) as self.sender,
                    anyio.create_task_group() as self._tasks,
                ):
                    await self._serve()
                    self._tasks.cancel_scope.cancel()
        finally:
            with anyio.CancelScope(shield=True):
                await to_thread.run_sync(login.close)

    async def _serve(self) -> None:
        sender = self.sender
        if isinstance(sender.carrier, SocketCarrier):
            self._get = partial(get_over, sender, SocketFetcher(sender.context, sender.session))
            self.near_end = NearEnd(TunnelSettings(), sender.session, self._tasks)
            self._tasks.start_soon(self.near_end.table.watch)
            watch_streams(self._telemetry, self.near_end.stats)
        if self.far_end.patience is not None:
            await self.rounds.connected.wait()
        async with anyio.create_task_group() as calls:
            self.calls.tasks = calls
            try:
                self._ready.set()
                await self._closing.wait()
            finally:
                self.calls.tasks = None
            calls.cancel_scope.cancel()
        # The links outlive the calls, so that the far end hears of those that were cut short.
        await anyio.sleep_until(self.calls.last_cut_at + FAREWELL_SECONDS)

    async def get(self, order: Order) -> None:
        async with self._starting_getter:
            if self._get is None:
                # It is for all later calls too, so this one's cancellation must not reach it.
                with anyio.CancelScope(shield=True):
                    self._get = await self._tasks.start(self._run_getter)
        assert self._get is not None
        await self._get(order)

    async def _run_getter(self, task_status: TaskStatus[Callable[[Order], Awaitable[None]]]) -> None:
        """Downloads from a web server need links of their own, which wait out an outage as the others do."""
        source = replace(self._source, patience=self.far_end.patience and math.inf)
        async with source.open(Getter, self._policy, self.rounds.on_download_round) as getter:
            task_status.started(getter.get)
            await anyio.sleep_forever()
