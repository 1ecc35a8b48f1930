"""Name look-ups that keep working when the uplink that served DNS is the one that died."""

import errno
import ipaddress
import re
import socket
import threading
from itertools import zip_longest
from typing import NamedTuple

import anyio

from splitter.common.errors import describe

POLL_SECONDS = 0.005
# A healthy resolver answers within this, so a changed address is used at once rather than next time.
FRESH_ANSWER_WAIT = 0.02
# How long the first answer is awaited when one address is known without it.
FIRST_ANSWER_WAIT = 0.5


class Address(NamedTuple):
    family: socket.AddressFamily
    ip: str
    zone: str = ""
    """The device, by name or number, that a link-local IPv6 address belongs to."""

    @classmethod
    def parse(cls, text: str) -> "Address | None":
        ip, _, zone = text.partition("%")
        try:
            version = ipaddress.ip_address(ip).version
        except ValueError:
            return None
        return cls(socket.AF_INET6 if version == 6 else socket.AF_INET, ip, zone)

    def with_port(self, port: int) -> tuple[str, int] | tuple[str, int, int, int]:
        if self.family == socket.AF_INET:
            return self.ip, port
        try:
            numbered = re.fullmatch("[0-9]{0,9}", self.zone)
            return self.ip, port, 0, int(self.zone or 0) if numbered else socket.if_nametoindex(self.zone)
        except (OSError, ValueError):
            raise OSError(errno.ENODEV, f"device {self.zone} does not exist on this machine") from None


class Resolver:
    """One host's addresses. The last good answer stands in while the resolver is slow or failing."""

    def __init__(self, host: str, pinned: Address | None = None) -> None:
        """A `pinned` address always comes first, whatever the resolver says."""
        self._host = host
        self._pinned = [pinned] if pinned else []
        self._literal = Address.parse(host)
        self._known: list[Address] = []
        self._preferred: Address | None = None
        self._failure = ""
        self._lookup: threading.Thread | None = None

    @property
    def busy(self) -> bool:
        """Its thread goes on even if nobody waits for it any longer."""
        return self._lookup is not None and self._lookup.is_alive()

    async def addresses(self) -> list[Address]:
        if self._literal is not None:
            return [self._literal]
        if not self.busy:
            # getaddrinfo cannot be cancelled, and a pool's thread stuck in it would hold up the exit.
            self._lookup = threading.Thread(target=self._look_up, name="resolver", daemon=True)
            self._lookup.start()
        wait = FRESH_ANSWER_WAIT if self._known else FIRST_ANSWER_WAIT if self._pinned else None
        with anyio.move_on_after(wait):
            while self.busy:
                await anyio.sleep(POLL_SECONDS)
        if not self._known and not self._pinned:
            raise OSError(errno.EHOSTUNREACH, f"cannot resolve {self._host}: {self._failure}")
        others = [address for address in self._known if address not in self._pinned]
        return self._pinned + sorted(others, key=lambda address: address != self._preferred)

    def prefer(self, address: Address) -> None:
        """Put an address that worked first from now on."""
        self._preferred = address

    def _look_up(self) -> None:
        try:
            answers = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
        except (OSError, ValueError) as error:
            self._failure = describe(error)
            return
        by_family: dict[int, list[Address]] = {}
        for family, _, _, _, target in answers:
            zone = str(target[-1] or "") if family == socket.AF_INET6 else ""
            by_family.setdefault(family, []).append(Address(family, str(target[0]), zone))
        # IPv6 and IPv4 alternate, so that a broken family delays the connection by one attempt only.
        turns = zip_longest(*by_family.values())
        self._known = list(dict.fromkeys(each for turn in turns for each in turn if each is not None))
