"""The listening sockets of the receiver and of a tunnel."""

import errno
import socket
from collections.abc import Callable

import anyio
from yarl import URL

from splitter.common.address import format_host_port, is_address, is_loopback
from splitter.common.errors import SplitterError, UsageError, describe
from splitter.wire.frames import DEFAULT_PORT

BACKLOG = 1024
ACCEPT_RETRY_SECONDS = 0.1


class PortInUse(SplitterError):
    """Another socket has that port."""


class Lobby:
    """Connections that have yet to identify themselves.

    When it is full the oldest makes way, or a few idle sockets could lock everybody out.
    """

    def __init__(self, seats: int) -> None:
        self._seats = seats
        self._waiting: dict[anyio.CancelScope, None] = {}

    def enter(self, scope: anyio.CancelScope) -> None:
        if len(self._waiting) >= self._seats:
            self.leave(oldest := next(iter(self._waiting)))
            oldest.cancel()
        self._waiting[scope] = None

    def leave(self, scope: anyio.CancelScope) -> None:
        self._waiting.pop(scope, None)


def listen(url: URL, *, has_token: bool) -> socket.socket:
    port = DEFAULT_PORT if url.port is None else url.port
    return bind(url.raw_host or "", port, needs_token=not has_token)


def bind(host: str, port: int, *, needs_token: bool = False) -> socket.socket:
    where = format_host_port(host, port)
    try:
        answers = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise UsageError(f"cannot listen on {where}: {describe(error)}") from None
    family, *_, address = min(answers, key=lambda answer: answer[0] != socket.AF_INET)
    if needs_token and not is_loopback(str(address[0])):
        raise UsageError(f"listening on {where} needs a token: set SPLITTER_TOKEN or give --token-file")
    try:
        both = host == "::" and socket.has_dualstack_ipv6()
        listener = socket.create_server(address, family=family, backlog=BACKLOG, dualstack_ipv6=both)
    except OSError as error:
        failure = PortInUse if error.errno == errno.EADDRINUSE else SplitterError
        raise failure(f"cannot listen on {where}: {describe(error).partition(' (')[0]}") from None
    listener.setblocking(False)
    return listener


async def accept(listener: socket.socket, on_error: Callable[[OSError], None]) -> tuple[socket.socket, str]:
    """The next connection, and its peer's address."""
    while True:
        await anyio.wait_readable(listener)
        try:
            accepted, address = listener.accept()
        except BlockingIOError:
            continue
        except OSError as error:
            on_error(error)
            await anyio.sleep(ACCEPT_RETRY_SECONDS)
        else:
            return accepted, address[0]


def address_to_listen_on(host: str) -> str:
    """For a receiver that senders know as `host`, which behind NAT is no address of its own."""
    if is_loopback(host):
        return host
    return "0.0.0.0" if (is_address(host) and ":" not in host) or not socket.has_dualstack_ipv6() else "::"
