"""A program's connection to the proxy, until it is joined to a target."""

import hmac
import socket
from collections.abc import Callable
from typing import TypeVar

import anyio

from splitter.tunnel.proxy.socks import Incomplete
from splitter.tunnel.stream import READ_SIZE, close_in_order

Message = TypeVar("Message")

# Closing with bytes unread would reset the connection, and our last answer could be lost.
LINGER_SECONDS = 1.0
WRONG_LOGIN_SECONDS = 0.5


async def receive(connection: socket.socket) -> bytes:
    while True:
        await anyio.wait_readable(connection)
        try:
            return connection.recv(READ_SIZE)
        except BlockingIOError:
            continue


async def send_all(connection: socket.socket, data: bytes) -> None:
    rest = memoryview(data)
    while rest:
        try:
            rest = rest[connection.send(rest) :]
        except BlockingIOError:
            await anyio.wait_writable(connection)


class Client:
    """Its methods raise OSError once the program has gone."""

    def __init__(
        self, connection: socket.socket, login: tuple[str, str] | None, on_admitted: Callable[[], None]
    ) -> None:
        self.socket = connection
        self.unread = b""
        self.admit = on_admitted
        """Call it once the program has said what it wants, and may have it."""
        self._login = login

    @property
    def needs_login(self) -> bool:
        return self._login is not None

    async def logs_in(self, user: bytes, password: bytes) -> bool:
        if self._login is None:
            return True
        expected = [each.encode(errors="surrogateescape") for each in self._login]
        if hmac.compare_digest(user, expected[0]) & hmac.compare_digest(password, expected[1]):
            return True
        await anyio.sleep(WRONG_LOGIN_SECONDS)
        return False

    async def read_more(self) -> None:
        if not (more := await receive(self.socket)):
            raise ConnectionError("the program hung up")
        self.unread += more

    async def read(self, parse: Callable[[bytes], tuple[Message, int]]) -> Message:
        while True:
            try:
                message, length = parse(self.unread)
            except Incomplete:
                await self.read_more()
            else:
                self.unread = self.unread[length:]
                return message

    async def send(self, data: bytes) -> None:
        await send_all(self.socket, data)

    async def dismiss(self, last_words: bytes = b"") -> None:
        await self.send(last_words)
        close_in_order(self.socket)
        self.socket.shutdown(socket.SHUT_WR)
        with anyio.move_on_after(LINGER_SECONDS):
            while await receive(self.socket):
                pass
