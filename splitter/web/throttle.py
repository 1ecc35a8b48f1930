"""Keeps headers, replies and downloads, which the lane does not pace, within a link's limit and cap."""

import math
import time

import anyio

from splitter.links.link import Link
from splitter.links.usage import CAP_RESERVE
from splitter.pacing.pacer import Pacer

BURST_SECONDS = 0.05
# A download is asked for in pieces of this much time at the limit, since the server sends each at full speed.
PIECE_SECONDS = 0.25
SMALLEST_PIECE = 4 << 10
LARGEST_PIECE = 16 << 20
# A server that ignores ranges is held back only by the receive buffer.
BUFFER_SECONDS = 0.1
SMALLEST_BUFFER = 16 << 10
LARGEST_BUFFER = 2 << 20


class Throttle:
    def __init__(self, link: Link) -> None:
        self.downloaded_bytes = 0
        self._link = link
        self._pacer = Pacer(BURST_SECONDS)
        self._queue = anyio.Lock(fast_acquire=True)

    async def admit(self, size: int) -> None:
        if self._link.terms.limit is None:
            return
        async with self._queue:
            # The limit tapers off towards a monthly cap, so it is read afresh each time.
            self._pacer.set_rate(max(self._link.terms.limit or 0, 1), time.monotonic())
            if wait := self._pacer.wait(time.monotonic()):
                await anyio.sleep(wait)
            self._pacer.spend(size, time.monotonic())

    @property
    def piece(self) -> int:
        limit = self._link.terms.limit
        wanted = math.inf if limit is None else limit * PIECE_SECONDS
        return int(min(max(wanted, SMALLEST_PIECE), LARGEST_PIECE))

    @property
    def room(self) -> float:
        """The bytes that the link's monthly cap leaves."""
        return max(self._link.account.room - CAP_RESERVE, 0)

    def receive_buffer(self) -> int | None:
        """None leaves it to the kernel."""
        limit = self._link.terms.limit
        if limit is None or limit * BUFFER_SECONDS > LARGEST_BUFFER:
            return None
        return max(int(limit * BUFFER_SECONDS), SMALLEST_BUFFER)
