"""A tunnel as the user runs it: it listens for programs, and keeps its ports at the receiver open."""

import socket
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, closing
from functools import partial

import anyio
from anyio.abc import TaskGroup

from splitter.common.address import parse_host_port
from splitter.common.errors import SplitterError, describe
from splitter.common.log import log
from splitter.common.release import too_old
from splitter.datagrams.seal import load_cipher
from splitter.net import udp
from splitter.net.listeners import bind
from splitter.net.vpn import marked_entrance
from splitter.session.session import Session
from splitter.tunnel.circuit import Unreachable
from splitter.tunnel.end import UdpEntrance
from splitter.tunnel.grants import plain_ip
from splitter.tunnel.near_end import NearEnd, connect_request
from splitter.tunnel.settings import TunnelSettings
from splitter.tunnel.targets import Forward, Port
from splitter.wire.frames import Associate, Frame, Option, Publish, Refused, Visit

# Time for the last resets to leave, so that the targets need not wait out an outage.
FAREWELL_SECONDS = 0.2
REPUBLISH_SECONDS = 0.2
REFUSED_PUBLISH_SECONDS = 3.0


class Tunnel(NearEnd):
    def __init__(self, settings: TunnelSettings, session: Session, tasks: TaskGroup, *, strict: bool) -> None:
        super().__init__(settings, session, tasks)
        self.listening: list[Port] = []
        """With the real port in place of 0: the local forwards, and then the proxies."""
        self._strict = strict
        self._publications: dict[int, int] = {}
        """For each circuit, its place among the remote forwards."""
        session.handle(Visit, self._on_visit)

    def start(self, ports: ExitStack) -> None:
        """The listeners are closed with `ports`."""
        tasks, settings = self.tasks, self.settings
        if settings.newer_features:
            load_cipher()
        for index, forward in enumerate(settings.local):
            opened = self._listen(forward.listen, ports)
            if forward.listen.udp:
                entrance = UdpEntrance(
                    self, opened, partial(self._request, index), partial(self._options, index)
                )
                ports.enter_context(closing(entrance))
                ports.enter_context(marked_entrance())
            else:
                tasks.start_soon(
                    self.accept, opened, partial(self.carry, request=partial(self._request, index))
                )
        for port in settings.proxies:
            from splitter.tunnel.proxy.server import Proxy

            tasks.start_soon(self.accept, self._listen(port, ports), Proxy(self).serve)
        for index in range(len(settings.remote)):
            tasks.start_soon(self._keep_published, index)
        tasks.start_soon(self._check_receiver)
        tasks.start_soon(self.table.watch)

    def _listen(self, port: Port, ports: ExitStack) -> socket.socket:
        opened = ports.enter_context((udp.listen if port.udp else bind)(port.host, port.port))
        host, number = opened.getsockname()[:2]
        self.listening.append(Port(host, number, port.udp))
        return opened

    def _request(self, index: int, number: int) -> Frame:
        forward = self.settings.local[index]
        if forward.listen.udp and (target := forward.target):
            return Associate(number, target[1], self.settings.options(forward), target[0].encode())
        return connect_request(forward.target or ("", 0), number)

    def _options(self, index: int) -> Option | None:
        return self.settings.options(self.settings.local[index]) if self.receiver_is_current else None

    async def _check_receiver(self) -> None:
        await self.until_connected()
        if not self.receiver_is_current and (features := self.settings.newer_features):
            self._complain(too_old(" and ".join(features), self.session.far_release), fatal=self._strict)

    def _complain(self, reason: str, *, fatal: bool) -> None:
        if fatal:
            raise SplitterError(reason)
        log.warning("a forward does not work", reason=reason)

    async def _keep_published(self, index: int) -> None:
        table, said = self.table, None
        while True:
            await self.until_connected()
            if not self.receiver_is_current:
                await anyio.sleep(REFUSED_PUBLISH_SECONDS)
                continue
            forward, circuit = self.settings.remote[index], table.open_circuit()
            (host, port, _), self._publications[circuit.number] = forward.listen, index
            with table.running(circuit):
                with circuit.waiting:
                    table.ask(
                        circuit, Publish(circuit.number, port, self.settings.options(forward), host.encode())
                    )
                    await circuit.accepted.wait()
                    log.info("the receiver listens for us", address=str(forward.listen))
                    said = ""
                    await anyio.sleep_forever()
                # This loop says it once, where the table would say it at every try.
                refused, circuit.refused = circuit.refused, Refused.NO
            del self._publications[circuit.number]
            if refused and circuit.failure != said:
                fatal = self._strict and said is None and refused is Refused.NOT_ALLOWED
                self._complain(said := circuit.failure or "", fatal=fatal)
            await anyio.sleep(REFUSED_PUBLISH_SECONDS if refused else REPUBLISH_SECONDS)

    def _on_visit(self, visit: Visit) -> None:
        if (index := self._publications.get(visit.publication)) is None:
            self.table.refuse(visit.flow, Unreachable("the sender has given that port up"))
            return
        forward = self.settings.remote[index]
        assert forward.target is not None
        if forward.listen.udp:
            make = partial(self.table.open_flow, self.settings.options(forward), visit.flow)
            self.answer(
                visit.flow, make, partial(self.join_flow, partial(self.direct.connect_udp, forward.target))
            )
        else:
            dial = partial(self._dial, forward, visit.addresses)
            self.answer(
                visit.flow, partial(self.table.open_stream, visit.flow), partial(self.join_stream, dial)
            )

    async def _dial(self, forward: Forward, addresses: bytes) -> socket.socket:
        local = await self.direct.connect(forward.target)
        try:
            if forward.proxy_protocol:
                # A new socket's buffer has room for all of it.
                local.send(proxy_line(addresses))
        except OSError as error:
            local.close()
            raise Unreachable(f"the target hung up: {describe(error)}") from None
        return local


def proxy_line(addresses: bytes) -> bytes:
    """Version 1 of HAProxy's PROXY protocol, from a Visit's addresses."""
    try:
        (visitor, its_port), (dialled, our_port) = map(parse_host_port, addresses.decode("ascii").split())
        source, destination = plain_ip(visitor), plain_ip(dialled)
    except ValueError:
        return b"PROXY UNKNOWN\r\n"
    return f"PROXY TCP{source.version} {source} {destination} {its_port} {our_port}\r\n".encode()


@asynccontextmanager
async def open_tunnel(
    settings: TunnelSettings, session: Session, *, strict: bool = False
) -> AsyncIterator[Tunnel]:
    """Leave it before the session's links stop, so that the far end hears of the connections that it cuts.

    With `strict`, a forward that the receiver refuses from the start raises SplitterError.
    """
    with ExitStack() as ports:
        async with anyio.create_task_group() as tasks:
            tunnel = Tunnel(settings, session, tasks, strict=strict)
            tunnel.start(ports)
            for risk in settings.exposures():
                log.warning("the tunnel is open to the network", risk=risk)
            for port in tunnel.listening:
                log.info("tunnel listening", address=str(port))
            yield tunnel
            cut = len(tunnel.table)
            tasks.cancel_scope.cancel()
    if cut:
        await anyio.sleep(FAREWELL_SECONDS)
