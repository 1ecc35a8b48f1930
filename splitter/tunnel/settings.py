"""What the user asks of a tunnel's near end."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from splitter.common.address import is_loopback
from splitter.common.errors import UsageError
from splitter.links.parse import SOCKET_SCHEMES
from splitter.links.spec import LinkSpec
from splitter.tunnel.bypass import Bypass
from splitter.tunnel.grants import EVERYWHERE, Grants
from splitter.tunnel.targets import Forward, Port
from splitter.wire.frames import Option


@dataclass(frozen=True)
class TunnelSettings:
    local: Sequence[Forward] = ()
    remote: Sequence[Forward] = ()
    proxies: Sequence[Port] = ()
    proxy_login: tuple[str, str] | None = field(default=None, repr=False)
    bypass: Bypass = field(default_factory=Bypass)
    duplicate: bool = True
    """A light flow of datagrams takes two links."""

    def __post_init__(self) -> None:
        local, proxies, remote = self.ports
        for ports in (local + proxies, remote):
            if twice := next((each for each in ports if each.port and ports.count(each) > 1), None):
                raise UsageError(f"{twice} is given twice: choose another port for one")
        if (
            exposed := next((each for each in self.proxies if not is_loopback(each.host)), None)
        ) and not self.proxy_login:
            raise UsageError(
                f"a proxy on {exposed} would be open to others, and needs a login: put user:password in a "
                "file, and name it with --proxy-auth-file (proxy_auth_file in a config)"
            )

    def __bool__(self) -> bool:
        return any(self.ports)

    @property
    def ports(self) -> tuple[list[Port], list[Port], list[Port]]:
        """Those of the local forwards, the proxies and the remote forwards."""
        return [each.listen for each in self.local], list(self.proxies), [each.listen for each in self.remote]

    @property
    def newer_features(self) -> list[str]:
        """Those that need a receiver with the extension FORWARDS."""
        udp = any(each.listen.udp for each in self.local)
        return [name for name, used in (("UDP", udp), ("-R", self.remote), ("-D", self.proxies)) if used]

    @property
    def grants(self) -> Grants:
        """For a receiver that ssh starts. As with ssh's -D, a proxy reaches all that the account could."""
        forward = [Port(*each.target, each.listen.udp) for each in self.local if each.target]
        return Grants(forward, exit_allow=EVERYWHERE if self.proxies else (), publish=self.ports[2])

    def options(self, forward: Forward | None = None) -> Option:
        """For a forward, or else for a proxy's datagrams."""
        udp, live = forward is None or forward.listen.udp, forward is not None and forward.live
        return Option(Option.UDP * udp | Option.COPIED * self.duplicate | Option.LIVE * live)

    def exposures(self) -> Iterator[str]:
        """A warning for each port that lets others in."""
        for host in dict.fromkeys(
            each.listen.host for each in self.local if not is_loopback(each.listen.host)
        ):
            fix = "127.0.0.1 keeps it to this machine"
            yield f"whoever can reach {host} can use the target, without a token; {fix}"


def check_tunnel_links(specs: Sequence[LinkSpec]) -> None:
    for spec in specs:
        if spec.url.scheme not in SOCKET_SCHEMES:
            raise UsageError(
                f"a tunnel needs tcp:// or tls:// links to `splitter receive`, not {spec.url.scheme}://"
            )
