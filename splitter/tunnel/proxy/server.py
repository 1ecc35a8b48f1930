"""Tells the three protocols apart by their first byte, and serves SOCKS."""

import socket
from contextlib import closing, suppress

import anyio

from splitter.common.errors import SplitterError
from splitter.net import udp
from splitter.net.listeners import Lobby
from splitter.tunnel.circuit import Unreachable
from splitter.tunnel.grants import plain_ip
from splitter.tunnel.near_end import NearEnd
from splitter.tunnel.proxy import socks
from splitter.tunnel.proxy.client import Client, receive
from splitter.tunnel.proxy.http import serve_http
from splitter.tunnel.proxy.routes import reach, reach_by_udp
from splitter.tunnel.proxy.socks import Reply
from splitter.tunnel.stream import close_in_order
from splitter.tunnel.targets import Target

GREETING_SECONDS = 30.0
MOST_GREETING = 1024
MOST_CLIENTS = 4096


class Proxy:
    def __init__(self, near: NearEnd) -> None:
        self._near = near
        self._lobby = Lobby(MOST_GREETING)
        self._clients = 0

    async def serve(self, connection: socket.socket) -> None:
        if self._clients >= MOST_CLIENTS:
            self._near.table.refuse(
                None, Unreachable(f"the proxy is at its limit of {MOST_CLIENTS} connections")
            )
            return

        def admit() -> None:
            self._lobby.leave(scope)
            scope.deadline = float("inf")

        client = Client(connection, self._near.settings.proxy_login, admit)
        with anyio.move_on_after(GREETING_SECONDS) as scope, suppress(OSError):
            self._lobby.enter(scope)
            self._clients += 1
            try:
                await client.read_more()
                serve = {5: _serve_socks5, 4: _serve_socks4}.get(client.unread[0], serve_http)
                await serve(self._near, client)
            finally:
                self._lobby.leave(scope)
                self._clients -= 1


async def _serve_socks4(near: NearEnd, client: Client) -> None:
    try:
        target = await client.read(socks.parse_request_4)
        # It has no password.
        if not client.needs_login:
            return await _connect(near, client, target, socks.GRANTED_4)
    except (socks.Malformed, Unreachable):
        pass
    return await client.dismiss(socks.REJECTED_4)


async def _serve_socks5(near: NearEnd, client: Client) -> None:
    try:
        if await _logs_in(client):
            command, target = await client.read(socks.parse_request)
            if command == socks.CONNECT:
                await _connect(near, client, target, socks.reply(Reply.SUCCEEDED))
            else:
                await _associate(near, client)
    except socks.Malformed as error:
        await client.dismiss(socks.reply(error.reply))
    except Unreachable as why:
        await client.dismiss(socks.reply(Reply.to(why.cause)))


async def _logs_in(client: Client) -> bool:
    offered = await client.read(socks.parse_methods)
    if socks.NO_LOGIN in offered and not client.needs_login:
        await client.send(bytes([5, socks.NO_LOGIN]))
        return True
    if socks.PASSWORD not in offered:
        await client.dismiss(bytes([5, socks.NO_METHOD]))
        return False
    await client.send(bytes([5, socks.PASSWORD]))
    admitted = await client.logs_in(*await client.read(socks.parse_login))
    await (client.send(b"\1\0") if admitted else client.dismiss(b"\1\1"))
    return admitted


async def _connect(near: NearEnd, client: Client, target: Target, success: bytes) -> None:
    client.admit()
    async with reach(near, target) as upstream:
        await client.send(success)
        await upstream.carry(client.socket, client.unread)


async def _associate(near: NearEnd, client: Client) -> None:
    """The first datagram from the program's address tells its port. It lasts as long as the connection."""
    client.admit()
    theirs, ours = (plain_ip(each[0]) for each in (client.socket.getpeername(), client.socket.getsockname()))
    program: udp.Origin | None = None

    def from_program(packet: bytes, origin: udp.Origin) -> None:
        nonlocal program
        if program is None and plain_ip(origin[0][0]) == theirs:
            program = origin
        if program and origin[0] == program[0] and (parts := socks.parse_datagram(packet)):
            send(*parts)
        else:
            near.table.count_drop()

    def to_program(source: Target, payload: bytes) -> None:
        if program and (packet := socks.datagram(source, payload)):
            port.reply(packet, program)

    try:
        opened = udp.listen(str(ours), 0)
    except SplitterError as error:
        raise Unreachable(str(error)) from None
    with opened:
        async with reach_by_udp(near, to_program) as send:
            with (
                closing(udp.UdpPort(opened, from_program, near.session.backlog.announce)) as port,
                suppress(OSError),
            ):
                await client.send(socks.reply(Reply.SUCCEEDED, opened.getsockname()[:2]))
                while await receive(client.socket):
                    pass
                close_in_order(client.socket)
