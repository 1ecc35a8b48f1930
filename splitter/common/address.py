"""HOST:PORT, as given to listen on or to connect to."""

import ipaddress

from splitter.common.errors import UsageError


def parse_host_port(text: str) -> tuple[str, int]:
    """`127.0.0.1:9464`, `[::1]:9464` or `name:9464`. Port 0 asks a listener to pick a free one."""
    host, colon, port = text.strip().rpartition(":")
    if "@" in text:
        raise UsageError("an address is HOST:PORT, with no user or password")
    if "?" in text:
        # A query is not quoted, since it may hold a secret, such as SRT's passphrase.
        raise UsageError("write HOST:PORT, with no scheme or query")
    if "/" in text or not colon or not host:
        example = port if port.isdecimal() else "9464"
        raise UsageError(f"{text!r} is not HOST:PORT: write it like 127.0.0.1:{example} or [::1]:{example}")
    if not (port.isascii() and port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
        raise UsageError(f"{text!r} needs a port from 0 to 65535 after its last colon")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif ":" in host:
        raise UsageError(f"{text!r} needs brackets around its IPv6 address, as in [::1]:{port}")
    if not is_host(host):
        raise UsageError(f"{host!r} is not a host name or an IP address")
    return host, int(port)


def format_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_host(host: str) -> bool:
    """Whether the resolver could be asked for it."""
    if ":" in host:
        return is_address(host)
    try:
        host.encode("idna")
    except UnicodeError:
        return False
    return bool(host) and all(each.isalnum() or each in "-._" for each in host)


def is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def is_loopback(host: str) -> bool:
    """True for `localhost` and for loopback addresses. No name is looked up."""
    if not is_address(host):
        return host.lower() == "localhost"
    address = ipaddress.ip_address(host)
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
