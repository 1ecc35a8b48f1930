"""One name at a web or S3 server, and what can be learnt of it past caches, proxies and refusals."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import anyio

from splitter.common import proof
from splitter.common.proof import NO, UNKNOWN, YES, Evidence
from splitter.send.existing import Sighting
from splitter.web.message import ABSENT, UNSUPPORTED, Download, LinkLost, Reply, TryAgain, Way

CLEAN_UP_SECONDS = 5.0
SHOWN = (200, 206, 416)
PAST_CACHES = {"Cache-Control": "no-cache", "Pragma": "no-cache"}
_OWN_NAME = re.compile(r"(\.splitter(-marker)?|splitter-probe)-[0-9a-f]{16}(\..*)?")


@dataclass
class Manners:
    """How a server answers for its names, whichever link has learnt it."""

    ignores_tags: bool = False
    """A query that is added to get past caches leaves the name the same."""
    tells: bool = False
    """It has called a name free."""
    shows: bool = False
    """It has shown a file."""
    method: str = "HEAD"
    refusal: int | None = None
    """Its answer for a name that is surely unused, if that is neither "free" nor a success."""


class Place(ABC):
    takes_tag = True
    """False if a signature may cover the whole of its URL."""
    has_query = False
    """A refusal may then be of the tag alone."""
    has_neighbours = True
    """False for the one URL that takes uploads, which may know no other method."""

    def __init__(self, manners: Manners, last_name: str) -> None:
        self.manners = manners
        self.last_name = last_name
        self._tagged = False

    @abstractmethod
    async def ask(
        self,
        way: Way,
        method: str,
        headers: Mapping[str, str],
        tag: str = "",
        download: Download | None = None,
    ) -> Reply:
        """One request without a body. A `tag` is added to the query. Raises for a refusal that may pass."""

    @abstractmethod
    def beside(self, name: str) -> "Place":
        """Another name in the same folder."""

    def unused_neighbour(self) -> "Place":
        return self.beside(f"splitter-probe-{os.urandom(8).hex()}")

    def check_refusal(self, way: Way, reply: Reply) -> None:  # noqa: B027
        """Raise if a refusal to show the name has a cause that would stop an upload too."""

    async def look(self, way: Way) -> Sighting:
        manners, self._tagged = self.manners, self.takes_tag
        first = reply = await self._glance(way)
        as_ever = reply.status in (manners.refusal, 401) and not self.has_query
        settled = reply.status in SHOWN or as_ever or (reply.status in ABSENT and manners.ignores_tags)
        if self._tagged and not settled:
            # The server may mind the tag, or take it for a part of the name.
            self._tagged = False
            plain = await self._glance(way)
            self._tagged = plain.is_cached
            reply = first if plain.is_cached else plain
        if reply.is_cached:
            return Sighting(UNKNOWN, doubt="a cache answers in the server's place", doubt_may_pass=True)
        if reply.status in ABSENT:
            manners.tells = True
            return Sighting(NO)
        if reply.status not in SHOWN:
            self.check_refusal(way, reply)
        if await self._is_so_for_any_name(way, reply):
            return Sighting(UNKNOWN, write_only=YES, doubt="the server shows no names")
        if reply.for_any_name:
            raise TryAgain("the answers for unused names differ from one request to the next")
        if reply.status in SHOWN:
            manners.shows, manners.ignores_tags = True, manners.ignores_tags or self._tagged
            modified, contested = reply.time("Last-Modified"), first.status in ABSENT
            return Sighting(YES, _size(reply), reply.validator, modified, contested=contested)
        if reply.is_redirect:
            return Sighting(YES)
        return Sighting(UNKNOWN, doubt=f"asking for it gave {reply.summary}")

    async def _is_so_for_any_name(self, way: Way, reply: Reply) -> bool:
        manners = self.manners
        if not self.has_neighbours and reply.status in UNSUPPORTED:
            return True
        if manners.tells:
            return False
        if reply.status == manners.refusal:
            return True
        control = await self.unused_neighbour()._glance(way)
        manners.tells |= control.status in ABSENT
        if not (control.ok or manners.tells):
            manners.refusal = control.status
        return control.status == reply.status and not manners.tells

    async def _glance(self, way: Way) -> Reply:
        if self.manners.method == "HEAD":
            reply = await _confirmed(lambda: self._read(way, "HEAD", {}))
            # A second refused login would tell nothing more.
            if reply.status in (*SHOWN, *ABSENT, 401):
                return reply
            # A CDN may turn HEAD into GET, which breaks a signature. And only GET's refusal has words.
            if reply.status in (403, *UNSUPPORTED):
                self.manners.method = "GET"
        return await self._first_byte(way)

    async def _first_byte(self, way: Way) -> Reply:
        async def take(head: Reply, block: bytes) -> bool:
            return (head.length or 0) == 1

        return await _confirmed(lambda: self.get(way, {"Range": "bytes=0-0"}, Download(1, take)))

    async def get(self, way: Way, headers: Mapping[str, str], download: Download) -> Reply:
        """Asks in the way in which the last look got its answer."""
        return await self._read(way, "GET", headers, download)

    async def _read(
        self, way: Way, method: str, headers: Mapping[str, str], download: Download | None = None
    ) -> Reply:
        tag = os.urandom(8).hex() if self._tagged else ""
        return await self.ask(way, method, {**PAST_CACHES, **headers}, tag, download)

    async def serves(self, way: Way) -> Evidence:
        """Whether the server can read the file now."""
        if (seen := await self.look(way)).taken is not YES:
            return seen.taken
        if seen.contested:
            return UNKNOWN
        reply = await self._first_byte(way)
        if reply.status in ABSENT:
            return NO
        return YES if reply.status in SHOWN and not reply.is_cached else UNKNOWN

    async def while_stored(self, way: Way, observe: Callable[[], Awaitable[Evidence]]) -> Evidence | None:
        """As `Carrier.with_marker`, for the marker's own place."""
        trial = await self.delete_own(way)
        if not (trial.ok or trial.status in ABSENT):
            return None
        try:
            shown = (await self.ask(way, "PUT", {})).ok and (await self.look(way)).taken is YES
            return await observe() if shown else UNKNOWN
        finally:
            with anyio.move_on_after(CLEAN_UP_SECONDS, shield=True), suppress(LinkLost, TryAgain):
                await self.delete_own(way)

    async def delete_own(self, way: Way) -> Reply:
        """Delete a draft, a marker or filler. Its random name shows that we made it."""
        ours = Evidence.of(bool(_OWN_NAME.fullmatch(self.last_name)))
        if not proof.may_delete_remotely(ours=ours, spare=ours):
            raise AssertionError("a name that splitter did not make was to be deleted")
        return await self.ask(way, "DELETE", {})


async def _confirmed(ask: Callable[[], Awaitable[Reply]]) -> Reply:
    """A portal may have given one answer and gone, so a doubtful one counts when it is repeated."""
    reply = await ask()
    if not reply.doubtful or reply.for_any_name:
        return reply
    again = await ask()
    if again.doubtful and len({(each.status, each.length, each.validator) for each in (reply, again)}) > 1:
        raise TryAgain("the answers for that name differ from one request to the next")
    return again


def _size(reply: Reply) -> int | None:
    if reply.status == 416:
        return 0
    if reply.encoding:
        return None
    if "Content-Range" not in reply.headers:
        return reply.length
    total = re.search(r"/(\d{1,19})\s*$", reply.headers["Content-Range"])
    return int(total[1]) if total else None
