"""The disk's free space, promised to files before their first byte, so that each that starts can end.

It also removes the partial files that stand in the way or have expired. Every call blocks.
"""

import math
import threading
import time
from dataclasses import dataclass

from splitter.common.log import log
from splitter.common.units import format_size
from splitter.receive.disk.folder import Folder
from splitter.receive.disk.leftovers import Leftover, find_leftovers, is_unlocked
from splitter.receive.rejection import Rejection
from splitter.wire.frames import DISK_FULL, Status

BLOCK = 4096
# Asking a network file system takes a round trip, and listing a large folder takes longer. An answer that
# leaves room, and a listing, are used for this long.
TRUSTED_SECONDS = 0.5


@dataclass(slots=True)
class Claim:
    key: str
    lineage: bytes
    needed: int
    """The bytes that the file has yet to write."""
    frees: int
    """The bytes of the file that it will replace."""


class NoRoomYet(Exception):
    """The file does not fit, but may once some of the files under way have ended."""

    def __init__(self, claim: Claim, predecessors: list[str]) -> None:
        self.growth = claim.needed - claim.frees
        self.predecessors = predecessors
        """The keys of the files under way that are other versions of it."""


class Room:
    def __init__(self, folder: Folder) -> None:
        self.lock = threading.RLock()
        """Held from opening a partial file until its `reserve`, so that it is not removed in between."""
        self._folder = folder
        self._claims: dict[str, Claim] = {}
        self._free = self._available = 0.0
        self._leftovers: dict[str, Leftover] = {}
        self._asked_at = self._listed_at = -math.inf

    def reserve(self, claim: Claim, *, resuming: bool) -> None:
        blocks = -(-claim.needed // BLOCK) * BLOCK
        if blocks > self._available or time.monotonic() - self._asked_at > TRUSTED_SECONDS:
            self._find_room(claim, blocks, resuming)
        self._available -= blocks
        self._claims[claim.key] = claim

    def release(self, claim: Claim, *, kept: bool) -> None:
        """`kept` says that its partial file stays."""
        if kept:
            with self.lock:
                if self._claims.pop(claim.key, None):
                    self._listed_at = -math.inf
        else:
            self._claims.pop(claim.key, None)

    def _find_room(self, claim: Claim, blocks: int, resuming: bool) -> None:
        under_way = self._ask()
        if blocks > self._available and self.remove_dead(claim):
            under_way = self._ask()
        if blocks <= self._available:
            return
        predecessors = [each.key for each in under_way if each.lineage == claim.lineage]
        coming = sum(each.frees for each in under_way)
        if predecessors or (coming and blocks <= self._free + coming):
            raise NoRoomYet(claim, predecessors)
        if not (resuming and self._evict(claim.key, blocks - self._available)):
            free = format_size(int(self._available))
            room = f"the file needs {format_size(claim.needed)}, and {free} is free"
            raise Rejection(f"{DISK_FULL}: {room}", Status.UNAVAILABLE)

    def _ask(self) -> list[Claim]:
        """Return the files under way. They are noted first, so that one that ends meanwhile is not missed."""
        under_way = list(self._claims.copy().values())
        promised, free = sum(each.needed for each in under_way), self._folder.free_bytes
        self._free = math.inf if free is None else free
        self._available = max(self._free - promised, 0)
        self._asked_at = time.monotonic()
        return under_way

    def remove_dead(self, successor: Claim) -> bool:
        """Remove the partial files that are of no more use, and return whether there were any."""
        with self.lock:
            if time.monotonic() - self._listed_at > TRUSTED_SECONDS:
                self._list()
            dead = [
                each
                for each in self._leftovers.values()
                if each.key != successor.key and each.is_dead(successor.lineage) and self._is_idle(each)
            ]
            for each in dead:
                self._remove(each, "partial file removed to make room for another")
            return bool(dead)

    def _evict(self, key: str, lacking: float) -> bool:
        """Remove smaller idle partial files to make room, and return whether that was enough.

        Otherwise partial files that fill the disk would wait for each other for ever.
        """
        self._list()
        own = self._leftovers.get(key, Leftover(key)).size
        victims = []
        for other in sorted(self._leftovers.values(), key=lambda each: each.size):
            if lacking > 0 and other.size <= own and other.key != key and self._is_idle(other):
                victims.append(other)
                lacking -= other.size
        if lacking > 0:
            return False
        for other in victims:
            self._remove(other, "partial file removed to make room for another")
        return True

    def expire(self, seconds: float) -> None:
        """Remove the partial files that nothing has written to for this long."""
        for leftover in find_leftovers(self._folder, self._claims).values():
            with self.lock:
                if time.time() - leftover.touched > seconds and self._is_idle(leftover):
                    self._remove(leftover, "abandoned partial file removed")

    def _list(self) -> None:
        self._leftovers = find_leftovers(self._folder, self._claims)
        self._listed_at = time.monotonic()

    def _is_idle(self, leftover: Leftover) -> bool:
        return leftover.key not in self._claims and is_unlocked(self._folder, leftover)

    def _remove(self, leftover: Leftover, event: str) -> None:
        self._folder.discard_partial(leftover.key)
        self._leftovers.pop(leftover.key, None)
        log.info(event, key=leftover.key)
