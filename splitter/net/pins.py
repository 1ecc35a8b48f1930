"""Names that are pinned to one machine, although some of their addresses may belong to others.

The machine's certificate tells them apart. The other addresses stay in use because an uplink may lack the
family of the one that is known.
"""

import errno
import socket
import ssl
from typing import NamedTuple
from weakref import WeakKeyDictionary

from splitter.net.resolver import Address


class Pin(NamedTuple):
    """A link that has one tries `address` first, and passes over any address of its host where TLS fails."""

    address: Address | None


class Strangers:
    """The addresses of a pinned name at which one link has met something else than the machine."""

    def __init__(self, pin: Pin | None) -> None:
        self._pin = pin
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

    def watch(self, opened: socket.socket, address: Address, *, only_choice: bool) -> None:
        if self._pin is not None:
            self._dialled[opened] = address
            self._doubted[opened] = not only_choice and address != self._pin.address

    def doubts(self, opened: socket.socket) -> bool:
        """Whether it may lead to another machine, while a further address waits for its turn."""
        return self._doubted.get(opened, False)

    def blame(self, opened: socket.socket, error: OSError) -> None:
        """After a failed handshake. Raises a passing error in place of a certificate's, which is final."""
        if address := self._dialled.get(opened):
            self._met.add(address)
            if isinstance(error, ssl.SSLError):
                raise OSError(errno.EHOSTUNREACH, f"something else answers at {address.ip}") from None
