"""The near end: it accepts local connections, and asks the receiver to join each to a target."""

import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

import anyio
from anyio.abc import TaskGroup

from splitter.common.address import format_host_port, is_loopback
from splitter.common.descriptors import raise_descriptor_limit
from splitter.common.errors import UsageError, describe
from splitter.common.log import log
from splitter.links.parse import SOCKET_SCHEMES
from splitter.links.spec import LinkSpec
from splitter.net.listeners import accept, bind
from splitter.session.session import Session
from splitter.tunnel.stream import Stream, StreamStats, prepare
from splitter.tunnel.table import MOST_STREAMS, StreamTable
from splitter.tunnel.targets import Target
from splitter.wire.frames import Accept, Connect, Reset

LINK_POLL_SECONDS = 0.05
# Time for the last resets to leave, so that the targets need not wait out an outage.
FAREWELL_SECONDS = 0.2


@dataclass(frozen=True)
class TunnelSettings:
    listen: tuple[str, int]
    target: Target | None = None
    """None asks for the receiver's only target."""


def check_tunnel_links(specs: Sequence[LinkSpec]) -> None:
    for spec in specs:
        if spec.url.scheme not in SOCKET_SCHEMES:
            raise UsageError(
                f"a tunnel needs tcp:// or tls:// links to `splitter receive`, not {spec.url.scheme}://"
            )


def exposure(host: str) -> str | None:
    """A warning, if listening there lets others in."""
    if is_loopback(host):
        return None
    return f"whoever can reach {host} can use the target, without a token; 127.0.0.1 keeps it to this machine"


class Tunnel:
    def __init__(self, settings: TunnelSettings, session: Session, address: tuple[str, int]) -> None:
        self.settings = settings
        """A new target applies to new connections."""
        self.address = address
        self.stats = StreamStats()
        self.streams = StreamTable(session, self.stats)
        self._session = session
        self._unanswered: dict[int, anyio.Event] = {}
        session.handle(Accept, self._on_accept)

    async def accept(self, listener: socket.socket, tasks: TaskGroup) -> None:
        while True:
            local, _ = await accept(listener, lambda error: self.streams.refuse(None, describe(error)))
            prepare(local)
            if len(self.streams) < MOST_STREAMS:
                tasks.start_soon(self._serve, self.streams.open(), local)
            else:
                local.close()
                self.streams.refuse(None, f"the tunnel is at its limit of {MOST_STREAMS} connections")

    async def _serve(self, stream: Stream, local: socket.socket) -> None:
        with local, self.streams.running(stream):
            with stream.opening:
                await self._connect(stream)
            await stream.carry(local)

    async def _connect(self, stream: Stream) -> None:
        # Wait for a link first: a request queued without one would be lost if the receiver has restarted.
        while not self._session.connected:
            await anyio.sleep(LINK_POLL_SECONDS)
        host, port = self.settings.target or ("", 0)
        accepted = self._unanswered[stream.number] = anyio.Event()
        stream.far_end_holds_it = True
        try:
            self._session.send_message(Connect(stream.number, port, host.encode()))
            await accepted.wait()
        finally:
            del self._unanswered[stream.number]

    def _on_accept(self, message: Accept) -> None:
        if accepted := self._unanswered.get(message.flow):
            accepted.set()
        else:
            # Our Reset may have overtaken our Connect.
            self._session.send_message(Reset(message.flow, False, b"the connection was given up"))


@asynccontextmanager
async def open_tunnel(settings: TunnelSettings, session: Session) -> AsyncIterator[Tunnel]:
    """Leave it before the session's links stop, so that the far end hears of the connections that it cuts."""
    raise_descriptor_limit()
    with bind(*settings.listen) as listener:
        tunnel = Tunnel(settings, session, listener.getsockname()[:2])
        if warning := exposure(tunnel.address[0]):
            log.warning("the tunnel is open to the network", risk=warning)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(tunnel.accept, listener, tasks)
            tasks.start_soon(tunnel.streams.watch)
            log.info("tunnel listening", address=format_host_port(*tunnel.address))
            yield tunnel
            cut = len(tunnel.streams)
            tasks.cancel_scope.cancel()
    if cut:
        await anyio.sleep(FAREWELL_SECONDS)
