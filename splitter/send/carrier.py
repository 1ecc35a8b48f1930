"""What every kind of destination offers: links to it, and the delivery of one item over them."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

from splitter.common.errors import DeliveryError, UsageError
from splitter.common.fingerprint import Fingerprint
from splitter.common.progress import Progress
from splitter.common.proof import UNKNOWN, Evidence, Existing
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.tree import WHOLE_TREE, Tree
from splitter.wire.listings import Presence


@dataclass(frozen=True, slots=True)
class Item:
    name: str
    """Relative, with `/` between folders, and decoded as `os.fsdecode` does."""
    path: Path | None
    """None is `content`, or else standard input."""
    folder: bool = False
    """An empty folder. One that holds files comes into being with them."""
    existing: Existing = Existing.FAIL
    """Under KEEP_BOTH the Sender tries a file's dated names, and the carrier those of a stream."""
    symlink: bool = False
    """It is to arrive as a symbolic link."""
    folder_modes: tuple[int, ...] = ()
    """The permissions of the innermost folders in its name, for those that have to be made."""
    for_removal: bool = False
    """The file is then deleted here, so a receipt must prove that the far end has its own identical copy."""
    fingerprint: Fingerprint = field(default_factory=Fingerprint, compare=False)
    """Its Source keeps this up to date, so that the caller can tell afterwards what was sent."""
    progress: Progress = field(default_factory=Progress, compare=False)
    """Its carrier keeps this up to date."""
    tree: Tree = field(default=WHOLE_TREE, compare=False)
    content: bytes | Callable[[int], Awaitable[bytes]] | None = field(default=None, repr=False)
    """Bytes are sent as a file is. A function is read as standard input is, and like `Source.read_some`."""

    @property
    def is_stream(self) -> bool:
        """Whether its size is unknown, and it can be read only once."""
        return self.path is None and not isinstance(self.content, bytes)


@dataclass(frozen=True, slots=True)
class Receipt:
    """How a delivery ended, with the evidence on which the source may be removed."""

    size: int
    already_there: bool = False
    stored_as: str | None = None
    """The name that it has there, if that is not its own."""
    stored: Evidence = field(default=UNKNOWN, compare=False)
    """The far end holds the content that was read."""
    separate: Evidence = field(default=UNKNOWN, compare=False)
    """What it holds is not the source itself. A copy that this delivery wrote never is."""
    modified: float | None = field(default=None, compare=False)
    """The time that a server gives for a copy that was found there."""
    still_served: Callable[[], Coroutine[None, None, Evidence]] | None = field(default=None, compare=False)
    """If set, `separate` also needs this answer, asked while the source is out of the way."""


class NameTaken(DeliveryError):
    """Something else has the item's name. Whoever shows the message adds the ways out."""


class Unreadable(NameTaken):
    """The far end shows that the name is taken, but not by what."""


class NameInDoubt(DeliveryError):
    """The far end does not show whether the name is free, and a write could overwrite something."""

    def __init__(self, cause: str, *, retry: bool = False) -> None:
        super().__init__(
            f"cannot tell whether that name is taken: {cause}; "
            "to overwrite whatever is there, add --existing replace (existing in a config)",
            retry=retry,
        )


class Changed(DeliveryError):
    def __init__(self) -> None:
        super().__init__("it changed while it was being sent", retry=True)


class SizeCeiling:
    """Bars files as large as one that met DestinationTrouble. A full disk may still take smaller ones."""

    def __init__(self) -> None:
        self._size = math.inf
        self.cause = ""

    def lower(self, size: int, cause: str = "") -> None:
        if size < self._size:
            self._size, self.cause = size, cause

    def bars(self, size: int) -> bool:
        return size >= self._size


Listing = Sequence[tuple[str, os.stat_result]]
"""Names as in an Item, each with the status of its file."""


class Finding(NamedTuple):
    """How the far end's copy of an item compares."""

    verdict: Literal["identical", "missing", "different"]
    size: int = 0
    """Of an identical file."""


class Courier(ABC):
    """Delivers items and supplies evidence. `common/proof.py` says whether to overwrite or delete."""

    keeps_symlinks = False
    sees_disk = False
    """`has` is answered from the far end's disk itself, with no cache and no symbolic link in between."""
    concurrency: int
    """How many calls of `deliver` to keep going at once."""

    @property
    def downloaded_bytes(self) -> int:
        """What was fetched from the far end in order to compare it."""
        return 0

    @abstractmethod
    async def deliver(self, item: Item) -> Receipt:
        """Return once the item is safe at the far end, however long the links are down.

        Raise DeliveryError if this item fails, and any other SplitterError if every item would.
        """

    async def verify(self, item: Item) -> Finding:
        """Compare by content, and change nothing. Raise DeliveryError if this item cannot be told."""
        raise UsageError("this kind of destination cannot be read back")

    async def has(self, name: str) -> Evidence:
        """Whether the far end shows a file of this name. Stores nothing."""
        return UNKNOWN

    async def serves(self, name: str) -> Evidence:
        """Whether the far end can read that file now, which a listing from its cache does not show."""
        return UNKNOWN

    async def with_marker(
        self, name: str, marker: str, observe: Callable[[], Awaitable[Evidence]]
    ) -> Evidence | None:
        """What `observe` finds while an empty file called `marker` is beside that file.

        None if no marker is stored, because it could not be deleted again.
        """
        return None

    async def survey(self, files: Listing) -> Sequence[Presence]:
        """What the far end has under each name, where it can say so for many at once."""
        return [Presence.UNKNOWN] * len(files)

    async def finish_folders(self, folders: Listing, existing: Existing) -> None:  # noqa: B027
        """Give folders their permissions and times, where the far end keeps such."""


class Carrier(Courier):
    """A courier with links of its own."""

    def __init__(self, context: LinkContext) -> None:
        self.context = context

    @abstractmethod
    def make_link(self, spec: LinkSpec) -> Link:
        """A link that carries this carrier's items for as long as its `run` runs."""

    async def run(self) -> None:
        """Housekeeping, run beside the deliveries until cancelled."""
