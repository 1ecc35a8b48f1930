"""A tunnel and a receiver in this process, joined by wires that a test can cut."""

import os
import random
import socket
import struct
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from types import SimpleNamespace

import anyio
from anyio.abc import SocketAttribute
from yarl import URL

from splitter.engine.policy import Policy
from splitter.links.spec import LinkSpec
from splitter.receive.receiver import ReceiverSettings, open_receiver
from splitter.send.sender import Sender
from splitter.tunnel.grants import Grants
from splitter.tunnel.settings import TunnelSettings
from splitter.tunnel.targets import Forward, Port
from splitter.tunnel.tunnel import open_tunnel

HOST = "127.0.0.1"
BROKEN = (anyio.BrokenResourceError, anyio.ClosedResourceError, OSError)


@asynccontextmanager
async def serving(handler):
    """Yields the address."""

    async def serve(peer):
        with suppress(*BROKEN):
            async with peer:
                await handler(peer)

    async with (
        await anyio.create_tcp_listener(local_host=HOST) as listener,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(listener.serve, serve)
        yield HOST, listener.extra(SocketAttribute.local_port)
        tasks.cancel_scope.cancel()


async def echo(peer):
    async for data in peer:
        await peer.send(data)


class Wire:
    """A TCP relay that counts, and can hold everything back or drop its connections."""

    def __init__(self, port):
        self.port = port
        self.up = self.down = 0
        self.frozen = self.severed = False
        self._scopes = []

    def cut(self):
        for scope in self._scopes:
            scope.cancel()

    async def relay(self, near):
        if self.severed:
            return
        async with await anyio.connect_tcp(HOST, self.port) as far, anyio.create_task_group() as tasks:
            self._scopes.append(tasks.cancel_scope)
            tasks.start_soon(self._copy, near, far, "up", tasks.cancel_scope)
            tasks.start_soon(self._copy, far, near, "down", tasks.cancel_scope)

    async def _copy(self, source, sink, direction, scope):
        with suppress(*BROKEN):
            async for data in source:
                await until(lambda: not self.frozen)
                setattr(self, direction, getattr(self, direction) + len(data))
                await sink.send(data)
        scope.cancel()


def receiver_for(*targets):
    return open_receiver(
        ReceiverSettings([URL(f"tcp://{HOST}:0")], None, grants=Grants([Port(*each) for each in targets]))
    )


@asynccontextmanager
async def tunnel_to(handler, links=({}, {}), forward=None, target=None):
    """Each link is a dict of LinkSpec's fields. `forward` maps the server's address to the targets."""
    async with AsyncExitStack() as stack:
        enter = stack.enter_async_context
        stack.enter_context(anyio.fail_after(60))
        server = await enter(serving(handler))
        receiver = await enter(receiver_for(*(forward(server) if forward else [server])))
        wires = [Wire(receiver.addresses[0].port) for _ in links]
        specs = [
            LinkSpec(f"link{index}", URL(f"tcp://{HOST}:{(await enter(serving(wire.relay)))[1]}"), **fields)
            for index, (wire, fields) in enumerate(zip(wires, links, strict=True))
        ]
        sender = await enter(Sender.open(specs, Policy()))
        settings = TunnelSettings([Forward(Port(HOST, 0), target(server) if target else None)])
        tunnel = await enter(open_tunnel(settings, sender.session))
        await until(lambda: len(sender.session.subflows) == len(links))
        yield SimpleNamespace(
            connect=lambda: anyio.connect_tcp(*tunnel.listening[0][:2]),
            near=tunnel.stats,
            far=receiver.tunnel_stats,
            server=server,
            sender=sender,
            wires=wires,
        )


@asynccontextmanager
async def granting(grants):
    async with open_receiver(ReceiverSettings([URL(f"tcp://{HOST}:0")], None, grants=grants)) as receiver:
        yield receiver


@asynccontextmanager
async def tunnel_through(url, links=2, **settings):
    specs = [LinkSpec(f"link{index}", url) for index in range(links)]
    async with (
        Sender.open(specs, Policy()) as sender,
        open_tunnel(TunnelSettings(**settings), sender.session) as tunnel,
    ):
        await until(
            lambda: len(sender.session.subflows) == links and all(each.lane.quota for each in sender.links)
        )
        tunnel.sender = sender
        yield tunnel


@asynccontextmanager
async def bond(grants, **settings):
    """A tunnel with these settings to a receiver with these grants. `ports` are those that it listens on."""
    with anyio.fail_after(60):
        async with granting(grants) as receiver, tunnel_through(receiver.addresses[0], **settings) as tunnel:
            ports = [each[:2] for each in tunnel.listening]
            yield SimpleNamespace(
                ports=ports, near=tunnel.stats, far=receiver.tunnel_stats, sender=tunnel.sender
            )


@asynccontextmanager
async def udp_socket(host=HOST):
    """It has its own `address`. asyncio's transport would not send an empty datagram."""

    async def send(data, to):
        opened.sendto(data, to)

    async def receive():
        await anyio.wait_readable(opened)
        return opened.recvfrom(1 << 16)

    with socket.socket(type=socket.SOCK_DGRAM) as opened:
        opened.setblocking(False)
        opened.bind((host, 0))
        yield SimpleNamespace(address=opened.getsockname(), send=send, receive=receive)


@asynccontextmanager
async def udp_echo(host=HOST):
    """Its `sources` are where the packets came from."""

    async def serve():
        while True:
            data, source = await server.receive()
            server.sources.append(source)
            await server.send(data, source)

    async with udp_socket(host) as server, anyio.create_task_group() as tasks:
        server.sources = []
        tasks.start_soon(serve)
        yield server
        tasks.cancel_scope.cancel()


async def bounce(client, data, to):
    """The answer. A busy host may drop a datagram, so it is sent until one comes."""
    while True:
        await client.send(data, to)
        with anyio.move_on_after(0.5):
            return (await client.receive())[0]


def unused_port():
    """For TCP and UDP, and below those that the kernel hands to other tests."""
    for port in random.sample(range(10_000, 30_000), 100):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp, suppress(OSError):
            tcp.bind((HOST, port))
            udp.bind((HOST, port))
            return port
    raise AssertionError("no port is free")


async def until(condition):
    while not condition():
        await anyio.sleep(0.01)


async def read_all(peer):
    return b"".join([data async for data in peer])


async def send_all(peer, data):
    await peer.send(data)
    await peer.send_eof()


async def echoes(peer, size):
    """Send random bytes and close; check that just those come back."""
    data = os.urandom(size)
    async with peer, anyio.create_task_group() as tasks:
        tasks.start_soon(send_all, peer, data)
        intact = await read_all(peer) == data
    assert intact


async def reset(peer):
    raw = peer.extra(SocketAttribute.raw_socket)
    raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    await anyio.aclose_forcefully(peer)


async def is_reset(connecting):
    """Whether a new connection is reset, which may happen before `connect` returns."""
    try:
        async with await connecting as peer:
            await read_all(peer)
    except BROKEN:
        return True
    return False
