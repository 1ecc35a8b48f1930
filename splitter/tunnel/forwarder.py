"""The far end, for one session: it joins streams to their targets, and steers what the targets send back."""

from collections.abc import Sequence

import anyio
from anyio.abc import TaskGroup

from splitter.common.address import format_host_port
from splitter.common.errors import SplitterError, describe
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.net.dial import Dialer
from splitter.session.session import Session
from splitter.tunnel.stream import Stream, StreamStats, prepare
from splitter.tunnel.table import MOST_STREAMS, StreamTable
from splitter.tunnel.targets import Target, choose_target
from splitter.wire.frames import Accept, Connect

MOST_STREAMS_IN_ALL = 4096
CONNECT_SECONDS = 10.0


class Forwarder:
    def __init__(
        self, session: Session, tasks: TaskGroup, targets: Sequence[Target], stats: StreamStats
    ) -> None:
        self.engine = Engine(Policy())
        """It runs only while there are streams."""
        self.streams = StreamTable(session, stats)
        self._session = session
        self._tasks = tasks
        self._targets = targets
        self._stats = stats
        self._dialer = Dialer()
        self._steering = anyio.CancelScope()
        session.handle(Connect, self._on_connect)

    def _on_connect(self, request: Connect) -> None:
        asked = (request.host.decode(errors="replace"), request.port) if request.host else None
        try:
            target = choose_target(self._targets, asked)
            if len(self.streams) >= MOST_STREAMS:
                raise SplitterError(f"the receiver is at its limit of {MOST_STREAMS} connections a tunnel")
            if self._stats.connections >= MOST_STREAMS_IN_ALL:
                raise SplitterError(f"the receiver is at its limit of {MOST_STREAMS_IN_ALL} connections")
        except SplitterError as error:
            self.streams.refuse(request.flow, str(error))
            return
        stream = self.streams.open(request.flow)
        stream.far_end_holds_it = True
        if len(self.streams) == 1:
            self._steering = anyio.CancelScope()
            self._tasks.start_soon(self._steer, self._steering)
        self._tasks.start_soon(self._serve, stream, target)

    async def _steer(self, scope: anyio.CancelScope) -> None:
        with scope:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self.streams.watch)
                await self.engine.run()

    async def _serve(self, stream: Stream, target: Target) -> None:
        with self.streams.running(stream):
            await self._join(stream, target)
        if not len(self.streams):
            self._steering.cancel()

    async def _join(self, stream: Stream, target: Target) -> None:
        local = None
        try:
            with stream.opening:
                local = await self._dialer.connect(*target, CONNECT_SECONDS)
        except OSError as error:
            where = format_host_port(*target)
            stream.abort(f"the receiver cannot connect to {where}: {describe(error)}", refused=True)
        if local is not None:
            with local:
                prepare(local)
                self._session.send_message(Accept(stream.number))
                await stream.carry(local)
