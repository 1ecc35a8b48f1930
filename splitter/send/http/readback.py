"""Downloading what the far end holds in order to compare it, within the links' limits and caps."""

import zlib
from collections.abc import Awaitable, Callable

from splitter.common.errors import DeliveryError
from splitter.common.units import format_size
from splitter.send.carrier import Unreadable
from splitter.send.http.place import Place
from splitter.web.link import HttpLink
from splitter.web.message import Download, Reply, TryAgain

# Files that differ mostly do so at once, so the pieces start small.
FIRST_PIECE = 64 << 10
GROWTH = 4
DECODED_BLOCK = 256 << 10
GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS

Agrees = Callable[[int, bytes], Awaitable[bool]]


class ReadBack:
    """One download for comparing. It keeps its place, so that another link can take over."""

    def __init__(
        self, place: Place, agrees: Agrees, validator: str, end: int | None, start: int | None = None
    ) -> None:
        """`agrees` is given each block with its distance from `start`.

        A `start` of None reads the whole copy, and an `end` of None is not known.
        """
        self._place = place
        self._agrees = agrees
        self._validator = validator
        self._whole = start is None
        self._start = self._at = start or 0
        self._end = end
        self._same, self._doubted = True, False

    async def agreed_length(self, link: HttpLink) -> int | None:
        """How many bytes were downloaded and matched, or None at the first block that differs."""
        while self._same and self._at != self._end:
            await self._read_piece(link)
        return self._at - self._start if self._same else None

    async def _read_piece(self, link: HttpLink) -> None:
        began, size = self._at, self._next_size(link)
        span = {"Range": f"bytes={began}-{began + size - 1}"} if size else {}
        position: int | None = None
        # What speaks against the copy counts only once the link has shown that the server said it.
        same, trouble = True, list[Exception]()

        async def take(head: Reply, block: bytes) -> bool:
            nonlocal position, same
            link.throttle.downloaded_bytes += len(block)
            if head.encoding:
                return False
            try:
                position = self._first_offset(head, link) if position is None else position
            except DeliveryError as error:
                trouble.append(error)
                return False
            new = block[self._at - position : None if self._end is None else self._end - position]
            position += len(block)
            if new and (same := await self._agrees(self._at - self._start, new)):
                self._at += len(new)
            return same and (self._end is None or position <= self._end)

        reply = await self._get(link, span, Download(size, take))
        if reply.doubtful and (trouble or not same or self._at == began) and not self._doubted:
            self._doubted = True
        elif trouble:
            raise trouble[0]
        elif reply.encoding:
            await self._read_encoded(link, reply.encoding)
        elif not same:
            self._same = False
        elif self._end is None:
            self._end = self._at
        elif self._at == began:
            raise TryAgain("the server sent none of its copy when that was read back")

    def _next_size(self, link: HttpLink) -> int:
        """0 if the end is not known."""
        if self._end is None:
            return 0
        if done := self._at - self._start:
            links = [each for each in link.context.links if isinstance(each, HttpLink)]
            _check_room(self._end - self._at, sum(each.throttle.room for each in links))
        return min(self._end - self._at, link.throttle.piece, FIRST_PIECE + GROWTH * done)

    async def _get(self, link: HttpLink, span: dict[str, str], download: Download) -> Reply:
        reply = await self._place.get(link, span, download)
        if reply.status in (404, 410, 416):
            raise reply.try_again(f"the server answered {reply.summary} when its copy was read back")
        if reply.status not in (200, 206):
            raise Unreadable(f"that name is taken, and reading it back to compare gave {reply.summary}")
        if reply.is_cached:
            raise DeliveryError("that name is taken, and only a cache's copy can be compared", retry=True)
        return reply

    async def _read_encoded(self, link: HttpLink, encoding: str) -> None:
        """The copy may have been compressed on the way, or be stored so. Either way it comes in one piece."""
        cannot = Unreadable(
            "that name is taken, and the server sends it in an encoding that cannot be compared"
        )
        if not self._whole:
            raise cannot
        as_sent, decoded = _Match(self._agrees), _Match(self._agrees)
        decoder = zlib.decompressobj(GZIP_OR_ZLIB)
        decodes = encoding in ("gzip", "x-gzip", "deflate")

        async def take(head: Reply, block: bytes) -> bool:
            nonlocal decodes
            link.throttle.downloaded_bytes += len(block)
            await as_sent.feed(block)
            try:
                while decodes and decoded.same and (plain := decoder.decompress(block, DECODED_BLOCK)):
                    await decoded.feed(plain)
                    block = decoder.unconsumed_tail
            except zlib.error:
                decodes = False
            return as_sent.same or (decodes and decoded.same)

        await self._get(link, {}, Download(0, take))
        if as_sent.same or (decodes and decoded.same and decoder.eof and not decoder.unused_data):
            self._at = self._end = (as_sent if as_sent.same else decoded).length
        elif decodes and not decoded.same:
            self._same = False
        else:
            raise cannot

    def _first_offset(self, head: Reply, link: HttpLink) -> int:
        if self._validator and head.validator not in ("", self._validator):
            raise DeliveryError("the server's copy changed while it was being compared", retry=True)
        # rclone answers a range with 200.
        if head.status == 200 and "Content-Range" not in head.headers:
            # The server ignores ranges, so all of its copy has to come over this one link.
            if (head.length or 0) > FIRST_PIECE:
                _check_room(head.length or 0, link.throttle.room)
            return 0
        if not head.headers.get("Content-Range", "").startswith(f"bytes {self._at}-"):
            raise Unreadable("that name is taken, and the server sends other ranges of it than asked for")
        return self._at


class _Match:
    def __init__(self, agrees: Agrees) -> None:
        self.same, self.length = True, 0
        self._agrees = agrees

    async def feed(self, block: bytes) -> None:
        self.same = self.same and await self._agrees(self.length, block)
        self.length += len(block)


def _check_room(size: int, room: float) -> None:
    if size > room:
        raise DeliveryError(
            f"that name is taken, and comparing needs a download of {format_size(size)}, "
            "which is more than the monthly cap leaves",
            retry=True,
        )
