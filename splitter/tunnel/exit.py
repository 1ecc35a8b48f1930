"""Reaches targets as far as the grants allow. A name is resolved once, and what was judged is dialled."""

import errno
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv4Address

import anyio
from anyio.abc import TaskGroup

from splitter.common.address import format_host_port, is_address, is_host
from splitter.common.errors import describe
from splitter.common.text import printable
from splitter.net import udp
from splitter.net.dial import Dialer
from splitter.net.resolver import Address, Resolver
from splitter.tunnel.circuit import Unreachable
from splitter.tunnel.grants import EVERYWHERE, Grants, Ip, plain_ip
from splitter.tunnel.targets import LONGEST_HOST, Target
from splitter.wire.frames import Refused

CONNECT_SECONDS = 10.0
MOST_LOOKUPS = 256
# For each outlet: the destinations that it remembers and for how long, the names that it resolves at once,
# and the datagrams that wait for each.
MOST_KNOWN = 1024
KNOWN_SECONDS = 30.0
MOST_RESOLVING = 16
MOST_WAITING = 8
_CAUSES = {
    errno.ECONNREFUSED: Refused.PORT_CLOSED,
    errno.ETIMEDOUT: Refused.TIMED_OUT,
    errno.EHOSTUNREACH: Refused.NO_HOST,
    errno.ENETUNREACH: Refused.NO_NETWORK,
    errno.EADDRNOTAVAIL: Refused.NO_NETWORK,
    errno.EAFNOSUPPORT: Refused.NO_NETWORK,
}


class Exit:
    def __init__(self, grants: Grants, who: str = "the receiver") -> None:
        self.grants = grants
        self._who = who
        # These remember their last answer, for when the name server is down.
        self._resolvers = {each.host: Resolver(each.host) for each in grants.forward}
        self._lookups: list[Resolver] = []

    @classmethod
    def direct(cls) -> "Exit":
        """The sender's own, for targets that its user has named."""
        return cls(Grants(exit_allow=EVERYWHERE), "the sender")

    async def connect(self, asked: Target | None) -> socket.socket:
        """Raises Unreachable."""
        target, _ = self.grants.choose(asked, udp=False)
        deadline = anyio.current_time() + CONNECT_SECONDS
        addresses = await self.addresses(target, udp=False)
        try:
            return (await Dialer().race(addresses, target[1], deadline))[1]
        except OSError as error:
            raise self._failure(target, error) from None

    async def connect_udp(self, target: Target) -> socket.socket:
        """Raises Unreachable."""
        addresses = await self.addresses(target, udp=True)
        try:
            return udp.connect_any(addresses, target[1])
        except OSError as error:
            raise self._failure(target, error) from None

    async def addresses(self, target: Target, *, udp: bool) -> list[Address]:
        """At least one, or it raises Unreachable. UDP gets no answer to go by, so IPv4 comes first there."""
        host = target[0]
        _, by_name = self.grants.choose(target, udp=udp)
        try:
            if len(host) > LONGEST_HOST or not is_host(host):
                raise OSError(errno.EHOSTUNREACH, "that is no host name")
            with anyio.fail_after(CONNECT_SECONDS):
                found = await self._resolver(host).addresses()
        except OSError as error:
            raise self._failure(target, error) from None
        found = found if by_name else self.judge(target, found)
        return sorted(found, key=lambda each: udp and each.family != socket.AF_INET)

    def _resolver(self, host: str) -> Resolver:
        if host in self._resolvers or is_address(host):
            return self._resolvers.get(host) or Resolver(host)
        self._lookups = [each for each in self._lookups if each.busy]
        if len(self._lookups) >= MOST_LOOKUPS:
            raise OSError(errno.EAGAIN, f"it is at its limit of {MOST_LOOKUPS} look-ups at once")
        self._lookups.append(resolver := Resolver(host))
        return resolver

    def judge(self, target: Target, addresses: list[Address]) -> list[Address]:
        """Those that the grants allow, or it raises Unreachable."""
        ips = [(plain_ip(each.ip), each.zone) for each in addresses]
        if allowed := [
            Address(_family(ip), str(ip), zone if ip.is_link_local else "")
            for ip, zone in ips
            if self.grants.allows(ip, _is_own)
        ]:
            return allowed
        private = "it is no public address, or the receiver's own, and " if self.grants.exit else ""
        reason = f"{self._who} may not reach {_named(target)}: {private}--exit-allow does not cover it"
        raise Unreachable(reason, Refused.NOT_ALLOWED)

    def _failure(self, target: Target, error: OSError) -> Unreachable:
        cause = (
            Refused.TIMED_OUT
            if isinstance(error, TimeoutError)
            else _CAUSES.get(error.errno or 0, Refused.OTHER)
        )
        return Unreachable(
            f"{self._who} cannot connect to {_named(target)}: {printable(describe(error))}", cause
        )


class Outlet:
    """UDP to and from any number of places, from one port. The exit judges every datagram, either way."""

    def __init__(
        self,
        exit: Exit,
        tasks: TaskGroup,
        on_datagram: Callable[[Target, bytes], None],
        on_batch: Callable[[], None],
        on_drop: Callable[[], None],
    ) -> None:
        self._exit, self._tasks = exit, tasks
        self._on_datagram, self._on_batch, self._on_drop = on_datagram, on_batch, on_drop
        self._ports: dict[int, udp.UdpPort] = {}
        self._known: dict[Target, Address | None] = {}
        self._known_since = time.monotonic()
        self._resolving: dict[Target, list[bytes]] = {}
        self._granted_by_name: set[Target] = set()
        """The addresses behind such names, which may answer."""
        self._closed = False

    def send(self, target: Target, payload: bytes) -> None:
        if self._is_known(target):
            self._transmit(self._known[target], target[1], payload)
        elif target not in self._resolving and len(self._resolving) < MOST_RESOLVING:
            self._resolving[target] = [payload]
            self._tasks.start_soon(self._resolve, target)
        elif 0 < len(self._resolving.get(target, ())) < MOST_WAITING:
            self._resolving[target].append(payload)
        else:
            self._on_drop()

    def _is_known(self, target: Target) -> bool:
        """An address needs no look-up, and is judged at once."""
        if len(self._known) >= MOST_KNOWN or time.monotonic() - self._known_since > KNOWN_SECONDS:
            self._known, self._known_since = {}, time.monotonic()
        if target not in self._known and (address := Address.parse(target[0])):
            self._known[target] = None
            with suppress(Unreachable):
                _, by_name = self._exit.grants.choose(target, udp=True)
                self._known[target] = address if by_name else self._exit.judge(target, [address])[0]
        return target in self._known

    async def _resolve(self, target: Target) -> None:
        address = None
        with suppress(Unreachable):
            address = (await self._exit.addresses(target, udp=True))[0]
            if self._exit.grants.choose(target, udp=True)[1]:
                self._granted_by_name.add((address.ip, target[1]))
        self._known[target] = address
        for payload in self._resolving.pop(target):
            self._transmit(address, target[1], payload)

    def _transmit(self, address: Address | None, port: int, payload: bytes) -> None:
        if address is None or self._closed:
            self._on_drop()
            return
        try:
            if address.family not in self._ports:
                self._ports[address.family] = udp.UdpPort(
                    udp.new_socket(address.family), self._read, self._on_batch
                )
            self._ports[address.family].reply(payload, (address.with_port(port), ()))
        except OSError:
            self._on_drop()

    def _read(self, payload: bytes, origin: udp.Origin) -> None:
        source = origin[0][:2]
        if source in self._granted_by_name or (self._is_known(source) and self._known[source]):
            self._on_datagram(source, payload)
        else:
            self._on_drop()

    def close(self) -> None:
        self._closed = True
        for port in self._ports.values():
            port.close()


def _is_own(ip: Ip) -> bool:
    """Where the kernel lets any address be bound, it cannot be told, and all count as our own."""
    try:
        with socket.socket(_family(ip), socket.SOCK_DGRAM) as trial:
            trial.bind((str(ip), 0))
    except OSError as error:
        return error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT)
    return True


def _family(ip: Ip) -> socket.AddressFamily:
    return socket.AF_INET if isinstance(ip, IPv4Address) else socket.AF_INET6


def _named(target: Target) -> str:
    return printable(format_host_port(target[0][:LONGEST_HOST], target[1]))
