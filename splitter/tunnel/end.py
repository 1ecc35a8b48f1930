"""What both ends of a tunnel do: open circuits for their own listeners, and join the far end's to targets."""

import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from typing import TypeVar

import anyio
from anyio.abc import TaskGroup

from splitter.common.errors import describe
from splitter.net import udp
from splitter.net.listeners import accept
from splitter.session.session import Session
from splitter.tunnel.circuit import Circuit, Unreachable
from splitter.tunnel.stats import TunnelStats
from splitter.tunnel.stream import Stream, prepare
from splitter.tunnel.table import Table
from splitter.tunnel.udp_flow import UdpFlow
from splitter.wire.frames import Accept, Frame, Option, Refused

Request = Callable[[int], Frame]
"""Makes the message that opens a circuit of that number."""
Dial = Callable[[], Awaitable[socket.socket]]
Answered = TypeVar("Answered", bound=Circuit)

LINK_POLL_SECONDS = 0.05
# A new source at a full port takes the place of the idlest, if that has rested this long.
MOST_SOURCES = 1024
EVICT_AFTER_SECONDS = 1.0
# A source whose flow was refused does not get to ask again with every packet.
REFUSAL_STANDS_SECONDS = 1.0


class End:
    def __init__(
        self,
        session: Session,
        tasks: TaskGroup,
        stats: TunnelStats,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self.session, self.tasks = session, tasks
        self.table = Table(session, stats, on_change)

    async def until_connected(self) -> None:
        while not self.session.connected:
            await anyio.sleep(LINK_POLL_SECONDS)

    @asynccontextmanager
    async def open_stream(self, request: Request, *, quiet: bool = False) -> AsyncIterator[Stream]:
        """Once the target has answered. Raises Unreachable if it does not."""
        try:
            stream = self.table.open_stream()
        except Unreachable as why:
            self.table.refuse(None, why)
            raise
        stream.quiet = quiet
        with self.table.running(stream):
            with stream.waiting:
                await self.until_connected()
                self.table.ask(stream, request(stream.number))
                await stream.accepted.wait()
            # A target's last words and its reset may both overtake the Accept.
            if stream.refused or not (stream.accepted.is_set() or stream.incoming.ready):
                raise Unreachable(stream.failure or "", stream.refused or Refused.NO_NETWORK)
            yield stream

    async def accept(
        self, listener: socket.socket, serve: Callable[[socket.socket], Awaitable[None]]
    ) -> None:
        """Until cancelled. The connections live on."""

        async def serve_and_close(local: socket.socket) -> None:
            with local, suppress(Unreachable):
                await serve(local)

        while True:
            local, _ = await accept(
                listener, lambda error: self.table.refuse(None, Unreachable(describe(error)))
            )
            prepare(local)
            self.tasks.start_soon(serve_and_close, local)

    async def carry(self, local: socket.socket, request: Request) -> None:
        async with self.open_stream(request) as stream:
            await stream.carry(local)

    def answer(
        self, number: int, make: Callable[[], Answered], serve: Callable[[Answered], Awaitable[None]]
    ) -> None:
        """Serve a circuit that the far end has opened. Either function may refuse it with Unreachable."""

        async def run(circuit: Answered) -> None:
            with self.table.running(circuit):
                try:
                    await serve(circuit)
                except Unreachable as why:
                    circuit.abort(str(why), why.cause)

        try:
            self.tasks.start_soon(run, make())
        except Unreachable as why:
            self.table.refuse(number, why)

    async def join_stream(self, dial: Dial, stream: Stream) -> None:
        local = None
        with stream.waiting:
            local = await dial()
        if local is not None:
            with local:
                prepare(local)
                self.session.send_message(Accept(stream.number))
                await stream.carry(local)

    async def join_flow(self, dial: Dial, flow: UdpFlow) -> None:
        with flow.waiting:
            port = udp.UdpPort(await dial(), lambda payload, _: flow.send(payload), flow.flush)
            with closing(port):
                self.session.send_message(Accept(flow.number))
                flow.deliver_to(port.send)
                await flow.until_idle()


class UdpEntrance:
    """A listening UDP port. Each source gets a flow of its own, and so its own port at the far end."""

    def __init__(
        self, end: End, opened: socket.socket, request: Request, options: Callable[[], Option | None]
    ) -> None:
        """`options` gives None while the far end cannot take datagrams."""
        self._end, self._request, self._options = end, request, options
        self._flows: dict[udp.Origin, UdpFlow] = {}
        """The source that has been silent for longest comes first."""
        self._port = udp.UdpPort(opened, self._read, end.session.backlog.announce)

    def close(self) -> None:
        self._port.close()
        for flow in self._flows.values():
            flow.abort("its port was closed")

    def _read(self, payload: bytes, origin: udp.Origin) -> None:
        flow = self._flows.pop(origin, None)
        if flow is None or (flow.failure and not flow.refused):
            flow = self._open(origin)
        if flow is None:
            self._end.table.count_drop()
        else:
            self._flows[origin] = flow
            flow.send(payload)

    def _open(self, origin: udp.Origin) -> UdpFlow | None:
        table = self._end.table
        if not self._end.session.connected or (options := self._options()) is None or not self._make_room():
            return None
        try:
            flow = table.open_flow(options)
        except Unreachable as why:
            table.refuse(None, why)
            return None
        table.ask(flow, self._request(flow.number))
        flow.deliver_to(partial(self._port.reply, source=origin))
        self._end.tasks.start_soon(self._run, flow, origin)
        return flow

    def _make_room(self) -> bool:
        if len(self._flows) >= MOST_SOURCES:
            origin, idlest = next(iter(self._flows.items()))
            del self._flows[origin]
            if time.monotonic() - idlest.used_at < EVICT_AFTER_SECONDS:
                # It may only be listening, and must not stand in the way of those behind it.
                self._flows[origin] = idlest
                return False
            idlest.abort("it made way for a new flow")
        return True

    async def _run(self, flow: UdpFlow, origin: udp.Origin) -> None:
        with self._end.table.running(flow), flow.waiting:
            await flow.until_idle()
        if flow.refused:
            await anyio.sleep(REFUSAL_STANDS_SECONDS)
        if self._flows.get(origin) is flow:
            del self._flows[origin]
