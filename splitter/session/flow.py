"""One outgoing run of bytes, such as a file: what is yet to be sent, and what the far end has confirmed."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import anyio

from splitter.common.ranges import Ranges


class Flow:
    def __init__(self, number: int, on_write: Callable[["Flow"], None]) -> None:
        self.number = number
        self.confirmed = Ranges()
        self.unsent_bytes = 0
        self.unconfirmed_bytes = 0
        self.finishing = False
        """Nothing more will be written, so its stragglers are worth racing on a faster link."""
        self.in_order = False
        """Its reader needs the bytes in order, so any late piece holds up all that follow."""
        self.waiting_since = -math.inf
        """Since when it has had unsent bytes without a break. A slow link leaves a young backlog alone."""
        self.top_up: Callable[[int], None] | None = None
        """Called with a frame's size when that frame would empty the flow. It may write more."""
        self.closed = False
        self._on_write = on_write
        self._unsent: deque[tuple[int, memoryview]] = deque()
        self._waiter: tuple[Callable[[], bool], anyio.Event] | None = None

    def write(self, offset: int, data: bytes | memoryview) -> None:
        """Each offset may be written once."""
        if data and not self.closed:
            self._unsent.append((offset, memoryview(data)))
            self.unsent_bytes += len(data)
            self.unconfirmed_bytes += len(data)
            self._on_write(self)

    async def wait_sent(self, all_but: int = 0) -> None:
        await self._wait(lambda: self.unsent_bytes <= all_but)

    async def wait_confirmed(self) -> None:
        await self._wait(lambda: not self.unconfirmed_bytes)

    async def _wait(self, condition: Callable[[], bool]) -> None:
        if not condition():
            self._waiter = (condition, anyio.Event())
            await self._waiter[1].wait()

    def _notify(self) -> None:
        if self._waiter and self._waiter[0]():
            self._waiter[1].set()
            self._waiter = None

    def skip_queue(self, offset: int, data: bytes) -> "Piece":
        """In place of `write`, for bytes that the caller sends itself."""
        self.unconfirmed_bytes += len(data)
        return Piece(self, offset, memoryview(data))

    def take(self, limit: int) -> "Piece":
        if self.top_up and self.unsent_bytes <= limit:
            self.top_up(limit)
        offset, data = self._unsent.popleft()
        if len(data) > limit:
            self._unsent.appendleft((offset + limit, data[limit:]))
            data = data[:limit]
        self.unsent_bytes -= len(data)
        self._notify()
        return Piece(self, offset, data)

    def confirm(self, piece: "Piece") -> int:
        """Return how many of its bytes had not been confirmed before."""
        fresh = self.confirmed.add(piece.offset, piece.offset + len(piece.payload))
        self.unconfirmed_bytes -= fresh
        self._notify()
        return fresh

    def close(self) -> None:
        self.closed = True
        self._unsent.clear()
        self.unsent_bytes = 0


class Piece(NamedTuple):
    flow: Flow
    offset: int
    payload: memoryview
    repeat: bool = False

    @property
    def needed(self) -> bool:
        return not self.flow.closed and bool(
            self.flow.confirmed.gaps(self.offset, self.offset + len(self.payload))
        )


def take_repeat(queue: deque[Piece], limit: int) -> Piece | None:
    """Up to `limit` bytes of the first piece in the queue that the far end still lacks."""
    while queue:
        flow, offset, payload, _ = piece = queue.popleft()
        if piece.needed:
            if len(payload) > limit:
                queue.appendleft(Piece(flow, offset + limit, payload[limit:]))
            return Piece(flow, offset, payload[:limit], repeat=True)
    return None
