"""Opening sockets that leave by one chosen device or source address."""

import asyncio
import errno
import ipaddress
import math
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import anyio

from splitter.common.errors import UsageError
from splitter.net.clat import ipv4_device
from splitter.net.devices import IDENTITY, PinnedName, device_name
from splitter.net.pins import Pin, Strangers
from splitter.net.resolver import Address, Resolver
from splitter.net.tcp_info import read_tcp_info

# How long one address has to itself before the next is tried beside it (RFC 8305).
HEAD_START = 0.25
# The packet sizes to try in turn on a path that silently drops large ones: the least of IPv6, then of IPv4.
PACKET_LIMITS = (None, 1280, 576)
# A frame of this many bytes needs a packet that such a path may drop.
LARGE_FRAME = 1400
TLS_SECONDS = 10.0
# An address that may be another machine's gets only this much longer than a gap, to leave time for the next.
DOUBTED_TLS_SECONDS = 2.0
# A packet of a TLS handshake that is still missing after this many seconds and round trips was too large.
TLS_GAP_SECONDS = 1.0
TLS_GAP_TRIPS = 6
AUTO = "auto"
LINUX_ONLY = "binding to a device needs Linux: give the device's address instead"


class WayOut:
    """A link's device or source address. Every failure is an OSError whose `strerror` gives the reason."""

    def __init__(self, via: str | None, pin: Pin | None = None) -> None:
        self._via, self._pinned = via, pin.address if pin else None
        self._source = _source_address(via) if via else None
        self._resolvers: dict[str, Resolver] = {}

    async def addresses(self, host: str, deadline: float) -> list[Address]:
        """Those of the host that can be reached this way."""
        resolver = self._resolvers.setdefault(host, Resolver(host, self._pinned))
        with anyio.CancelScope(deadline=deadline) as scope:
            addresses = await resolver.addresses()
        if scope.cancelled_caught:
            raise TimeoutError(errno.ETIMEDOUT, f"cannot resolve {host}: the name server does not answer")
        if self._source is None:
            return addresses
        if same_family := [each for each in addresses if each.family == self._source.family]:
            return same_family
        version = "IPv6" if self._source.family == socket.AF_INET6 else "IPv4"
        raise OSError(errno.EAFNOSUPPORT, f"{host} has no {version} address to reach from {self._via}")

    def prefer(self, host: str, address: Address) -> None:
        self._resolvers[host].prefer(address)

    def bind(self, opened: socket.socket) -> None:
        if self._source is not None:
            _bind_address(opened, self._source)
        elif self._via is not None:
            name = device_name(self._via)
            translator = ipv4_device(name) if opened.family == socket.AF_INET else name
            _bind_device(opened, self._via if translator == name else translator)


class Dialer:
    """Connects one link over TCP. It fails as `WayOut` does."""

    def __init__(
        self, via: str | None = None, packet_limit: int | None = None, pin: Pin | None = None
    ) -> None:
        self._way = WayOut(via, pin)
        self._strangers = Strangers(pin)
        self.peer: str | None = None
        """The address that was last connected to."""
        self.packet_limit = packet_limit
        """The largest IP packet that new connections use, on both ways; None leaves that to the kernel."""

    def try_smaller_packets(self) -> None:
        """After the smallest size comes the full one again, since size was not the trouble."""
        self.packet_limit = PACKET_LIMITS[(PACKET_LIMITS.index(self.packet_limit) + 1) % len(PACKET_LIMITS)]

    @contextmanager
    def tls_handshake(self, opened: socket.socket) -> Iterator[None]:
        """Bounds a handshake. Certificates are the first large packets, so a gap calls for smaller ones."""
        limit, info = self.packet_limit, read_tcp_info(opened)

        def look_for_gap() -> None:
            if (info := read_tcp_info(twin)) and (info.reordered_in or info.bytes_unacked):
                if self.packet_limit == limit:
                    self.try_smaller_packets()
                scope.deadline = -math.inf

        patience = TLS_GAP_SECONDS + TLS_GAP_TRIPS * (info.rtt if info else 0)
        seconds = patience + DOUBTED_TLS_SECONDS if self._strangers.doubts(opened) else TLS_SECONDS
        try:
            # The transport takes the socket over, so the kernel is asked through a duplicate.
            with opened.dup() as twin, anyio.fail_after(seconds) as scope:
                timer = asyncio.get_running_loop().call_later(patience, look_for_gap)
                try:
                    yield
                except asyncio.CancelledError:
                    # If the handshake has just ended, the transport would stay to hear the far end's goodbye.
                    with suppress(OSError):
                        twin.shutdown(socket.SHUT_RDWR)
                    raise
                finally:
                    timer.cancel()
        except OSError as error:
            # A gap is the path's fault, and not the address's.
            if self.packet_limit == limit:
                self._strangers.blame(opened, error)
            raise

    async def connect(self, host: str, port: int, timeout: float) -> socket.socket:
        """A connected, non-blocking socket with Nagle's algorithm off."""
        deadline = anyio.current_time() + timeout
        addresses = self._strangers.leave_out(await self._way.addresses(host, deadline))
        try:
            address, connected = await self.race(addresses, port, deadline)
        except OSError:
            # After an outage, the path may be another one.
            self.packet_limit = None
            self._strangers.forget()
            raise
        self._way.prefer(host, address)
        self.peer = address.ip
        self._strangers.watch(connected, address, only_choice=len(addresses) == 1)
        return connected

    async def race(
        self, addresses: list[Address], port: int, deadline: float
    ) -> tuple[Address, socket.socket]:
        """Connect to whichever of just these addresses answers first."""
        connected: list[tuple[Address, socket.socket]] = []
        errors: dict[Address, OSError] = {}

        async def attempt(address: Address, failed: anyio.Event) -> None:
            try:
                connected.append((address, await self._open(address, port)))
                attempts.cancel_scope.cancel()
            except OSError as error:
                errors[address] = error
                failed.set()

        try:
            async with anyio.create_task_group() as attempts:
                attempts.cancel_scope.deadline = deadline
                for address in addresses:
                    failed = anyio.Event()
                    attempts.start_soon(attempt, address, failed)
                    with anyio.move_on_after(HEAD_START):
                        await failed.wait()
                # The kernel repeats a lost SYN only after a second.
                if silent := [address for address in addresses if address not in errors]:
                    attempts.start_soon(attempt, silent[0], anyio.Event())
            if connected:
                return connected.pop(0)
        finally:
            for _, spare in connected:
                spare.close()
        if any(address not in errors for address in addresses):
            raise TimeoutError(errno.ETIMEDOUT, "Connection timed out")
        # A missing route for one family says less than what the other family's address answered.
        raise min(errors.values(), key=lambda error: error.errno in (errno.ENETUNREACH, errno.EADDRNOTAVAIL))

    async def _open(self, address: Address, port: int) -> socket.socket:
        opened = socket.socket(address.family, socket.SOCK_STREAM)
        try:
            opened.setblocking(False)
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.packet_limit is not None:
                headers = 60 if address.family == socket.AF_INET6 else 40
                opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, self.packet_limit - headers)
            self._way.bind(opened)
            await _connect(opened, address.with_port(port))
        except BaseException:
            opened.close()
            raise
        return opened


def check_via(via: str) -> None:
    """Raise UsageError unless `via` is a device or an address of this machine."""
    source = _source_address(via)
    if source is None and sys.platform != "linux":
        raise UsageError(LINUX_ONLY)
    try:
        with socket.socket(source.family if source else socket.AF_INET) as trial:
            if source is None:
                _bind_device(trial, via)
            else:
                _bind_address(trial, source)
    except OSError as error:
        kind, known = ("addresses", _local_addresses()) if source else ("devices", _devices())
        listing = f" (its {kind}: {', '.join(known)})" if known else ""
        raise UsageError(f"{error.strerror}{listing}") from None


async def _connect(opened: socket.socket, target: tuple[str, int] | tuple[str, int, int, int]) -> None:
    try:
        await asyncio.get_running_loop().sock_connect(opened, target)
    except OSError as error:
        # The loop's own text is "Connect call failed", whatever the cause.
        raise OSError(error.errno, os.strerror(error.errno or errno.EIO)) from None


def _bind_address(opened: socket.socket, source: Address) -> None:
    try:
        opened.bind(source.with_port(0))
    except OSError as error:
        if error.errno not in (errno.EADDRNOTAVAIL, errno.EINVAL):
            raise
        raise OSError(errno.EADDRNOTAVAIL, f"address {source.ip} is not on this machine") from None


def _bind_device(opened: socket.socket, device: str) -> None:
    if sys.platform != "linux":
        raise OSError(errno.ENOTSUP, LINUX_ONLY)
    pinned = device.ifindex if isinstance(device, PinnedName) else None
    device = device_name(device)
    try:
        # The kernel would cut an overlong name short, and take an empty one as "any device".
        index = socket.if_nametoindex(device)
        opened.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, os.fsencode(device))
    except PermissionError:
        reason = f"binding to device {device} needs Linux 5.7 or CAP_NET_RAW"
        raise OSError(errno.EPERM, reason) from None
    except (OSError, ValueError):
        if device == AUTO:
            raise OSError(errno.ENODEV, "no device has a way out; `splitter doctor` says why") from None
        if IDENTITY.fullmatch(device):
            raise OSError(errno.ENODEV, f"no device, or more than one, is {device}") from None
        raise OSError(errno.ENODEV, f"device {device} does not exist on this machine") from None
    if pinned not in (None, index):
        raise OSError(errno.ENODEV, f"device {device} has not been recognised as this link's uplink")


def _source_address(via: str) -> Address | None:
    """None if `via` names a device."""
    return Address.parse(via.removeprefix("[").removesuffix("]"))


def _devices() -> list[str]:
    try:
        return [name for _, name in socket.if_nameindex()]
    except OSError:
        return []


def _local_addresses() -> list[str]:
    """For an error message only, so whatever /proc does not tell is left out."""
    routes = _read_words("/proc/net/fib_trie")
    found = [routes[at - 3] for at, word in enumerate(routes) if word == "LOCAL" and routes[at - 2] == "/32"]
    found += [str(ipaddress.IPv6Address(int(word, 16))) for word in _read_words("/proc/net/if_inet6")[::6]]
    return [each for each in dict.fromkeys(found) if Address.parse(each) and not each.startswith("fe80:")]


def _read_words(path: str) -> list[str]:
    try:
        with open(path, errors="replace") as file:
            return file.read().split()
    except OSError:
        return []
