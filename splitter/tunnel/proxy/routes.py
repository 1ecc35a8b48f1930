"""The way to a proxy's target: through the tunnel, or directly if the bypass list says so."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from typing import Protocol

import anyio

from splitter.common.errors import describe
from splitter.tunnel.exit import Outlet
from splitter.tunnel.near_end import NearEnd
from splitter.tunnel.proxy.client import receive, send_all
from splitter.tunnel.stream import close_in_order, prepare
from splitter.tunnel.targets import Target
from splitter.tunnel.udp_flow import split_address, with_address


class Upstream(Protocol):
    failure: str | None

    async def carry(self, local: socket.socket, read_ahead: bytes = b"") -> None: ...


class Direct:
    """As a Stream, without the tunnel."""

    def __init__(self, target: socket.socket) -> None:
        self.failure: str | None = None
        self._target = target
        prepare(target)

    async def carry(self, local: socket.socket, read_ahead: bytes = b"") -> None:
        async def copy(source: socket.socket, sink: socket.socket, first: bytes) -> None:
            try:
                await send_all(sink, first)
                while data := await receive(source):
                    await send_all(sink, data)
                sink.shutdown(socket.SHUT_WR)
            except OSError as error:
                self.failure = describe(error)
                tasks.cancel_scope.cancel()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(copy, local, self._target, read_ahead)
            tasks.start_soon(copy, self._target, local, b"")
        if self.failure is None:
            close_in_order(local)
            close_in_order(self._target)


@asynccontextmanager
async def reach(near: NearEnd, target: Target) -> AsyncIterator[Upstream]:
    """Once the target has answered. Raises Unreachable."""
    if near.settings.bypass.covers(target[0]):
        with await near.direct.connect(target) as opened:
            yield Direct(opened)
    else:
        async with near.connect(target) as stream:
            yield stream


@asynccontextmanager
async def reach_by_udp(
    near: NearEnd, on_datagram: Callable[[Target, bytes], None]
) -> AsyncIterator[Callable[[Target, bytes], None]]:
    """Yields what sends a datagram. Raises Unreachable. The block ends if the association breaks."""

    def send(target: Target, payload: bytes) -> None:
        if near.settings.bypass.covers(target[0]):
            outlet.send(target, payload)
        else:
            flow.send(with_address(target, payload))

    def read(addressed: bytes) -> None:
        if parts := split_address(addressed):
            on_datagram(*parts)

    async with near.associate() as flow, anyio.create_task_group() as tasks:
        with closing(Outlet(near.direct, tasks, on_datagram, lambda: None, near.table.count_drop)) as outlet:
            flow.deliver_to(read)
            yield send
        tasks.cancel_scope.cancel()
