"""From the paths that a user named to the items to send, found lazily."""

import os
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path

from splitter.common.errors import UsageError, describe
from splitter.common.text import printable
from splitter.send.carrier import Item

STANDARD_INPUT = "-"


def walk(paths: Sequence[str], stdin_name: str = "stdin") -> Iterator[Item]:
    """Raise UsageError at once for a path that does not exist, or for two that would get the same name.

    A folder arrives under its own name. Within it, a link to a file is sent as that file; anything else that
    cannot be sent, a link to a folder included, becomes an item that fails with its reason.
    """
    roots: dict[str, Item] = {}
    for text in paths:
        item = Item(stdin_name, None) if text == STANDARD_INPUT else _root(text)
        if roots.setdefault(item.name, item) != item:
            raise UsageError(f"two of the paths would both arrive as {printable(item.name)}; send them apart")
    return (item for root in roots.values() for item in (_below(root) if root.folder else [root]))


def _root(text: str) -> Item:
    try:
        folder = stat.S_ISDIR(os.stat(text).st_mode)
        # `..` after a link leads to the parent of its target, so it cannot be folded away as text.
        path = Path(text).absolute()
        path = path.resolve() if path.name == ".." else path.parent.resolve() / path.name
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {printable(text)}: {describe(error)}") from None
    if not path.name:
        raise UsageError("the root folder has no name to arrive under; name the folders in it")
    return Item(path.name, path, folder)


def _below(root: Item) -> Iterator[Item]:
    folders = [root]
    while folders:
        folder = folders.pop()
        assert folder.path is not None
        empty = True
        try:
            with os.scandir(folder.path) as entries:
                for entry in entries:
                    empty = False
                    item = Item(
                        f"{folder.name}/{entry.name}", Path(entry.path), entry.is_dir(follow_symlinks=False)
                    )
                    if item.folder:
                        folders.append(item)
                    else:
                        yield item
        except OSError:
            # Opening it as a file fails for the same reason, and is reported like any other failure.
            yield Item(folder.name, folder.path)
        else:
            if empty:
                yield folder
