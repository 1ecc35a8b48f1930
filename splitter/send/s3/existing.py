"""Whether the object that already has a key is the one that we were going to send.

An ETag that matches our checksums proves it. One that does not proves nothing, since encryption and other
part sizes change it. The register may then know the object; if not, it is read back.
"""

import hashlib
import itertools
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from splitter.common.errors import DeliveryError
from splitter.common.proof import NO, YES, Evidence, Existing, Write
from splitter.send.carrier import Unreadable
from splitter.send.existing import Likeness, Sighting, plan_write
from splitter.send.http.body import WholeFile
from splitter.send.http.readback import ReadBack
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.register import Record, Register, place_of
from splitter.send.s3.object import S3Object, checksums_of
from splitter.send.s3.parts import FileParts, StreamParts, likely_part_sizes, multipart_etag
from splitter.send.source import Source
from splitter.web.link import HttpLink
from splitter.web.s3.key import Checksums

TAKEN = "an object of that name is already in the bucket"
DIFFERENT = "a different object of that name is already in the bucket"
UNREADABLE = f"{TAKEN}, perhaps from a try whose answer was lost; comparing it takes s3:GetObject"
# So much of each part of standard input is compared at once, so that a new stream need not wait on disk.
SAMPLE = 16 << 10


class Occupant:
    """The object that already has a key, and the ways to compare it with ours."""

    def __init__(
        self, dispatcher: Dispatcher, register: Register, target: S3Object, existing: Existing
    ) -> None:
        self._dispatcher = dispatcher
        self._register = register
        self.target = target
        self.seen = Sighting(NO)
        """What the last `plan` found."""
        self._overwrite: Write | None = None
        self._existing = existing
        self._place = place_of(target.bucket.identity, target.key)

    async def clearance(self, link: HttpLink) -> Write | None:
        """How the key may be written right now. None if something is there, which takes a `plan`."""
        if self._overwrite:
            return self._overwrite
        seen = await self.target.look(link)
        return None if seen.taken is YES else await self._decide(seen, _cannot_compare, maybe_ours=False)

    async def plan(
        self, source: Source, part_size: int | None = None, *, maybe_ours: bool, refused: bool = False
    ) -> Write:
        """Look, and compare what is there with the file. With `refused`, the key has been found taken."""
        self.seen = await self._dispatcher.errand(self.target.look)
        if refused and self.seen.taken is not YES:
            return await self._decide(Sighting(YES), _cannot_compare, maybe_ours=maybe_ours)
        return await self._decide(
            self.seen, partial(self._same_file, source, part_size), maybe_ours=maybe_ours
        )

    async def plan_stream(self, parts: StreamParts) -> Write:
        """The parts that it reads are kept if they may yet be sent."""
        self.seen = await self._dispatcher.errand(self.target.look)
        return await self._decide(self.seen, partial(self._same_stream, parts), maybe_ours=False)

    async def remember(self, etag: str, source: Source) -> None:
        """Put a file that was just stored in the register, for when its ETag cannot prove its content."""
        body = WholeFile(source)
        with suppress(DeliveryError):
            await self._register.note(self._place, Record(etag, body.size, await body.sha256()))

    async def _decide(
        self, seen: Sighting, same: Callable[[Sighting], Awaitable[bool]], *, maybe_ours: bool
    ) -> Write:
        async def compare() -> Likeness:
            return Likeness(Evidence.of(await same(seen)))

        barred = self._existing is Existing.REPLACE and not self.target.replaceable
        write = await plan_write(
            Existing.FAIL if barred else self._existing,
            seen,
            compare,
            maybe_ours=maybe_ours,
            words=(TAKEN, DIFFERENT),
        )
        self._overwrite = write if write is Write.OVERWRITE else None
        return write

    async def _same_file(self, source: Source, part_size: int | None, stored: Sighting) -> bool:
        body = WholeFile(source)
        if stored.size not in (None, body.size):
            return False
        record = await self._register.recall(self._place)
        if record and record.describes(stored.validator, body.size):
            return record.sha256 == await body.sha256()
        if await _etag_fits(stored.validator, source, part_size):
            return True
        if await self._read_back(stored, body.holds, stored.size) != body.size:
            return False
        await self._register.note(self._place, Record(stored.validator, body.size, await body.sha256()))
        return True

    async def _same_stream(self, parts: StreamParts, stored: Sighting) -> bool:
        if stored.size is None:
            raise Unreadable(f"{TAKEN}, and the server does not give its size")
        read: list[tuple[int, int, Checksums]] = []
        end = 0
        for number in itertools.count(1):
            if (body := await parts.part(number)) is None:
                break
            start, end = end, end + body.size
            if end > stored.size:
                return False
            if await self._read_back(stored, body.holds, min(start + SAMPLE, end), start) is None:
                return False
            read.append((start, end, await checksums_of(body)))
            if self._existing is Existing.FAIL:
                parts.release(number)
        if end != stored.size:
            return False
        if stored.validator == multipart_etag([sums.md5 for _, _, sums in read]):
            return True
        for start, end, sums in read:
            if await self._sha256(stored, start, end) != sums.sha256:
                return False
        return True

    async def _sha256(self, stored: Sighting, start: int, end: int) -> bytes:
        theirs = hashlib.sha256()

        async def absorb(offset: int, block: bytes) -> bool:
            theirs.update(block)
            return True

        await self._read_back(stored, absorb, end, start)
        return theirs.digest()

    async def _read_back(
        self,
        stored: Sighting,
        agrees: Callable[[int, bytes], Awaitable[bool]],
        end: int | None,
        start: int | None = None,
    ) -> int | None:
        read_back = ReadBack(self.target, agrees, stored.validator, end, start)
        return await self._dispatcher.errand(read_back.agreed_length)


async def _cannot_compare(stored: Sighting) -> bool:
    raise Unreadable(UNREADABLE)


async def _etag_fits(etag: str, source: Source, part_size: int | None) -> bool:
    _, dash, count = etag.partition("-")
    if not dash:
        return etag == (await WholeFile(source).digests("md5"))[0].hex()
    for size in likely_part_sizes(source.size or 0, part_size):
        parts = FileParts(source, size)
        if count == str(parts.count):
            md5s: list[bytes] = []
            while body := await parts.part(len(md5s) + 1):
                md5s += await body.digests("md5")
            if etag == multipart_etag(md5s):
                return True
    return False
