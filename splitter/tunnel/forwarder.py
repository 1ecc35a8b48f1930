"""The far end, for one session: it does what the sender asks, if granted."""

from contextlib import closing
from functools import partial

import anyio
from anyio.abc import TaskGroup

from splitter.tunnel.circuit import Circuit, Unreachable
from splitter.tunnel.end import End
from splitter.tunnel.exit import Exit, Outlet
from splitter.tunnel.publishing import PublishedPorts
from splitter.tunnel.stats import TunnelStats
from splitter.tunnel.stream import Stream
from splitter.tunnel.targets import Port, Target
from splitter.tunnel.udp_flow import UdpFlow, split_address, with_address
from splitter.tunnel.way_back import WaysBack
from splitter.wire.frames import Accept, Associate, Connect, Option, Publish, Refused


class Forwarder:
    def __init__(
        self, ways: WaysBack, tasks: TaskGroup, exit: Exit, ports: PublishedPorts, stats: TunnelStats
    ) -> None:
        self._ways, session = ways, ways.session
        self._end = End(session, tasks, stats, self._on_change)
        self.table = self._end.table
        self._exit, self._ports = exit, ports
        self._watching: anyio.CancelScope | None = None
        session.handle(Connect, self._on_connect)
        session.handle(Associate, self._on_associate)
        session.handle(Publish, self._on_publish)

    def _on_change(self) -> None:
        self._ways.need("circuits", bool(len(self.table)))
        if len(self.table) and self._watching is None:
            self._watching = anyio.CancelScope()
            self._end.tasks.start_soon(self._watch, self._watching)
        elif not len(self.table) and self._watching is not None:
            self._watching.cancel()
            self._watching = None

    async def _watch(self, scope: anyio.CancelScope) -> None:
        with scope:
            await self.table.watch()

    def _on_connect(self, request: Connect) -> None:
        asked = _target(request)

        def make() -> Stream:
            _, by_name = self._exit.grants.choose(asked, udp=False)
            stream = self.table.open_stream(request.flow)
            stream.quiet = not by_name
            return stream

        self._end.answer(
            request.flow, make, partial(self._end.join_stream, partial(self._exit.connect, asked))
        )

    def _on_associate(self, request: Associate) -> None:
        asked, grants = _target(request), self._exit.grants

        def make() -> UdpFlow:
            if asked is not None:
                grants.choose(asked, udp=True)
            elif not (grants.is_exit or any(each.udp for each in grants.forward)):
                raise Unreachable("the receiver forwards no UDP: start it with --exit", Refused.NOT_ALLOWED)
            return self.table.open_flow(Option(request.options), request.flow)

        serve = partial(self._end.join_flow, partial(self._exit.connect_udp, asked)) if asked else self._relay
        self._end.answer(request.flow, make, serve)

    async def _relay(self, flow: UdpFlow) -> None:
        """For a flow whose datagrams have addresses of their own. It lasts until the sender ends it."""

        def send(addressed: bytes) -> None:
            if parts := split_address(addressed):
                outlet.send(*parts)

        def send_back(source: Target, payload: bytes) -> None:
            flow.send(with_address(source, payload))

        with flow.waiting:
            async with anyio.create_task_group() as tasks:
                with closing(
                    Outlet(self._exit, tasks, send_back, flow.flush, self.table.count_drop)
                ) as outlet:
                    self._end.session.send_message(Accept(flow.number))
                    flow.deliver_to(send)
                    await anyio.sleep_forever()

    def _on_publish(self, request: Publish) -> None:
        options = Option(request.options)
        port = Port(request.host.decode(errors="replace"), request.port, Option.UDP in options)

        def make() -> Circuit:
            self._exit.grants.check_publish(port)
            return self.table.open_circuit(request.flow)

        self._end.answer(request.flow, make, partial(self._ports.serve, self._end, port, options))


def _target(request: Connect | Associate) -> Target | None:
    return (request.host.decode(errors="replace"), request.port) if request.host else None
