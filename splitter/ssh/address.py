"""Which address leads to the machine that ssh has reached, since a name may stand for several machines."""

import ipaddress
import socket

from splitter.net.resolver import Address


def choose_address(host: str, dialled: str | None, own: str) -> Address | None:
    """`dialled` is the address that ssh connected to, and `own` the one at which the far end saw it arrive.

    Behind NAT, `own` is private, and from here it would lead to some other machine or to none.
    """
    if address := Address.parse(dialled or ""):
        return address
    address = Address.parse(own)
    if address and not address.zone and (ipaddress.ip_address(address.ip).is_global or _has(host, address)):
        return address
    return None


def _has(host: str, address: Address) -> bool:
    try:
        return any(answer[-1][0] == address.ip for answer in socket.getaddrinfo(host, None))
    except (OSError, ValueError):
        return False
