"""Targets, ports and forwards as the user writes them, which is as for ssh."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from splitter.common.address import format_host_port, is_address, parse_host_port
from splitter.common.errors import UsageError

Target = tuple[str, int]

LONGEST_HOST = 255
LOOPBACK = "127.0.0.1"
_SPECIAL_BINDS = {None: LOOPBACK, "localhost": LOOPBACK, "": "0.0.0.0", "*": "0.0.0.0"}
_HOST = r"\[[^]]*\]|[^:\[\]]*"
_LISTEN = re.compile(rf"(?:({_HOST}):)?([0-9]+)")
_FORWARD = re.compile(rf"({_LISTEN.pattern}):(?P<target>(?:{_HOST}):[0-9]+)")


class Port(NamedTuple):
    host: str
    port: int
    udp: bool = False

    def __str__(self) -> str:
        return format_host_port(self.host, self.port) + "/udp" * self.udp


@dataclass(frozen=True)
class Forward:
    listen: Port
    target: Target | None
    """None asks for the receiver's only target."""
    proxy_protocol: bool = False
    """Each connection starts with a line that names its visitor."""
    live: bool = False
    """Its datagrams are a live stream, which goes ahead of all else."""

    def __str__(self) -> str:
        target = format_host_port(*self.target) if self.target else "the receiver's only target"
        return f"{self.listen} leads to {target}"

    @property
    def written(self) -> str:
        """As after -L or -R."""
        assert self.target is not None
        suffix = "/udp" * self.listen.udp + "/proxy" * self.proxy_protocol
        return f"{format_host_port(*self.listen[:2])}:{format_host_port(*self.target)}{suffix}"


def parse_target(text: str) -> Target:
    host, port = parse_host_port(text)
    if not port:
        raise UsageError(f"{text!r} needs the port that the target listens on, not 0")
    if len(host) > LONGEST_HOST:
        raise UsageError(f"a host name has at most {LONGEST_HOST} characters")
    return host.lower(), port


def parse_target_port(text: str) -> Port:
    """HOST:PORT[/udp]"""
    text, suffix = _split_suffix(text, "udp")
    return Port(*parse_target(text), udp=suffix == "udp")


def parse_listen(text: str) -> Port:
    """[BIND:]PORT"""
    if not (match := _LISTEN.fullmatch(text.strip())):
        raise UsageError("write [BIND:]PORT, as in 1080, 0.0.0.0:1080 or [::1]:1080")
    host, port = parse_host_port(f"{_SPECIAL_BINDS.get(match[1], match[1])}:{match[2]}")
    return Port(host.lower(), port)


def parse_published(text: str) -> Port:
    """[BIND:]PORT[/udp], for a port at the receiver."""
    text, suffix = _split_suffix(text, "udp")
    return _publishable(parse_listen(text)._replace(udp=suffix == "udp"))


def parse_local(text: str) -> Forward:
    return _parse_forward(*_split_suffix(text, "udp"))


def parse_remote(text: str) -> Forward:
    forward = _parse_forward(*_split_suffix(text, "udp", "proxy"))
    _publishable(forward.listen)
    return forward


def _parse_forward(text: str, suffix: str) -> Forward:
    if not (match := _FORWARD.fullmatch(text)):
        raise UsageError(
            "write [BIND:]PORT:HOST:PORT, as in 2222:127.0.0.1:22, with brackets around an IPv6 address"
        )
    listen = parse_listen(match[1])._replace(udp=suffix == "udp")
    return Forward(listen, parse_target(match["target"]), proxy_protocol=suffix == "proxy")


def _publishable(port: Port) -> Port:
    if not port.port:
        raise UsageError("name the port at the receiver: it cannot be 0")
    if not is_address(port.host):
        raise UsageError(f"{port.host!r} is no IP address: write one of the receiver's, or 0.0.0.0 for all")
    return port


def _split_suffix(text: str, *known: str) -> tuple[str, str]:
    if "://" in text:
        raise UsageError("write HOST:PORT, with no scheme or query")
    text, slash, suffix = text.strip().partition("/")
    if slash and suffix.lower() not in ("tcp", *known):
        raise UsageError(f"only {' or '.join(f'/{each}' for each in known)} may follow the last port")
    return text, suffix.lower()
