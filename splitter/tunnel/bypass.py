"""The destinations that a proxy reaches directly, and not through the receiver."""

from collections.abc import Iterable
from dataclasses import dataclass

from splitter.common.address import is_address, is_host
from splitter.common.errors import UsageError
from splitter.tunnel.grants import Network, parse_network, plain_ip


@dataclass(frozen=True)
class Bypass:
    domains: frozenset[str] = frozenset()
    networks: tuple[Network, ...] = ()

    @classmethod
    def parse(cls, texts: Iterable[str]) -> "Bypass":
        """Each text may hold several, with commas between them, as in NO_PROXY."""
        domains, networks = set(), []
        for entry in filter(None, (each.strip() for text in texts for each in text.split(","))):
            if is_address(entry.partition("/")[0]):
                networks.append(parse_network(entry))
            elif is_host(domain := entry.removeprefix("*").strip(".")):
                domains.add(_canonical(domain))
            else:
                raise UsageError("write each as a domain or a network, like example.org or 10.0.0.0/8")
        return cls(frozenset(domains), tuple(networks))

    def __bool__(self) -> bool:
        return bool(self.domains or self.networks)

    @property
    def written(self) -> list[str]:
        return [*sorted(self.domains), *map(str, self.networks)]

    def covers(self, host: str) -> bool:
        """A domain covers its subdomains. A name is not looked up, so no network covers it."""
        if not self:
            return False
        if is_address(host):
            return any(plain_ip(host) in each for each in self.networks)
        labels = _canonical(host).split(".")
        return any(".".join(labels[start:]) in self.domains for start in range(len(labels)))


def _canonical(host: str) -> str:
    return host.encode("idna").decode().lower().removesuffix(".")
