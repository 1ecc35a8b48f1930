"""One file PUT under one name, with regard for what the server already has there."""

import os
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import anyio
from yarl import URL

from splitter.common.errors import SplitterError
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Existing, Write
from splitter.send.carrier import Item, NameTaken, Receipt
from splitter.send.existing import Likeness, Sighting, found_receipt, plan_write
from splitter.send.http.body import WholeFile
from splitter.send.http.endpoint import MISSING_PARENT, Endpoint, UrlPlace, parent
from splitter.send.http.readback import ReadBack
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.register import Record, Register, place
from splitter.web.link import HttpLink
from splitter.web.message import UNSUPPORTED, BodyTransfer, LinkLost, Reply, TryAgain
from splitter.web.requester import refusal

VALIDATOR_SECONDS = 5.0
# In the register, in place of a validator.
NOT_SHOWN = "(not shown)"
REPLACED = "(replaced) "
SENT_BEFORE = "splitter sent a different file under that name, and the server does not show if it is gone"


@dataclass(frozen=True)
class Acknowledged:
    """An upload that was answered with success, which may have come from something on the way."""

    link: HttpLink
    reply: Reply


class Put:
    def __init__(self, dispatcher: Dispatcher, register: Register, body: WholeFile, item: Item) -> None:
        self.drafts: set[UrlPlace] = set()
        """The temporary names that this upload has used, and that may still exist at a server."""
        self.altered = False
        """The server holds something of another size under a name that was free."""
        self._dispatcher = dispatcher
        self._register = register
        self._body = body
        self._item = item
        self._begun: dict[URL, Evidence] = {}
        """Where an earlier try may have left all or some of this file, and if the name was taken before."""
        self._read_backs: dict[tuple[URL, Sighting], ReadBack] = {}
        self._last: tuple[UrlPlace, Sighting] | None = None

    async def attempt(
        self, link: HttpLink, endpoint: Endpoint, name: str, transfer: BodyTransfer
    ) -> Receipt | Acknowledged:
        target = endpoint.place(name)
        again = target.url in self._begun
        seen, write = await self._plan(link, target, again=again)
        if write is Write.NEEDLESS:
            return found_receipt(self._body.size, seen, already_there=not again)
        if endpoint.takes_names and "/" in name and seen.taken is not YES:
            await endpoint.make_folder(link, parent(target.url))
        if self._item.path is not None:
            await endpoint.check_apart(link, target, self._item.path)
        if write is Write.CREATE:
            seen = Sighting(NO)
        self._begun.setdefault(target.url, seen.taken)
        await self._forget(link, target, seen)
        replacing = self._item.existing is Existing.REPLACE and seen.taken is YES
        if replacing and await endpoint.replaces_by_moving(link, target.url):
            reply = await self._replace(link, target, transfer, write)
        else:
            reply = await self._put(link, target, transfer, write)
        if reply.status == 412 and self._item.existing is not Existing.REPLACE:
            seen, write = await self._plan(link, target, again=again)
            if write is Write.NEEDLESS:
                return found_receipt(self._body.size, seen, already_there=not again)
            if write is Write.OVERWRITE:
                raise TryAgain("an earlier try left a part of the file on the server")
            raise NameTaken("that name is taken (412), and the server does not show by what")
        if not reply.ok:
            raise refusal(link.spec, reply)
        self._last = target, seen
        return Acknowledged(link, reply)

    async def confirm(self, upload: Acknowledged) -> Evidence:
        """Whether the server holds the file. It is then noted, so that a later run need not download it."""
        assert self._last is not None
        (target, before), link = self._last, upload.link
        after = Sighting(UNKNOWN, validator=upload.reply.validator)
        if before.write_only is YES:
            if (stored := await link.vouch(upload.reply)) is YES:
                await self._note(_blind_place(link, target), NOT_SHOWN)
            return stored
        if not link.encrypted:
            after = await self._look_again(link, target)
        elif not (after.validator or self._item.for_removal):
            with anyio.move_on_after(VALIDATOR_SECONDS), suppress(LinkLost, TryAgain, SplitterError):
                after = await target.look(link)
        shown = None if link.encrypted else self._shown_stored(target, before, after)
        stored = await link.vouch(upload.reply) if shown is None else shown
        if stored is YES and not self._item.for_removal and after.size in (None, self._body.size):
            await self._note(place(link.spec, target.url), after.validator)
        return stored

    async def _look_again(self, link: HttpLink, target: UrlPlace) -> Sighting:
        async def look(other: HttpLink) -> Sighting:
            return await target.look(other) if other.spec.url == link.spec.url else Sighting(UNKNOWN)

        # Asking at once keeps no other file waiting.
        with suppress(LinkLost, TryAgain):
            return await look(link)
        return await self._dispatcher.errand(look)

    def _shown_stored(self, target: UrlPlace, before: Sighting, after: Sighting) -> Evidence | None:
        """What the name's change says of the upload. None leaves it to the upload's own answer."""
        if after.taken is not YES:
            # A server that has never shown a file may be one that takes its uploads away.
            return UNKNOWN if after.taken is NO and target.manners.shows else None
        if after.size not in (None, self._body.size):
            self.altered = before.taken is NO
            return UNKNOWN
        marks = [
            (before.size, after.size),
            (before.validator or None, after.validator or None),
            (before.modified, after.modified),
        ]
        if before.taken is NO or any(None not in (old, new) and old != new for old, new in marks):
            return YES
        return UNKNOWN if before.validator or before.modified else None

    async def _note(self, key: bytes, validator: str) -> None:
        await self._register.note(key, Record(validator, self._body.size, await self._body.sha256()))

    async def _plan(self, link: HttpLink, target: UrlPlace, *, again: bool) -> tuple[Sighting, Write]:
        seen, existing = await target.look(link), self._item.existing
        if seen.write_only is YES:
            # Such a server may ignore the condition on a write, as nginx does.
            record = await self._register.recall(_blind_place(link, target))
            if record and record.sha256 != await self._body.sha256():
                return seen, await plan_write(existing, Sighting(YES), _differs, words=(SENT_BEFORE,) * 2)
        stump = self._begun.get(target.url) is NO and existing is not Existing.REPLACE
        compare = partial(self._compare, link, target, seen, stump=stump)
        return seen, await plan_write(existing, seen, compare, maybe_ours=again)

    async def _compare(self, link: HttpLink, target: UrlPlace, seen: Sighting, *, stump: bool) -> Likeness:
        """With `stump`, a copy that is only the beginning of our file is what an earlier try left."""
        body = self._body
        if seen.size not in (None, body.size) and not (stump and (seen.size or 0) < body.size):
            return Likeness(NO)
        key = place(link.spec, target.url)
        record = await self._register.recall(key)
        overwritten = (
            record and record.validator == REPLACED + seen.validator and target.url not in self._begun
        )
        if overwritten and self._item.existing is Existing.REPLACE:
            # A cache still shows what we have overwritten.
            return Likeness(UNKNOWN)
        # Many servers make their ETag of a size and a time in seconds. That is too little to delete a file
        # on, and our own earlier try may have changed the content within that second.
        trusted = not (self._item.for_removal or target.url in self._begun)
        if record and trusted and record.describes(seen.validator, seen.size):
            return Likeness(Evidence.of(record.sha256 == await body.sha256()))
        # A folder may have the size 0 too, so an empty file is asked for all the same.
        fresh = ReadBack(target, body.holds, seen.validator, seen.size or None)
        length = await self._read_backs.setdefault((target.url, seen), fresh).agreed_length(link)
        if length == body.size:
            await self._note(key, seen.validator)
            return Likeness(YES)
        return Likeness(NO, our_stump=Evidence.of(stump and length is not None))

    async def _put(self, link: HttpLink, target: UrlPlace, transfer: BodyTransfer, write: Write) -> Reply:
        endpoint, url = target.endpoint, target.url

        async def put(condition: dict[str, str]) -> Reply:
            return await endpoint.requester.ask(link, "PUT", url, transfer, condition)

        reply = await endpoint.conditions.write(write, link, put, _minds_condition)
        if reply.status in MISSING_PARENT and await endpoint.make_folder(link, parent(url), again=True):
            reply = await endpoint.conditions.write(write, link, put, _minds_condition)
        return reply

    async def _forget(self, link: HttpLink, target: UrlPlace, seen: Sighting) -> None:
        """Drop what is known of the name. Call it before a write, so that a crash leaves no stale record."""
        self._read_backs = {key: each for key, each in self._read_backs.items() if key[0] != target.url}
        if self._item.existing is Existing.REPLACE:
            replaced = Record(seen.validator and REPLACED + seen.validator, 0, b"-")
            await self._register.note(place(link.spec, target.url), replaced)

    async def _replace(self, link: HttpLink, target: UrlPlace, transfer: BodyTransfer, write: Write) -> Reply:
        assert write is Write.OVERWRITE
        draft = target.beside(f".splitter-{os.urandom(8).hex()}.tmp")
        self.drafts.add(draft)
        reply = await self._put(link, draft, transfer, write)
        if reply.ok:
            onto = {"Destination": str(target.url.with_query(None)), "Overwrite": "T"}
            reply = await target.endpoint.requester.ask(link, "MOVE", draft.url, headers=onto)
            # 207 lists what went wrong.
            if reply.ok and reply.status != 207:
                if not reply.doubtful:
                    self.drafts.remove(draft)
                return reply
        # Behind a proxy that ends TLS, a server takes the destination for another's, and answers 502.
        if reply.status not in (207, 400, 403, 502, *UNSUPPORTED):
            return reply
        target.endpoint.moves = False
        return await self._put(link, target, transfer, write)


def _blind_place(link: HttpLink, target: UrlPlace) -> bytes:
    """The register's key at a write-only endpoint. A token in the query may change while the name stays."""
    return place(link.spec, target.url.with_query(None))


async def _differs() -> Likeness:
    return Likeness(NO)


def _minds_condition(reply: Reply) -> bool:
    return reply.status == 501 or (reply.status == 400 and "if-none-match" in reply.text.lower())
