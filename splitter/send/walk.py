"""From the paths that a user named to the things to send, found lazily. Walking blocks."""

import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from splitter.common.errors import UsageError, describe
from splitter.common.log import log
from splitter.common.text import printable
from splitter.send.carrier import Existing, Item
from splitter.send.exclusions import Exclusions
from splitter.send.existing import MARKER_PREFIX

STANDARD_INPUT = "-"


class Symlinks(StrEnum):
    COPY = "copy"
    SKIP = "skip"
    KEEP = "keep"


class Parent(NamedTuple):
    """What the things in one folder have in common."""

    modes: tuple[int, ...] = ()
    ancestors: frozenset[tuple[int, int]] = frozenset()
    """Devices and inodes, to notice a loop of links."""
    borrowed: bool = False
    """The folder was reached through a symbolic link, so it lies outside the tree that the user named."""


class Found(NamedTuple):
    """One thing that a walk has found. It is lighter than an Item, which most unchanged files never need."""

    name: str
    path: str | None
    """None is standard input."""
    status: os.stat_result | None = None
    parent: Parent = Parent()
    problem: str = ""

    @property
    def is_folder(self) -> bool:
        return self.status is not None and stat.S_ISDIR(self.status.st_mode)

    @property
    def is_file(self) -> bool:
        return self.status is not None and stat.S_ISREG(self.status.st_mode)

    @property
    def size(self) -> int:
        return self.status.st_size if self.status and self.is_file else 0

    def item(self, existing: Existing = Existing.FAIL) -> Item:
        symlink = self.status is not None and stat.S_ISLNK(self.status.st_mode)
        path = None if self.path is None else Path(self.path)
        return Item(self.name, path, self.is_folder, existing, symlink, self.parent.modes)


class Root(NamedTuple):
    name: str
    path: str | None
    anchor: int = 0
    """Exclusion patterns are matched against names from this character on."""
    listed: bool = False
    """It comes from a list, and so is treated as a walk would treat it."""


@dataclass
class Walk:
    """A folder arrives under its own name. Only an empty one is yielded; all are noted in `folders`."""

    roots: Sequence[Root]
    exclusions: Exclusions = field(default_factory=Exclusions)
    symlinks: Symlinks | None = None
    """None copies links to files, and fails on links to folders."""
    folders: dict[str, os.stat_result] = field(default_factory=dict, init=False)

    def __iter__(self) -> Iterator[Found]:
        for root in self.roots:
            if root.path is None:
                yield Found(root.name, None)
                continue
            found = self._look(root.name, root.path, self._parent_of(root, root.path), named=not root.listed)
            inner = root.name[root.anchor :]
            if found is None or (inner and self.exclusions.cover(inner + "/" * found.is_folder)):
                continue
            yield from self._below(found, root.anchor) if found.is_folder else [found]

    def _parent_of(self, root: Root, path: str) -> Parent:
        modes, name = [], root.name
        while name := name.rpartition("/")[0]:
            path = os.path.dirname(path)
            try:
                self.folders[name] = self.folders.get(name) or os.stat(path)
            except OSError:
                break
            modes.append(self.folders[name].st_mode & 0o777)
        return Parent(tuple(reversed(modes)))

    def _look(self, name: str, path: str, parent: Parent, *, named: bool = False) -> Found | None:
        try:
            status = os.stat(path, follow_symlinks=named)
            if not stat.S_ISLNK(status.st_mode) or self.symlinks is Symlinks.KEEP:
                return Found(name, path, status, parent)
            if self.symlinks is Symlinks.SKIP:
                log.debug("symbolic link skipped", name=printable(name))
                return None
            status = os.stat(path)
        except (OSError, ValueError) as error:
            return Found(name, path, problem=f"cannot read it: {describe(error)}")
        if not stat.S_ISDIR(status.st_mode):
            return Found(name, path, status, parent)
        if self.symlinks is None:
            return Found(name, path, problem="it is a link to a folder: choose --symlinks copy, keep or skip")
        if (status.st_dev, status.st_ino) in parent.ancestors:
            return Found(name, path, problem="it is a link to a folder that holds it, which would never end")
        return Found(name, path, status, parent._replace(borrowed=True))

    def _below(self, top: Found, anchor: int) -> Iterator[Found]:
        folders = [top]
        while folders:
            folder = folders.pop()
            status, above, empty = folder.status, folder.parent, True
            assert status is not None
            self.folders[folder.name] = status
            ancestors = above.ancestors | {(status.st_dev, status.st_ino)}
            parent = Parent((*above.modes, status.st_mode & 0o777), ancestors, above.borrowed)
            try:
                for found in self._inside(folder, parent, anchor):
                    empty = False
                    if found.is_folder:
                        folders.append(found)
                    else:
                        yield found
            except OSError as error:
                yield Found(folder.name, folder.path, problem=f"cannot read it: {describe(error)}")
            else:
                if empty:
                    yield folder._replace(parent=parent)

    def _inside(self, folder: Found, parent: Parent, anchor: int) -> Iterator[Found]:
        excluded = self.exclusions.match if self.exclusions else None
        with os.scandir(folder.path) as entries:
            for entry in entries:
                name = f"{folder.name}/{entry.name}"
                if entry.name.startswith(MARKER_PREFIX):
                    continue
                if excluded and excluded(name[anchor:] + "/" * entry.is_dir()):
                    continue
                if found := self._look(name, entry.path, parent):
                    yield found


def find_roots(paths: Sequence[str], stdin_name: str = "stdin") -> list[Root]:
    """Raise UsageError for a path that does not exist, or for two that would get the same name."""
    return distinct([Root(stdin_name, None) if text == STANDARD_INPUT else _root(text) for text in paths])


def distinct(roots: Sequence[Root]) -> list[Root]:
    by_name: dict[str, Root] = {}
    for root in roots:
        if by_name.setdefault(root.name, root).path != root.path:
            raise UsageError(f"two of the paths would both arrive as {printable(root.name)}; send them apart")
    return list(by_name.values())


def _root(text: str) -> Root:
    try:
        folder = stat.S_ISDIR(os.stat(text).st_mode)
        # `..` after a link leads to the parent of its target, so it cannot be folded away as text.
        path = Path(text).absolute()
        path = path.resolve() if path.name == ".." else path.parent.resolve() / path.name
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {printable(text)}: {describe(error)}") from None
    if not path.name:
        raise UsageError("the root folder has no name to arrive under; name the folders in it")
    return Root(path.name, str(path), len(path.name) + 1 if folder else 0)
