"""From the paths that a user named to the things to send, found lazily. Walking blocks."""

import os
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from splitter.common.errors import UsageError, describe
from splitter.common.log import log
from splitter.common.proof import Existing
from splitter.common.text import printable
from splitter.send.carrier import Item
from splitter.send.exclusions import Exclusions
from splitter.send.mirror import MARKER_PREFIX
from splitter.send.removal import CLAIM_PREFIX
from splitter.send.tree import WHOLE_TREE, Tree

STANDARD_INPUT = "-"
_TAKEN = "another of the paths arrives under this name; send them apart"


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
    linked: bool = False
    """The name itself is a symbolic link, which was followed to a file."""

    @property
    def is_folder(self) -> bool:
        return self.status is not None and stat.S_ISDIR(self.status.st_mode)

    @property
    def is_file(self) -> bool:
        return self.status is not None and stat.S_ISREG(self.status.st_mode)

    @property
    def size(self) -> int:
        return self.status.st_size if self.status and self.is_file else 0

    def item(self, existing: Existing = Existing.FAIL, tree: Tree = WHOLE_TREE) -> Item:
        symlink = self.status is not None and stat.S_ISLNK(self.status.st_mode)
        path = None if self.path is None else Path(self.path)
        return Item(self.name, path, self.is_folder, existing, symlink, self.parent.modes, tree=tree)


class Root(NamedTuple):
    name: str
    """Empty for a folder whose contents arrive without its name."""
    path: str | None
    anchor: int = 0
    """Exclusion patterns are matched against names from this character on."""
    listed_parts: int = 0
    """So many parts at the end of the path come from a list, and are treated as a walk would treat them."""
    borrowed: bool = False
    """The user named a path that goes through a link to a folder."""
    typed: str = ""
    """The path as the user named it, with its links unresolved."""
    hint: str = ""
    """The likely cause, if nothing has this path."""
    renamed: bool = False
    """The folders in its name are not those in its path."""

    @property
    def is_named_folder(self) -> bool:
        """Whether the user named it, and it is a folder."""
        return bool(self.typed) and (self.anchor > 0 or not self.name)


@dataclass
class Walk:
    """A folder arrives under its own name. Only an empty one is yielded; all are noted in `folders`."""

    roots: Sequence[Root]
    exclusions: Exclusions = field(default_factory=Exclusions)
    symlinks: Symlinks | None = None
    """None copies links to files, and fails on links to folders."""
    tree: Tree = WHOLE_TREE
    folders: dict[str, os.stat_result] = field(default_factory=dict, init=False)
    _owners: dict[str, str | None] = field(default_factory=dict, init=False)
    """The folder that each name at the top comes from, if several roots could supply it."""

    def refuse_clashes(self) -> None:
        """Raise UsageError if something in a nameless folder would get a name that another root has."""
        if len(self.roots) < 2 or all(root.name for root in self.roots):
            return
        self._owners = dict.fromkeys(root.name.partition("/")[0] for root in self.roots)
        for top in (Found("", root.path) for root in self.roots if not root.name):
            # The walk itself reports a folder that cannot be read.
            with suppress(OSError):
                for found in self._inside(top, Parent(), 0):
                    if self._clashes(found.name, top):
                        raise _clash(found.name)

    def _clashes(self, name: str, folder: Found) -> bool:
        if folder.name or not self._owners:
            return False
        # What a crash left claimed gets its own name back.
        return self._owners.setdefault(name.removeprefix(CLAIM_PREFIX), folder.path) != folder.path

    def __iter__(self) -> Iterator[Found]:
        ways: dict[tuple[str, str], Parent | Found | None] = {}
        kept_links: set[str] = set()
        for root in self.roots:
            if root.path is None:
                yield Found(root.name, None)
                continue
            if self._is_excluded(root, root.path):
                continue
            folder = root.name.rpartition("/")[0], root.path.rpartition("/")[0]
            if folder not in ways or not folder[0]:
                ways[folder] = self._way_to(root, root.path)
            way = ways[folder]
            if isinstance(way, Parent):
                yield from self._take(root, root.path, way)
            elif way is not None:
                yield from self._blocked(root, root.path, way, kept_links)

    def _is_excluded(self, root: Root, path: str) -> bool:
        inner = root.name[root.anchor :]
        if not (inner and self.exclusions):
            return False
        is_folder = os.path.isdir(path) and (self.symlinks is Symlinks.COPY or not os.path.islink(path))
        return self.exclusions.cover(inner + "/" * is_folder)

    def _way_to(self, root: Root, path: str) -> Parent | Found | None:
        """Go through the folders in a root's name, or stop at what a walk would not enter."""
        parent = Parent(borrowed=root.borrowed)
        for height in range(0 if root.renamed else root.name.count("/"), 0, -1):
            name, above = root.name.rsplit("/", height)[0], path.rsplit("/", height)[0]
            found = self._look(name, above, parent, named=height >= root.listed_parts)
            if found is None or not found.is_folder:
                return found
            parent = self._enter(found)
        return parent

    def _take(self, root: Root, path: str, parent: Parent) -> Iterator[Found]:
        found = self._look(root.name, path, parent, named=not root.listed_parts)
        if found is None:
            return
        if found.is_folder:
            yield from self._below(found, root.anchor)
        else:
            yield _with_hint(found, root)

    def _blocked(self, root: Root, path: str, obstacle: Found, kept_links: set[str]) -> Iterator[Found]:
        """What becomes of a listed path if one of its folders is missing, or a link that is not followed."""
        try:
            self.tree.lstat(path)
        except OSError as error:
            yield _with_hint(_unreadable(root.name, path, error), root)
            return
        if self.exclusions.match(obstacle.name[root.anchor :]):
            return
        if obstacle.problem:
            yield Found(root.name, path, problem=f"at {printable(obstacle.name)}: {obstacle.problem}")
        elif obstacle.name not in kept_links:
            kept_links.add(obstacle.name)
            # The link is not what the list named, so it must not be removed.
            yield obstacle._replace(parent=obstacle.parent._replace(borrowed=True))

    def _look(self, name: str, path: str, parent: Parent, *, named: bool = False) -> Found | None:
        symlinks = Symlinks.COPY if named else self.symlinks
        try:
            status = self.tree.lstat(path)
            if not stat.S_ISLNK(status.st_mode) or symlinks is Symlinks.KEEP:
                return Found(name, path, status, parent)
            if symlinks is Symlinks.SKIP:
                log.debug("symbolic link skipped", name=printable(name))
                return None
            status = self.tree.stat(path)
        except (OSError, ValueError) as error:
            return _unreadable(name, path, error)
        if not stat.S_ISDIR(status.st_mode):
            return Found(name, path, status, parent, linked=True)
        if named:
            return Found(name, path, status, parent)
        if symlinks is None:
            return Found(name, path, problem="it is a link to a folder: choose --symlinks copy, keep or skip")
        if (status.st_dev, status.st_ino) in parent.ancestors:
            return Found(name, path, problem="it is a link to a folder that holds it, which would never end")
        return Found(name, path, status, parent._replace(borrowed=True))

    def _enter(self, folder: Found) -> Parent:
        status, above = folder.status, folder.parent
        assert status is not None
        ancestors = above.ancestors | {(status.st_dev, status.st_ino)}
        if not folder.name:
            # The folder at the far end is not this one's copy, so it keeps its own permissions and time.
            return above._replace(ancestors=ancestors)
        self.folders.setdefault(folder.name, status)
        return Parent((*above.modes, status.st_mode & 0o777), ancestors, above.borrowed)

    def _below(self, top: Found, anchor: int) -> Iterator[Found]:
        folders = [top]
        while folders:
            folder = folders.pop()
            parent, empty = self._enter(folder), True
            try:
                for found in self._inside(folder, parent, anchor):
                    empty = False
                    if found.is_folder:
                        folders.append(found)
                    else:
                        yield found
            except OSError as error:
                yield _unreadable(folder.name, folder.path, error)
            else:
                if empty and folder.name:
                    yield folder._replace(parent=parent)

    def _inside(self, folder: Found, parent: Parent, anchor: int) -> Iterator[Found]:
        excluded = self.exclusions.match if self.exclusions else None
        assert folder.path is not None
        above = os.path.join(folder.path, "")
        with self.tree.scandir(folder.path) as entries:
            for entry in entries:
                path = above + entry.name
                name = f"{folder.name}/{entry.name}" if folder.name else entry.name
                if entry.name.startswith(MARKER_PREFIX):
                    continue
                if excluded and excluded(name[anchor:] + "/" * self._arrives_as_folder(entry)):
                    continue
                if found := self._look(name, path, parent):
                    yield Found(name, path, problem=_TAKEN) if self._clashes(name, folder) else found

    def _arrives_as_folder(self, entry: os.DirEntry[str]) -> bool:
        try:
            return entry.is_dir(follow_symlinks=self.symlinks is Symlinks.COPY)
        except OSError:
            return False


def _unreadable(name: str, path: str | None, error: OSError | ValueError) -> Found:
    return Found(name or str(path), path, problem=f"cannot read it: {describe(error)}")


def _with_hint(found: Found, root: Root) -> Found:
    if found.problem and root.hint and not os.path.lexists(root.path or ""):
        return found._replace(problem=f"{found.problem}; {root.hint}")
    return found


def find_roots(paths: Sequence[str], stdin_name: str = "stdin", *, contents: bool = False) -> list[Root]:
    """Raise UsageError for a path that does not exist, or for two that would get the same name."""
    return distinct(
        [Root(stdin_name, None) if text == STANDARD_INPUT else _root(text, contents) for text in paths]
    )


def distinct(roots: Sequence[Root]) -> list[Root]:
    by_name: dict[str, Root] = {}
    for root in roots:
        if by_name.setdefault(root.name or str(root.path), root).path != root.path:
            raise _clash(root.name)
    for root in by_name.values():
        folder = root.name
        while folder := folder.rpartition("/")[0]:
            if (outer := by_name.get(folder)) and outer.path is not None:
                inner = outer.path + root.name[len(folder) :]
                if inner != root.path and os.path.lexists(inner):
                    raise _clash(root.name)
    return list(by_name.values())


def _clash(name: str) -> UsageError:
    return UsageError(f"two of the paths would both arrive as {printable(name)}; send them apart")


def _root(text: str, contents: bool) -> Root:
    try:
        folder = stat.S_ISDIR(os.stat(text).st_mode)
        # `..` after a link leads to the parent of its target, so it cannot be folded away as text.
        path = Path(text).absolute()
        path = path.resolve() if path.name == ".." else path.parent.resolve() / path.name
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {printable(text)}: {describe(error)}") from None
    if not path.name:
        raise UsageError("the root folder has no name to arrive under; name the folders in it")
    typed = Path(text)
    borrowed = _goes_through_link(typed if folder else typed.parent)
    if folder and contents:
        return Root("", str(path), borrowed=borrowed, typed=str(typed))
    anchor = len(path.name) + 1 if folder else 0
    return Root(path.name, str(path), anchor, borrowed=borrowed, typed=str(typed))


def _goes_through_link(folder: Path) -> bool:
    chosen = chosen_parts(str(folder), own_folders())
    return any(map(os.path.islink, [folder, *folder.parents][:chosen]))


def own_folders() -> list[list[str]]:
    """The parts of the home folder and the working directory, as a shell writes them for `~` and `$PWD`."""
    folders = [os.environ.get("HOME", "")]
    # A program that changes folder before it starts us leaves PWD stale.
    with suppress(OSError):
        if os.path.samefile(working := os.environ.get("PWD", ""), "."):
            folders.append(working)
    return [parts_of(folder) for folder in folders if folder.startswith("/")]


def chosen_parts(path: str, own: Sequence[list[str]]) -> int:
    """How many parts at the end of a path the user chose. Links on the way to their own folders are given."""
    parts, given = parts_of(path), 0
    if path.startswith("/"):
        while given < len(parts) and any(parts[: given + 1] == folder[: given + 1] for folder in own):
            given += 1
    return len(parts) - given


def parts_of(path: str) -> list[str]:
    return [part for part in path.split("/") if part not in ("", ".")]
