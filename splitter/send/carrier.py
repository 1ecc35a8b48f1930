"""What every kind of destination offers: links to it, and the delivery of one item over them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path

from splitter.common.errors import SplitterError
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec


@dataclass(frozen=True, slots=True)
class Item:
    name: str
    """Relative, with `/` between folders, and decoded as `os.fsdecode` does."""
    path: Path | None
    """None is standard input."""
    folder: bool = False
    """An empty folder. One that holds files comes into being with them."""


@dataclass(frozen=True, slots=True)
class Receipt:
    """The far end holds the item durably."""

    size: int
    already_there: bool = False


class DeliveryError(SplitterError):
    """One item failed and the others can go on. The message gives the cause without the item's name."""

    def __init__(self, message: str, *, retry: bool = False) -> None:
        super().__init__(message)
        self.retry = retry
        """The cause may pass by itself, as a full disk or a file being rewritten may."""


class Carrier(ABC):
    concurrency: int
    """How many calls of `deliver` to keep going at once."""

    def __init__(self, context: LinkContext) -> None:
        self.context = context

    @abstractmethod
    def make_link(self, spec: LinkSpec) -> Link:
        """A link that carries this carrier's items for as long as its `run` runs."""

    @abstractmethod
    async def deliver(self, item: Item) -> Receipt:
        """Return once the item is safe at the far end, however long the links are down.

        Raise DeliveryError if this item fails, and any other SplitterError if every item would.
        """

    async def run(self) -> None:  # noqa: B027
        """Housekeeping, run beside the deliveries until cancelled."""
