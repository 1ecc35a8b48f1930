"""An async iterable, handed from the caller's task to the carrier that sends it."""

import asyncio
from collections.abc import AsyncIterable

import anyio

from splitter.common.errors import UsageError

READ_AHEAD = 1 << 20


class Feed:
    """Only an iterable that has ended by itself ends the stream, so one that fails is never stored."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self._ended = False
        self._wanted, self._filled = anyio.Event(), anyio.Event()

    async def fill(self, chunks: AsyncIterable[bytes]) -> None:
        # A send that waits for its turn, or is refused at once, takes nothing out of the iterable.
        await self._wanted.wait()
        task = asyncio.current_task()
        assert task is not None
        cancellations = task.cancelling()
        async for chunk in chunks:
            if not isinstance(chunk, bytes | bytearray | memoryview):
                raise UsageError(f"the iterable must yield bytes, not {type(chunk).__name__}")
            self._unread += bytes(chunk)
            self._filled.set()
            await anyio.lowlevel.checkpoint()
            while len(self._unread) >= READ_AHEAD:
                self._wanted = anyio.Event()
                await self._wanted.wait()
        # An iterable may catch the caller's cancellation, and then end as if it were whole.
        await anyio.lowlevel.checkpoint_if_cancelled()
        if task.cancelling() > cancellations:
            raise asyncio.CancelledError
        self._ended = True
        self._filled.set()

    async def read(self, most: int) -> bytes:
        self._wanted.set()
        while not (self._unread or self._ended):
            self._filled = anyio.Event()
            await self._filled.wait()
        with memoryview(self._unread) as unread:
            data = bytes(unread[:most])
        del self._unread[:most]
        return data
