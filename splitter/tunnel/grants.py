"""What a receiver lets its senders reach and publish. No I/O: this is the whole rule."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from splitter.common.address import format_host_port, is_address
from splitter.common.errors import UsageError
from splitter.common.text import printable
from splitter.tunnel.circuit import Unreachable
from splitter.tunnel.targets import LONGEST_HOST, Port, Target
from splitter.wire.frames import Refused

Ip = IPv4Address | IPv6Address
Network = IPv4Network | IPv6Network

EVERYWHERE = (ip_network("0.0.0.0/0"), ip_network("::/0"))
_UNICAST = (
    ip_network("0.0.0.0/1"),
    ip_network("128.0.0.0/2"),
    ip_network("192.0.0.0/3"),
    ip_network("2000::/3"),
)
# From IANA's special-purpose registries. Python's `is_global` has changed between patch releases, and admits
# IPv6 addresses that embed a private IPv4 one.
_SPECIAL = tuple(
    map(
        ip_network,
        """0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24
        192.0.2.0/24 192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24
        2001::/23 2001:db8::/32 2002::/16 3fff::/20""".split(),  # noqa: SIM905
    )
)
# Azure serves a machine's own secrets at a public address.
_CLOUD_AGENT = ip_address("168.63.129.16")


def parse_network(text: str) -> Network:
    try:
        return ip_network(text.strip())
    except ValueError as error:
        hint = "its address has bits beyond the prefix" if "host bits" in str(error) else "it is no network"
        raise UsageError(f"{text!r}: {hint}; write it like 10.0.0.0/8, 192.168.1.7 or fd00::/8") from None


def plain_ip(text: str) -> Ip:
    """An IPv4 address in IPv6's clothes is judged, and dialled, as what it is."""
    ip = ip_address(text.partition("%")[0])
    return getattr(ip, "ipv4_mapped", None) or ip


def is_public(ip: Ip) -> bool:
    return (
        any(ip in each for each in _UNICAST)
        and not any(ip in each for each in _SPECIAL)
        and ip != _CLOUD_AGENT
    )


@dataclass(frozen=True)
class Grants:
    forward: Sequence[Port] = ()
    exit: bool = False
    exit_allow: Sequence[Network] = ()
    publish: Sequence[Port] = ()

    def __bool__(self) -> bool:
        return bool(self.forward or self.is_exit or self.publish)

    @property
    def is_exit(self) -> bool:
        return self.exit or bool(self.exit_allow)

    @property
    def has_udp(self) -> bool:
        return self.is_exit or any(each.udp for each in (*self.forward, *self.publish))

    @property
    def flags(self) -> list[str]:
        """As `splitter receive` takes them."""
        valued = {"--forward": self.forward, "--exit-allow": self.exit_allow, "--publish": self.publish}
        words = [word for flag, values in valued.items() for value in values for word in (flag, str(value))]
        return ["--exit"] * self.exit + words

    def allows(self, ip: Ip, is_own: Callable[[Ip], bool]) -> bool:
        """The receiver's own public address may lead to services that its firewall hides."""
        return any(ip in each for each in self.exit_allow) or (self.exit and is_public(ip) and not is_own(ip))

    def choose(self, asked: Target | None, *, udp: bool) -> tuple[Target, bool]:
        """The target, and whether it is granted by name. If not, `allows` must judge its addresses.

        Names are compared as written and never looked up, so no answer from DNS can widen the list.
        """
        choices = [(each.host, each.port) for each in dict.fromkeys(self.forward) if each.udp == udp]
        if asked in choices or (asked is None and len(choices) == 1):
            return asked or choices[0], True
        if asked is not None and self.is_exit:
            return asked, False
        names = ", ".join(map(str, dict.fromkeys(self.forward)))
        if not names:
            reason = "the receiver forwards nothing: start it with --forward HOST:PORT, or --exit for a proxy"
        elif asked is None:
            reason = f"the receiver has no single target; give the tunnel one with --target: {names}"
        else:
            wanted = printable(format_host_port(asked[0][:LONGEST_HOST], asked[1])) + "/udp" * udp
            reason = f"the receiver does not forward to {wanted}, only to {names}; a proxy needs --exit there"
        raise Unreachable(reason, Refused.NOT_ALLOWED)

    def check_publish(self, asked: Port) -> None:
        """A port that is granted on all addresses may be opened on any one."""
        if not (is_address(asked.host) and any(_covers(each, asked) for each in self.publish)):
            wanted = printable(str(asked._replace(host=asked.host[:LONGEST_HOST])))
            raise Unreachable(
                f"the receiver may not open that port: start it with --publish {wanted}", Refused.NOT_ALLOWED
            )


def _covers(granted: Port, asked: Port) -> bool:
    ours, theirs = ip_address(granted.host), ip_address(asked.host)
    # :: listens on IPv4 too.
    everywhere = ours.is_unspecified and ours.version >= theirs.version
    return granted[1:] == asked[1:] and (ours == theirs or everywhere)
