"""The sender's end of a tunnel, for whatever opens streams and flows to targets of its own choice."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial

from anyio.abc import TaskGroup

from splitter.common.release import too_old
from splitter.session.session import Session
from splitter.tunnel.circuit import Unreachable
from splitter.tunnel.end import End
from splitter.tunnel.exit import Exit
from splitter.tunnel.settings import TunnelSettings
from splitter.tunnel.stats import TunnelStats
from splitter.tunnel.stream import Stream
from splitter.tunnel.targets import Target
from splitter.tunnel.udp_flow import UdpFlow
from splitter.wire.extensions import Extension
from splitter.wire.frames import Associate, Connect, Refused


class NearEnd(End):
    def __init__(self, settings: TunnelSettings, session: Session, tasks: TaskGroup) -> None:
        self.stats = TunnelStats()
        super().__init__(session, tasks, self.stats)
        self.settings = settings
        """It may be replaced by one with the same ports, which then applies to new connections."""
        self.direct = Exit.direct()

    @property
    def receiver_is_current(self) -> bool:
        """Whether it takes datagrams, publishes ports and may be an exit. Known once a link has connected."""
        return Extension.FORWARDS in self.session.far_extensions

    def connect(self, target: Target) -> AbstractAsyncContextManager[Stream]:
        """A stream whose target has answered. Raises Unreachable, which the caller is to pass on."""
        return self.open_stream(partial(connect_request, target), quiet=True)

    @asynccontextmanager
    async def associate(self, target: Target | None = None) -> AsyncIterator[UdpFlow]:
        """Without a target, each datagram has an address. Raises Unreachable. The block ends if it breaks."""
        options, (host, port) = self.settings.options(), target or ("", 0)
        flow, began = self.table.open_flow(options), False
        with self.table.running(flow):
            with flow.waiting:
                await self.until_connected()
                if not self.receiver_is_current:
                    raise Unreachable(too_old("UDP", self.session.far_release))
                self.table.ask(flow, Associate(flow.number, port, options, host.encode()))
                await flow.accepted.wait()
                began = True
                yield flow
            if not began:
                raise Unreachable(flow.failure or "", flow.refused or Refused.NO_NETWORK)


def connect_request(target: Target, number: int) -> Connect:
    return Connect(number, target[1], target[0].encode())
