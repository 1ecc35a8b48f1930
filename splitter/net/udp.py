"""UDP sockets on the event loop, read in batches."""

import asyncio
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

import anyio

from splitter.common.address import format_host_port
from splitter.common.errors import SplitterError, describe
from splitter.net.dial import WayOut
from splitter.net.resolver import Address

BUFFER_BYTES = 4 << 20
LARGEST_DATAGRAM = 65535
# A flood on one socket must leave time for the others.
BATCH = 64
# A wake-up costs more than a packet. So a socket that gets this many within this time is polled instead.
BUSY_PACKETS = 4
POLL_SECONDS = 0.002
IP_PKTINFO = 8
ANCILLARY_BYTES = 64
RESOLVE_SECONDS = 5.0

Origin = tuple[Any, tuple[tuple[int, int, bytes], ...]]
"""Where a packet came from, and which of our addresses it was sent to."""


def new_socket(family: int) -> socket.socket:
    opened = socket.socket(family, socket.SOCK_DGRAM)
    opened.setblocking(False)
    with suppress(OSError):
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, BUFFER_BYTES)
    return opened


def resolve(host: str, port: int) -> tuple[int, Any]:
    """The family and the socket address. IPv4 comes first, since SRT's programs listen there by default."""
    try:
        answers = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError) as error:
        raise SplitterError(f"cannot resolve {host}: {describe(error)}") from None
    family, _, _, _, address = min(answers, key=lambda answer: answer[0] != socket.AF_INET)
    return family, address


def listen(host: str, port: int) -> socket.socket:
    family, address = resolve(host, port)
    try:
        with ExitStack() as unless_bound:
            opened = unless_bound.enter_context(new_socket(family))
            # On a host with several addresses, a reply must come from the one that was dialled.
            if family == socket.AF_INET6:
                opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
                opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
            elif sys.platform == "linux":
                opened.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
            opened.bind(address)
            unless_bound.pop_all()
    except OSError as error:
        raise SplitterError(f"cannot listen on {format_host_port(host, port)}: {describe(error)}") from None
    return opened


async def dial(way: WayOut, host: str, port: int, failures: int) -> socket.socket:
    """UDP connects to any address that has a route, so each failure to get an answer moves on to the next."""
    addresses = await way.addresses(host, anyio.current_time() + RESOLVE_SECONDS)
    addresses.sort(key=lambda address: (address.family, address.ip))
    first = failures % len(addresses)
    return connect_any(addresses[first:] + addresses[:first], port, way)


def connect_any(addresses: list[Address], port: int, way: WayOut | None = None) -> socket.socket:
    """To the first that has a route."""
    errors = []
    for address in addresses:
        with ExitStack() as unless_connected:
            try:
                opened = unless_connected.enter_context(new_socket(address.family))
                if way is not None:
                    way.bind(opened)
                opened.connect(address.with_port(port))
            except OSError as error:
                errors.append(error)
            else:
                unless_connected.pop_all()
                return opened
    raise errors[0]


class UdpPort:
    """Owns a socket. A packet that cannot be sent is lost, as it might be anywhere else on its way."""

    def __init__(
        self,
        opened: socket.socket,
        on_packet: Callable[[bytes, Origin], None],
        on_batch: Callable[[], None] | None = None,
    ) -> None:
        """`on_batch` is called after the packets that came together. With it, a busy socket is polled."""
        self.error = ""
        """The last failure, in words."""
        self._socket = opened
        self._on_packet, self._on_batch = on_packet, on_batch
        self._polling: asyncio.Handle | None = None
        self._recent, self._recent_since = 0, 0.0
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(opened.fileno(), self._read)

    @property
    def address(self) -> str:
        return format_host_port(*self._socket.getsockname()[:2])

    def send(self, packet: bytes) -> None:
        try:
            self._socket.send(packet)
        except OSError as error:
            self.error = describe(error)

    def reply(self, packet: bytes, source: Origin) -> None:
        address, dialled = source
        # The device is left to the routing table.
        ancillary = [
            (level, kind, bytes(4) + info[4:] if level == socket.IPPROTO_IP else info[:16] + bytes(4))
            for level, kind, info in dialled
        ]
        try:
            self._socket.sendmsg([packet], ancillary, 0, address)
        except OSError as error:
            self.error = describe(error)

    def close(self) -> None:
        if self._polling is not None:
            self._polling.cancel()
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    def _read(self) -> None:
        count, failed = self._read_batch()
        if self._socket.fileno() >= 0 and self._on_batch and self._is_busy(count):
            self._loop.remove_reader(self._socket.fileno())
            self._polling = self._loop.call_later(POLL_SECONDS if count < BATCH else 0, self._poll)
        elif failed or not count:
            self._loop.call_soon(self._watch_again)

    def _is_busy(self, count: int) -> bool:
        if (now := time.monotonic()) - self._recent_since > POLL_SECONDS:
            self._recent, self._recent_since = 0, now
        self._recent += count
        return self._recent >= BUSY_PACKETS

    def _poll(self) -> None:
        self._polling = None
        count, _ = self._read_batch()
        if count and self._socket.fileno() >= 0:
            self._polling = self._loop.call_later(POLL_SECONDS if count < BATCH else 0, self._poll)
        else:
            self._watch_again()

    def _read_batch(self) -> tuple[int, bool]:
        """How many packets came, and whether an error did."""
        count, failed = 0, False
        while count < BATCH:
            try:
                packet, dialled, _flags, address = self._socket.recvmsg(LARGEST_DATAGRAM, ANCILLARY_BYTES)
            except BlockingIOError:
                break
            except OSError as error:
                self.error, failed = describe(error), True
                break
            count += 1
            self._on_packet(packet, (address, tuple(dialled)))
        if count and self._on_batch:
            self._on_batch()
        return count, failed

    def _watch_again(self) -> None:
        """uvloop stops watching a socket once it has had an error, such as a port that was closed."""
        if (descriptor := self._socket.fileno()) >= 0 and self._polling is None:
            self._loop.remove_reader(descriptor)
            self._loop.add_reader(descriptor, self._read)
