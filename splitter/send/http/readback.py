"""Downloading what the far end holds in order to compare it, within the links' limits and caps."""

from collections.abc import Awaitable, Callable

from splitter.common.units import format_size
from splitter.send.carrier import DeliveryError, Unreadable
from splitter.send.http.link import HttpLink
from splitter.send.http.message import Download, Reply, TryAgain

# Files that differ mostly do so at once, so the pieces start small.
FIRST_PIECE = 64 << 10
GROWTH = 4

Get = Callable[[HttpLink, dict[str, str], Download], Awaitable[Reply]]


class ReadBack:
    """One download for comparing. It keeps its place, so that another link can take over."""

    def __init__(
        self,
        get: Get,
        agrees: Callable[[int, bytes], Awaitable[bool]],
        validator: str,
        end: int | None,
        start: int = 0,
    ) -> None:
        """`agrees` is given each block with its distance from `start`. An `end` of None is not known."""
        self._get = get
        self._agrees = agrees
        self._validator = validator
        self._start, self._at, self._end = start, start, end
        self._same = True

    async def agreed_length(self, link: HttpLink) -> int | None:
        """How many bytes were downloaded and matched, or None at the first block that differs."""
        while self._same and self._at != self._end:
            await self._read_piece(link)
        return self._at - self._start if self._same else None

    async def _read_piece(self, link: HttpLink) -> None:
        began, size, span = self._at, 0, {}
        if self._end is not None:
            if began > self._start:
                links = [each for each in link.context.links if isinstance(each, HttpLink)]
                _check_room(self._end - began, sum(each.throttle.room for each in links))
            size = min(self._end - began, link.throttle.piece, FIRST_PIECE + GROWTH * (began - self._start))
            span = {"Range": f"bytes={began}-{began + size - 1}"}
        position: int | None = None

        async def take(head: Reply, block: bytes) -> bool:
            nonlocal position
            link.throttle.downloaded_bytes += len(block)
            if position is None:
                position = self._first_offset(head, link)
            new = block[self._at - position : None if self._end is None else self._end - position]
            position += len(block)
            if new:
                self._same = await self._agrees(self._at - self._start, new)
                self._at += len(new)
            return self._same and (self._end is None or position <= self._end)

        reply = await self._get(link, span, Download(size, take))
        if reply.may_pass or reply.status in (404, 410, 416):
            raise reply.try_again(f"the server answered {reply.summary} when its copy was read back")
        if reply.status not in (200, 206):
            raise Unreadable(f"that name is taken, and reading it back to compare gave {reply.summary}")
        if self._end is None:
            self._end = self._at
        elif self._at == began:
            raise TryAgain("the server sent none of its copy when that was read back")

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


def _check_room(size: int, room: float) -> None:
    if size > room:
        raise DeliveryError(
            f"that name is taken, and comparing needs a download of {format_size(size)}, "
            "which is more than the monthly cap leaves",
            retry=True,
        )
