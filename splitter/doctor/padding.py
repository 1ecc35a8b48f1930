"""Sending a link's far end a few packets of one size, in a form that it stores nothing of."""

import asyncio
import os
import socket
import struct
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import anyio
from anyio.abc import TaskStatus
from yarl import URL

from splitter.links.parse import SOCKET_SCHEMES
from splitter.links.spec import LinkSpec
from splitter.net.dial import Dialer
from splitter.net.tcp_info import TcpInfo, read_tcp_info
from splitter.net.tls import client_context
from splitter.session.sockets.connection import Connection
from splitter.session.sockets.handshake import introduce
from splitter.wire.frames import FILLER_FLOW

# Random loss seldom takes four packets in a row, and four fit the 8 kB that web servers allow a header.
PACKETS = 4
MOST_BYTES = 40_000
CONNECT_SECONDS = 10.0
POLL_SECONDS = 0.005
TCP_ESTABLISHED = 1


class Padding:
    def __init__(self, spec: LinkSpec, server: URL, address: str) -> None:
        """Every attempt goes to `address`, since the server's other ones may lie on other paths."""
        self._spec = spec
        self._server = server
        self._address = address
        self._tls = client_context(spec.ca_file) if server.scheme in ("tls", "https") else None

    async def send(self, packet_limit: int | None, *, task_status: TaskStatus[None]) -> None:
        """Started once connected; returns once a full packet has arrived, which may be never.

        Raises OSError, Refused or WireError.
        """
        dialer = Dialer(self._spec.via, packet_limit, self._spec.pin)
        with await dialer.connect(self._address, self._server.port or 0, CONNECT_SECONDS) as opened:
            task_status.started()
            # Reset on closing, or the kernel would go on resending what cannot arrive.
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            talk = self._to_receiver if self._server.scheme in SOCKET_SCHEMES else self._to_web_server
            # The transport gets a duplicate, so that TCP_INFO can still be read after the server hangs up.
            async with talk(opened.dup()) as write:
                before = _info(opened)
                size = min(PACKETS * before.mss, MOST_BYTES)
                write(size)
                await _until_one_arrives(opened, before.bytes_acked, size)

    @asynccontextmanager
    async def _to_receiver(self, opened: socket.socket) -> AsyncIterator[Callable[[int], None]]:
        _, connection = await asyncio.get_running_loop().create_connection(
            Connection, sock=opened, ssl=self._tls, server_hostname=self._certified_name
        )
        try:
            await introduce(connection, self._spec, os.urandom(16))
            yield lambda size: connection.send_data(FILLER_FLOW, 0, memoryview(bytes(size)))
        finally:
            connection.close("it was only a check")

    @asynccontextmanager
    async def _to_web_server(self, opened: socket.socket) -> AsyncIterator[Callable[[int], None]]:
        transport, _ = await asyncio.get_running_loop().create_connection(
            asyncio.Protocol, sock=opened, ssl=self._tls, server_hostname=self._certified_name
        )
        # Any answer will do, so it carries no credentials.
        head = f"HEAD / HTTP/1.1\r\nHost: {self._server.host_port_subcomponent}\r\nUser-Agent: splitter\r\n"
        try:
            yield lambda size: transport.write(f"{head}X-Padding: {'x' * size}\r\n\r\n".encode())
        finally:
            transport.abort()

    @property
    def _certified_name(self) -> str | None:
        return (self._server.raw_host or "").rstrip(".") if self._tls else None


async def _until_one_arrives(opened: socket.socket, acked_before: int, size: int) -> None:
    while True:
        still_open = opened.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] == TCP_ESTABLISHED
        info = _info(opened)
        # The last packet is short, so one that arrives behind a gap proves nothing.
        if info.bytes_acked - acked_before >= min(info.mss, size) or info.segs_sacked > 1:
            return
        if not still_open:
            raise ConnectionError("the far end closed the connection")
        await anyio.sleep(POLL_SECONDS)


def _info(opened: socket.socket) -> TcpInfo:
    if (info := read_tcp_info(opened)) is None:
        raise OSError("the kernel gives no account of the connection")
    return info
