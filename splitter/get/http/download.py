"""One version of one file, from its first answer until it is stored.

The first answer says which version that is, and every later one must say the same. No request is conditional:
servers fail `If-Match` on their own weak ETags, and answer a valid `If-Range` with the whole file.
"""

import hashlib
import math
import os
import time
from dataclasses import replace

import anyio

from splitter.common.digests import Digest, DigestCheck
from splitter.common.errors import DeliveryError
from splitter.common.log import log
from splitter.common.progress import Progress
from splitter.common.proof import Existing
from splitter.common.ranges import Ranges
from splitter.common.text import printable
from splitter.get.fetcher import Order
from splitter.get.http.answer import Answer, IgnoresRanges
from splitter.get.http.claims import Claim, Claims
from splitter.get.http.crew import Crew, Errand, Standings, Work
from splitter.get.http.gunzip import ENCODINGS, Gunzip
from splitter.get.http.headers import Version, as_labelled, content_range
from splitter.get.http.link import DownloadLink
from splitter.get.http.resource import Entry, Refused, Resource
from splitter.get.output import Output
from splitter.receive.arrival import Arrival
from splitter.receive.disk.store import StoreResult
from splitter.receive.rejection import Taken
from splitter.receive.request import FileRequest
from splitter.send.together import together
from splitter.web.message import Download, Reply, TryAgain
from splitter.wire.frames import UNKNOWN_SIZE, Abandon, Commit, WhenTaken

FIRST_RANGE = 256 << 10
# Standard output keeps this much in memory at most, while an earlier byte is missing.
MOST_AHEAD = 32 << 20
RANGES_AHEAD = 32
# A range is held in memory if only its end can prove it.
LARGEST_HELD_RANGE = 1 << 20
# Some caches ignore a range only now and then.
MOST_IGNORED_RANGES = 3
NO_RANGES = "the server does not answer ranges"
NO_VALIDATOR = "the server gives no strong ETag or settled date, so two answers could be of two versions"


class Restart(Exception):
    """What has arrived is of no use. The message says why."""

    def announce(self, name: str) -> None:
        log.warning(f"starting again: {self}", file=printable(name))


class OneLinkOnly(Restart):
    """The file must come in a single answer."""

    def announce(self, name: str) -> None:
        if self.args:
            log.warning(f"using one link: {self}", file=printable(name))


class FileDownload(Work[StoreResult]):
    def __init__(
        self,
        crew: Crew,
        standings: Standings,
        resource: Resource,
        order: Order,
        progress: Progress,
        *,
        ranged: bool,
    ) -> None:
        super().__init__(crew, standings)
        self._resource, self._order, self._progress, self._ranged = resource, order, progress, ranged
        self._entry: Entry | None = None
        self.size = 0
        self._version: Version | None = None
        self._digests: list[Digest] = []
        self._witnesses: set[DownloadLink] = set()
        """The links that have seen this version."""
        self._arrival: Arrival | None = None
        self._claims: Claims | None = None
        self._seen, self._ready, self._whole = anyio.Event(), anyio.Event(), anyio.Event()
        self._answers = self._ignored_ranges = 0
        self._suspect_size: int | None = None
        """A 200 of unknown length that ends here may have been just the range that was asked for."""
        self._largest_range = MOST_AHEAD // RANGES_AHEAD if isinstance(order.into, Output) else UNKNOWN_SIZE

    @property
    def name(self) -> str:
        return self._entry.name if self._entry else self._resource.name

    def claim(self, link: DownloadLink, now: float, *, racing: bool) -> Claim | None:
        claims, into = self._claims, self._order.into
        if self._version is None:
            return self._single(link, now, min(self._resource.size or FIRST_RANGE, FIRST_RANGE))
        if claims is None or self._whole.is_set() or into.buffer.crowded:
            return None
        if not self._ranged:
            return self._claim_all(link, now)
        pace = link.pace(now)
        pace = replace(pace, most=min(pace.most, self._largest_range))
        if racing:
            return claims.race(self._requests, pace, now)
        horizon = into.written + MOST_AHEAD if isinstance(into, Output) else math.inf
        return claims.next(self._requests, pace, self.crew.rate, now, horizon)

    def _claim_all(self, link: DownloadLink, now: float) -> Claim | None:
        working = [each for each in self.crew.links if each.up]
        if any(claim.pace.link in working for claim in self._requests):
            return None
        self._cancel_all_but(None)
        return Claim(link.pace(now), 0, FIRST_RANGE, now)

    def _cancel_all_but(self, kept: Claim | None) -> None:
        for claim, scope in self._requests.items():
            if claim is not kept:
                scope.cancel()

    async def _request(self, link: DownloadLink, claim: Claim) -> None:
        answer: Answer | None = None

        async def begin(head: Reply) -> bool:
            nonlocal answer
            link.answered(time.monotonic() - head.asked_at)
            answer = await self._begin(link, claim, head)
            return True

        async def take(head: Reply, block: bytes) -> bool:
            assert answer is not None
            return await self._take(link, claim, answer, block)

        headers = {"Range": f"bytes={claim.start}-{claim.end - 1}"} if self._ranged else {}
        download = Download(claim.end - claim.start, take, begin, link.intake)
        try:
            reply = await self._resource.get(link, headers, download)
            if answer is None:
                await self._begin(link, claim, reply)
            elif not answer.left:
                await self._take(link, claim, answer, b"")
        except IgnoresRanges:
            self._ignored_ranges += 1
            if self._version is None or self._ignored_ranges > MOST_IGNORED_RANGES:
                raise OneLinkOnly(NO_RANGES) from None
            raise TryAgain(NO_RANGES) from None

    async def _begin(self, link: DownloadLink, claim: Claim, head: Reply) -> Answer:
        """Raises unless the body that follows is a known part of this version."""
        head = as_labelled(head)
        if self._version is None:
            await self._resource.screen(link, head)
        # A racing request may just have won.
        await anyio.lowlevel.checkpoint_if_cancelled()
        if self._version is None:
            if self._ranged and head.status == 200 and head.length == claim.end != self._resource.size:
                # It may be just the range, without a word of that.
                raise OneLinkOnly
            unsure = self._ranged and head.status == 200 and claim.end != self._resource.size
            self._adopt(link, head)
            self._suspect_size = claim.end if unsure else None
            if not self._ranged:
                self._cancel_all_but(claim)
        elif self._ranged or (self._version.validator and head.status == 200):
            await self._recognise(link, head)
        else:
            raise Restart("its download was cut off, and cannot be resumed")
        assert self._version is not None
        self._answers += 1
        if self._ranged:
            answer = Answer.to_range(head, claim.start)
            if answer.held_back:
                self._largest_range = min(self._largest_range, LARGEST_HELD_RANGE)
        else:
            gunzip = Gunzip(self.name) if self._is_encoded(head) else None
            answer = Answer(0, self._version.size, gunzip=gunzip)
            claim.end = claim.until = UNKNOWN_SIZE
        claim.end = min(claim.end, UNKNOWN_SIZE if answer.end is None else answer.end)
        claim.until, claim.heard_at = min(claim.until, claim.end), time.monotonic()
        await self._ready.wait()
        return answer

    def _is_encoded(self, head: Reply) -> bool:
        return bool(head.encoding) and self._resource.decoded

    def _adopt(self, link: DownloadLink, head: Reply) -> None:
        span, encoded = content_range(head), self._is_encoded(head)
        if head.status == 200:
            size = None if encoded else head.length
        elif not self._ranged:
            raise Refused(
                DeliveryError(f"the server answered {head.summary} although no range was asked for")
            )
        elif head.status == 416:
            raise OneLinkOnly
        elif span is None or span.start or encoded:
            raise IgnoresRanges
        else:
            size = span.total
        version, entry = Version.of(head, size), self._resource.entry(head)
        whole = head.status == 200 or (span is not None and span.end == size)
        if not whole and not version.validator:
            raise OneLinkOnly(NO_VALIDATOR)
        if not encoded:
            self._digests = self._resource.digests(head, whole=whole)
        if self._order.sha256:
            self._digests.insert(0, Digest("sha256", self._order.sha256, "--sha256"))
        if head.status == 200:
            self._check_single_answer(head, entry, size)
        self._ranged = head.status == 206 and bool(version.validator)
        self._version, self._entry, self.size = version, entry, size or 0
        self._order.outcomes.expect(self.size - (self._resource.size or 0))
        self._resource.size = self.size
        self._witness(link)
        self._seen.set()

    def _check_single_answer(self, head: Reply, entry: Entry, size: int | None) -> None:
        encoded = self._is_encoded(head)
        if encoded and head.encoding not in ENCODINGS:
            raise DeliveryError(f"the server insists on the encoding {printable(head.encoding[:40])}")
        framed = head.length is not None or "chunked" in head.headers.get("Transfer-Encoding", "").lower()
        if not (framed or encoded or self._digests or isinstance(self._order.into, Output)):
            raise DeliveryError(
                "the server does not mark its end, so a part could pass for all: add --sha256 or --into -"
            )
        if self._ranged and (size is None or size > FIRST_RANGE):
            OneLinkOnly("the server compresses it" if encoded else NO_RANGES).announce(entry.name)

    async def _recognise(self, link: DownloadLink, head: Reply) -> None:
        assert self._version is not None
        span = content_range(head)
        size = span.total if span else head.length if head.status == 200 else self._version.size
        encoded = self._is_encoded(head)
        if head.status != 416 and Version.of(head, None if encoded else size) == self._version:
            self._witness(link)
            return
        await self._resource.screen(link, head)
        if link not in self._witnesses:
            # If the file has changed, a link that knew the old one will find that out.
            raise Refused(DeliveryError("the server shows another version of the file on this link"))
        if encoded and self._ranged:
            raise IgnoresRanges
        raise Restart("it changed on the server")

    def _witness(self, link: DownloadLink) -> None:
        self._witnesses.add(link)
        self.standings[link].served = True

    async def _take(self, link: DownloadLink, claim: Claim, answer: Answer, block: bytes) -> bool:
        """An empty block is the answer's end. Returns whether to read on."""
        fresh, buffer = 0, self._order.into.buffer
        for offset, data in answer.pieces(block):
            fresh += self._keep(link, offset, data)
            claim.position = min(max(claim.position, offset + len(data)), claim.end)
            if buffer.crowded:
                buffer.call_on_relief((relieved := anyio.Event()).set)
                claim.heard_at = math.inf
                await relieved.wait()
        claim.heard_at = time.monotonic()
        if self._claims is None:
            return False
        self._claims.silent.discard(link)
        if not block and answer.end is None:
            if answer.position == self._suspect_size and self._can_start_again:
                raise OneLinkOnly
            self.size = self._claims.size = answer.position
        self._notice_progress(self._claims, claim)
        if self._ranged and block and not answer.held_back and answer.position != answer.end:
            overtaken = claim.position >= claim.until and not fresh
            answer.left = overtaken or claim.position >= claim.end or not link.lane.quota
        return not answer.left

    @property
    def _can_start_again(self) -> bool:
        """Standard output can go on only with what is shown to be the same version."""
        return not isinstance(self._order.into, Output) or bool(self._version and self._version.validator)

    def _keep(self, link: DownloadLink, offset: int, data: bytes) -> int:
        if self._claims is None or self._arrival is None:
            return 0
        self._arrival.take(offset, data)
        fresh = self._claims.received.add(offset, offset + len(data))
        self._progress.add(fresh)
        link.delivered_bytes += fresh
        link.resent_bytes += len(data) - fresh
        if fresh:
            self.standings[link].tries = 0
        return fresh

    def _notice_progress(self, claims: Claims, reporting: Claim | None = None) -> None:
        for claim, scope in self._requests.items():
            # One that has brought its last byte is ending by itself, and its connection can be used again.
            if claim is not reporting and claim.position < claim.end and claims.is_needless(claim):
                scope.cancel()
        if claims.complete:
            self._whole.set()

    async def _supervise(self) -> None:
        await self._seen.wait()
        self.settle((await self._store(),))

    async def _store(self) -> StoreResult:
        request, existing = self._file_request(), self._order.existing
        if existing is Existing.REPLACE and self._entry and not self._entry.asked_for:
            return await self._store_without_replacing(request)
        # A digest can show that the file is here already. If it is not, a second try makes room.
        first = WhenTaken.SKIP if existing is Existing.SKIP else WhenTaken.COMPARE
        if existing is Existing.REPLACE and request.restoring:
            # An identical file still gets the recorded permissions and time.
            first = WhenTaken.REPLACE
        second = {Existing.REPLACE: WhenTaken.OVERWRITE, Existing.KEEP_BOTH: WhenTaken.KEEP_BOTH}.get(
            existing
        )
        if second is None or (self._ranged and DigestCheck(self._digests).identifies):
            try:
                return await self._land(replace(request, when_taken=first))
            except Taken:
                if second is None:
                    raise
        return await self._land(replace(request, when_taken=second))

    async def _store_without_replacing(self, request: FileRequest) -> StoreResult:
        if self.name in self._order.replaced_names:
            raise DeliveryError("another URL replaces the file of that name: get them apart")
        try:
            return await self._land(request)
        except Taken as taken:
            raise DeliveryError(
                f"{taken.here}, and only a name that ends the URL is replaced: move that file, "
                "or use --existing keep-both"
            ) from None

    def _file_request(self) -> FileRequest:
        version, entry = self._version, self._entry
        assert version is not None and entry is not None
        identity = os.fsencode(f"{self._resource.identity}\n{version.validator}")
        stamp = hashlib.sha256(identity).digest()[:16] if version.validator else os.urandom(16)
        return FileRequest(
            os.fsencode(entry.name),
            entry.folder_modes,
            size=UNKNOWN_SIZE if version.size is None else version.size,
            modified_ns=time.time_ns() if entry.modified_ns is None else entry.modified_ns,
            mode=0o666 if entry.mode is None else entry.mode,
            restoring=entry.mode is not None,
            version=stamp,
            exact_version=stamp,
        )

    async def _land(self, request: FileRequest) -> StoreResult:
        into = self._order.into
        self._arrival = arrival = Arrival(
            replace(request, check=DigestCheck(self._digests)), into.buffer, lambda: True
        )
        self._whole = anyio.Event()

        def ready(held: Ranges) -> None:
            self._claims = Claims(request.size, held)
            self._progress.begin(held.total)
            self._ready.set()
            self._notice_progress(self._claims)
            self.crew.wake()

        try:
            async with together() as tasks:
                tasks.start_soon(self._commit, arrival)
                result = await into.receive(arrival, ready)
                tasks.cancel_scope.cancel()
            return result
        finally:
            self._claims = None

    async def _commit(self, arrival: Arrival) -> None:
        await self._whole.wait()
        if self._ranged and self._answers > 1 and self._resource.changes_in_place and not self._digests:
            try:
                await Errand(self.crew, self._confirm, self.standings).run()
            except Exception as error:
                self.settle(error)
                return
        arrival.commit(Commit(0, self.size, b""))

    async def _confirm(self, link: DownloadLink) -> None:
        """The last answers may have begun before a change and ended after it."""

        async def begin(head: Reply) -> bool:
            return head.length == 1

        reply = await self._resource.get(
            link, {"Range": "bytes=0-0"}, Download(1, lambda head, _: begin(head), begin)
        )
        try:
            await self._recognise(link, as_labelled(reply))
        except IgnoresRanges:
            raise OneLinkOnly(NO_RANGES) from None

    def settle(self, outcome: tuple[StoreResult] | Exception) -> None:
        if isinstance(outcome, Restart) and self._arrival and self.open:
            self._arrival.abandon(Abandon(0, keep_partial=False))
        super().settle(outcome)
