"""Names that are pinned to one machine, although some of their addresses may belong to others.

The machine's certificate tells them apart. The other addresses stay in use because an uplink may lack the
family of the one that is known.
"""

import errno
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from splitter.net.resolver import Address

_pins: dict[str, Address | None] = {}


@contextmanager
def pinned(host: str, address: Address | None) -> Iterator[None]:
    """Meanwhile, links try `address` first, and pass over any address of `host` where TLS fails."""
    _pins[host] = address
    try:
        yield
    finally:
        del _pins[host]


def pinned_address(host: str) -> Address | None:
    return _pins.get(host)


class Strangers:
    """The addresses of pinned names at which one link has met something else than the machine."""

    def __init__(self) -> None:
        self._met: set[Address] = set()
        self._dialled: WeakKeyDictionary[socket.socket, Address] = WeakKeyDictionary()
        self._doubted: WeakKeyDictionary[socket.socket, bool] = WeakKeyDictionary()

    def leave_out(self, addresses: list[Address]) -> list[Address]:
        if self._met.issuperset(addresses):
            self.forget()
        return [each for each in addresses if each not in self._met]

    def forget(self) -> None:
        """A captive portal can make even the right address look wrong for a while."""
        self._met.clear()

    def watch(self, opened: socket.socket, host: str, address: Address, *, only_choice: bool) -> None:
        if host in _pins:
            self._dialled[opened] = address
            self._doubted[opened] = not only_choice and address != _pins[host]

    def doubts(self, opened: socket.socket) -> bool:
        """Whether it may lead to another machine, while a further address waits for its turn."""
        return self._doubted.get(opened, False)

    def blame(self, opened: socket.socket, error: OSError) -> None:
        """After a failed handshake. Raises a passing error in place of a certificate's, which is final."""
        if address := self._dialled.get(opened):
            self._met.add(address)
            if isinstance(error, ssl.SSLError):
                raise OSError(errno.EHOSTUNREACH, f"something else answers at {address.ip}") from None
