"""One file PUT under one name, with regard for what the server already has there."""

import enum
import os
from contextlib import suppress

import anyio
from yarl import URL

from splitter.common.errors import SplitterError
from splitter.send.carrier import Existing, Item, NameTaken, Receipt, Unreadable
from splitter.send.http.body import WholeFile
from splitter.send.http.endpoint import MISSING_PARENT, UNSUPPORTED, Endpoint, parent, with_path
from splitter.send.http.link import HttpLink
from splitter.send.http.message import BodyTransfer, Download, LinkLost, Reply, TryAgain
from splitter.send.http.readback import ReadBack
from splitter.send.http.requester import Requester, refusal
from splitter.send.http.state.register import Record, Register, place

TAKEN = "a file of that name is already on the server"
DIFFERENT = "a different file of that name is already on the server"
VALIDATOR_SECONDS = 5.0


class ServerHas(enum.Enum):
    NOTHING = enum.auto()
    """The name is free, or the server does not say."""
    STUMP = enum.auto()
    """The beginning of our file, as a server that writes in place keeps of a request that was cut off."""
    COPY = enum.auto()
    OTHER = enum.auto()
    """Something that is to be replaced."""


class Put:
    def __init__(self, requester: Requester, register: Register, body: WholeFile, item: Item) -> None:
        self.drafts: set[URL] = set()
        """The temporary names that this upload has used, and that may still exist at a server."""
        self._requester = requester
        self._register = register
        self._body = body
        self._existing = item.existing
        # Many servers make their ETag of a size and a time, which is too little to delete a file on.
        self._trusts_register = not item.for_removal
        self._begun: set[URL] = set()
        """Where an earlier try sent this file, and may have left all or some of it."""
        self._read_backs: dict[tuple[URL, int | None, str, str], ReadBack] = {}
        self._stored: tuple[HttpLink, Endpoint, URL, str] | None = None

    async def attempt(self, link: HttpLink, endpoint: Endpoint, name: str, transfer: BodyTransfer) -> Receipt:
        url = endpoint.target(name, "PUT")
        again = url in self._begun
        found = await self._find(link, endpoint, url, again=again)
        if found is ServerHas.COPY:
            return Receipt(self._body.size, already_there=not again)
        if endpoint.takes_names and "/" in name and found is ServerHas.NOTHING:
            await endpoint.make_folder(link, parent(url))
        self._begun.add(url)
        if found is ServerHas.OTHER and await endpoint.replaces_by_moving(link, url):
            reply = await self._replace(link, endpoint, url, transfer)
        else:
            only_if_new = found is ServerHas.NOTHING and self._existing is not Existing.REPLACE
            reply = await self._put(link, endpoint, url, transfer, only_if_new=only_if_new)
        if reply.status == 412:
            found = await self._find(link, endpoint, url, again=again)
            if found is ServerHas.COPY:
                return Receipt(self._body.size, already_there=not again)
            if found is ServerHas.STUMP:
                raise TryAgain("an earlier try left a part of the file on the server")
            if self._existing is not Existing.REPLACE:
                raise NameTaken("that name is taken (412), and the server does not show by what")
        if not reply.ok:
            raise refusal(link.spec, reply)
        self._stored = link, endpoint, url, reply.validator
        return Receipt(self._body.size)

    async def remember(self) -> None:
        """Note what was stored, so that a later run need not download it. Failing costs only that."""
        if self._stored is None:
            return
        link, endpoint, url, validator = self._stored
        if endpoint.shows_files and not validator:
            with anyio.move_on_after(VALIDATOR_SECONDS), suppress(LinkLost, TryAgain, SplitterError):
                seen = await self._requester.ask(link, "HEAD", url)
                validator = seen.validator if seen.status == 200 and seen.length == self._body.size else ""
        if endpoint.shows_files:
            await self._note(link, url, validator)

    async def _note(self, link: HttpLink, url: URL, validator: str) -> None:
        record = Record(validator, self._body.size, await self._body.sha256())
        await self._register.note(place(link.spec, url), record)

    async def _find(self, link: HttpLink, endpoint: Endpoint, url: URL, *, again: bool) -> ServerHas:
        """Raises NameTaken if something else has the name, and is to keep it."""
        seen = await endpoint.look(link, url)
        if seen is None:
            return ServerHas.NOTHING
        if self._existing is Existing.SKIP and not again:
            raise NameTaken(TAKEN)
        replacing = self._existing is Existing.REPLACE
        try:
            length = await self._agreed_length(link, url, seen, stump=again and not replacing)
        except Unreadable:
            if not replacing:
                raise
            return ServerHas.OTHER
        if length == self._body.size:
            return ServerHas.COPY
        if replacing:
            return ServerHas.OTHER
        if again and length is not None:
            return ServerHas.STUMP
        raise NameTaken(DIFFERENT)

    async def _agreed_length(self, link: HttpLink, url: URL, seen: Reply, *, stump: bool) -> int | None:
        """The length of the server's copy if it matches our file, else None.

        With `stump`, a copy that matches only the beginning of our file counts too.
        """
        body = self._body
        if seen.status == 401:
            raise refusal(link.spec, seen)
        if seen.status != 200:
            raise Unreadable(f"that name is taken or barred: asking for it gave {seen.summary}")
        if seen.length not in (None, body.size) and not (stump and (seen.length or 0) < body.size):
            return None
        record = await self._register.recall(place(link.spec, url)) if self._trusts_register else None
        # Our own earlier try may have changed the content within the second that a validator counts in.
        if record and url not in self._begun and record.describes(seen.validator, seen.length):
            return body.size if record.sha256 == await body.sha256() else None

        async def get(link: HttpLink, span: dict[str, str], download: Download) -> Reply:
            return await self._requester.ask(link, "GET", url, headers=span, download=download)

        version = url, seen.length, seen.validator, seen.headers.get("Last-Modified", "")
        fresh = ReadBack(get, body.holds, seen.validator, seen.length)
        length = await self._read_backs.setdefault(version, fresh).agreed_length(link)
        if length == body.size:
            await self._note(link, url, seen.validator)
        return length

    async def _put(
        self,
        link: HttpLink,
        endpoint: Endpoint,
        url: URL,
        transfer: BodyTransfer,
        *,
        only_if_new: bool = False,
    ) -> Reply:
        async def write(condition: dict[str, str]) -> Reply:
            return await self._requester.ask(link, "PUT", url, transfer, condition)

        async def put() -> Reply:
            if only_if_new:
                return await endpoint.conditions.write_if_new(link, write, _minds_condition)
            return await write({})

        await self._forget(link, url)
        reply = await put()
        if reply.status in MISSING_PARENT and await endpoint.make_folder(link, parent(url), again=True):
            reply = await put()
        return reply

    async def _forget(self, link: HttpLink, url: URL) -> None:
        """Drop what is known of the URL. Call it before a write, so that a crash leaves no stale record."""
        self._read_backs = {key: each for key, each in self._read_backs.items() if key[0] != url}
        if self._existing is Existing.REPLACE:
            await self._register.forget(place(link.spec, url))

    async def _replace(self, link: HttpLink, endpoint: Endpoint, url: URL, transfer: BodyTransfer) -> Reply:
        draft = with_path(url, f"{parent(url).raw_path}.splitter-{os.urandom(8).hex()}.tmp")
        self.drafts.add(draft)
        reply = await self._put(link, endpoint, draft, transfer)
        if reply.ok:
            await self._forget(link, url)
            onto = {"Destination": str(url.with_query(None)), "Overwrite": "T"}
            reply = await self._requester.ask(link, "MOVE", draft, headers=onto)
            # 207 lists what went wrong.
            if reply.ok and reply.status != 207:
                self.drafts.remove(draft)
                return reply
        # Behind a proxy that ends TLS, a server takes the destination for another's, and answers 502.
        if reply.status not in (207, 400, 403, 502, *UNSUPPORTED):
            return reply
        endpoint.moves = False
        return await self._put(link, endpoint, url, transfer)


def _minds_condition(reply: Reply) -> bool:
    return reply.status == 501 or (reply.status == 400 and "if-none-match" in reply.text.lower())
