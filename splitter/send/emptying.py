"""The order in which `--remove-source-files` takes a tree, so that no removal makes another file unsendable.

A symbolic link could never be sent once what it leads to is gone, so links go first.
"""

import os
from collections.abc import Iterator
from contextlib import suppress

from anyio import to_thread

from splitter.common.errors import describe
from splitter.common.proof import Risks
from splitter.send.removal import Delivered, Remover, is_claim, put_back
from splitter.send.walk import Found, Walk

LONGEST_CHAIN_OF_LINKS = 40


class Emptying:
    def __init__(self, walk: Walk, accepted: Risks) -> None:
        self._walk, self._accepted = walk, accepted
        self._remover = Remover()
        self._taken: set[str] = set()
        self._links: list[tuple[Found, Delivered]] = []
        self._still_needed: set[str] = set()
        """What a link that has failed leads through, and to."""

    def first(self) -> Iterator[Found]:
        """Links, and empty folders. What a crash left claimed is put back first."""
        for found in self._walk:
            claimed = is_claim(found.path or "") and not (found.is_folder or found.parent.borrowed)
            early = claimed or found.is_folder or _is_reached_by_link(found)
            if early and (found := _put_back(found) if claimed else found).name not in self._taken:
                self._taken.add(found.name)
                yield found

    def rest(self) -> Iterator[Found]:
        # Claims and empty folders are this run's own doing by now.
        for found in self._walk:
            if not (found.name in self._taken or found.is_folder or is_claim(found.path or "")):
                yield found

    def failed(self, found: Found) -> None:
        if found.path is not None and _is_reached_by_link(found):
            self._still_needed.update(_way_from(found.path)[found.linked :])

    def postpone(self, found: Found, link: Delivered) -> None:
        self._links.append((found, link))

    async def postponed(self) -> list[tuple[Found, Delivered]]:
        """The delivered links, each before any that it leads through."""
        links, self._links = self._links, []
        return await to_thread.run_sync(lambda: sorted(links, key=lambda each: -len(_way_from(each[1].path))))

    async def remove(self, file: Delivered) -> str | None:
        """None if it is removed, or else why not."""
        if self._still_needed and _way_from(file.path)[0] in self._still_needed:
            return "is not removed, because a link to it has failed"
        try:
            objection = await self._remover.remove(file, self._accepted)
        except OSError as error:
            return f"cannot be removed: {describe(error)}"
        return None if objection is None else f"is not removed, because {objection}"


def _put_back(claim: Found) -> Found:
    try:
        path = put_back(claim.path or "")
    except OSError as error:
        return claim._replace(problem=f"cannot give it back its name: {describe(error)}")
    return claim._replace(name=claim.name[: claim.name.rfind("/") + 1] + path.name, path=str(path))


def _is_reached_by_link(found: Found) -> bool:
    return found.linked or found.parent.borrowed


def _way_from(path: str) -> list[str]:
    """The path and each one that it links on to, with the links among their folders resolved."""
    way: list[str] = []
    with suppress(OSError):
        while len(way) <= LONGEST_CHAIN_OF_LINKS:
            folder, name = os.path.split(path)
            way.append(os.path.join(os.path.realpath(folder), name))
            path = os.path.join(os.path.dirname(way[-1]), os.readlink(way[-1]))
    return way
