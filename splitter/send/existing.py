"""What follows, at any destination, when a file's name is taken there."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import anyio
from anyio import to_thread

from splitter.common.errors import describe
from splitter.common.names import MOST_COPIES, dated_names
from splitter.send.carrier import (
    Carrier,
    DeliveryError,
    DestinationTrouble,
    Existing,
    Item,
    NameTaken,
    Receipt,
    Unreadable,
)

MARKER_PREFIX = ".splitter-marker-"
FOLDERS_REMEMBERED = 10_000


async def deliver_under_free_name(carrier: Carrier, item: Item) -> Receipt:
    """Deliver the item, under a dated name if its own is taken and both files are to be kept.

    The date is the file's own modification time, so a retry finds the copy that an earlier try made.
    """
    try:
        return await carrier.deliver(item)
    except NameTaken:
        if item.existing is not Existing.KEEP_BOTH or item.path is None or item.fingerprint.stamp is None:
            raise
        modified = item.fingerprint.stamp.modified
    for name in dated_names(item.name, modified):
        try:
            return replace(await carrier.deliver(replace(item, name=name)), stored_as=name)
        except Unreadable:
            # It is probably our own copy, and going on would add another at every try.
            raise
        except NameTaken:
            continue
    raise DeliveryError(f"{MOST_COPIES} different files of that name and time are already there")


class MirrorCheck:
    """A destination that stores into the source's own folder finds every file "already there".

    Deleting the source would then leave no copy. A marker file, seen at the far end, gives that away.
    """

    def __init__(self) -> None:
        self._apart: set[tuple[Path, str]] = set()
        self._lock = anyio.Lock(fast_acquire=True)

    async def run(self, carrier: Carrier, item: Item) -> None:
        if item.path is None or item.folder:
            return
        here, there = item.path.parent, item.name[: item.name.rfind("/") + 1]
        async with self._lock:
            if (here, there) in self._apart:
                return
            with _marker(await to_thread.run_sync(_make_marker, here)) as name:
                if await carrier.has(there + name):
                    raise DestinationTrouble(
                        "the destination is this file's own folder, so it holds no second copy: "
                        "let it store somewhere else"
                    )
            if len(self._apart) >= FOLDERS_REMEMBERED:
                self._apart.clear()
            self._apart.add((here, there))


def _make_marker(folder: Path) -> str:
    try:
        descriptor, path = tempfile.mkstemp(prefix=MARKER_PREFIX, dir=folder)
    except OSError as error:
        raise DeliveryError(
            f"cannot write to its folder, so it cannot be removed: {describe(error)}", retry=True
        ) from None
    # A web server may run as another user.
    with suppress(OSError):
        os.fchmod(descriptor, 0o644)
    os.close(descriptor)
    return path


@contextmanager
def _marker(path: str) -> Iterator[str]:
    try:
        yield os.path.basename(path)
    finally:
        with suppress(OSError):
            os.unlink(path)
