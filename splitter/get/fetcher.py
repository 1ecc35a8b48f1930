"""What every kind of source offers: links to it, and the fetching of one URL over them."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from urllib.parse import unquote_to_bytes

from yarl import URL

from splitter.common.proof import Existing
from splitter.get.outcomes import Outcomes
from splitter.get.output import Output
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.receive.landing import Disk
from splitter.send.exclusions import Exclusions
from splitter.wire.frames import arrival_name


@dataclass(frozen=True)
class Order:
    """One URL to get, which may stand for a file or for a folder."""

    url: URL = field(repr=False)
    """It has the links' scheme, host and port. Its query may hold a secret."""
    into: Disk | Output
    outcomes: Outcomes = field(default_factory=Outcomes)
    existing: Existing = Existing.FAIL
    exclusions: Exclusions = field(default_factory=Exclusions)
    sha256: bytes | None = None
    replaced_names: frozenset[str] = frozenset()
    """Those that the command's URLs replace. No other file may arrive under one."""

    @property
    def one_file(self) -> bool:
        """Whether a folder is to be refused."""
        return self.sha256 is not None or isinstance(self.into, Output)

    def fail(self, reason: str) -> None:
        # The rest of a URL may hold a secret.
        self.outcomes.failed(last_name(self.url) or self.url.host or "", reason)


def last_name(url: URL) -> str:
    return os.fsdecode(arrival_name(unquote_to_bytes(url.raw_path)))


class Fetcher(ABC):
    """A new kind is registered in `getter.py`."""

    def __init__(self, context: LinkContext) -> None:
        self.context = context

    @abstractmethod
    def make_link(self, spec: LinkSpec) -> Link:
        """A link that carries this fetcher's files for as long as its `run` runs."""

    @abstractmethod
    async def fetch(self, order: Order) -> None:
        """Return once each file is stored or has failed, and `order.outcomes` knows which.

        Several calls may run at once, and each may be cancelled alone. Raise DeliveryError if this URL
        fails as a whole, and any other SplitterError if every URL would.
        """

    async def run(self) -> None:  # noqa: B027
        """Housekeeping, run beside the fetches until cancelled."""
