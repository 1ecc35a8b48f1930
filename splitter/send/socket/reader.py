"""From a Source into a Flow: all that the receiver lacks is sent, and the whole is hashed."""

import asyncio
import hashlib

import anyio
from anyio import to_thread

from splitter.common.ranges import Ranges
from splitter.send.socket.turns import Turns
from splitter.send.source import Source
from splitter.send.together import together
from splitter.session.flow import Flow

BLOCK = 1 << 20
HASH_STEP = 16 * BLOCK
# A file up to this size was fetched from disk when it was opened, and a thread would cost more than it.
SMALL_FILE = 64 << 10
# While its bytes wait for the links, a file is looked at this often, so that a change costs few of them.
WATCH_SECONDS = 0.5

Blocks = list[tuple[int, bytes]]


class Reader:
    def __init__(self, source: Source, flow: Flow, turns: Turns, may_read: asyncio.Event) -> None:
        self.digest = hashlib.sha256()
        self.size = 0
        """How many bytes have been hashed."""
        self._source, self._flow, self._turns, self._may_read = source, flow, turns, may_read
        self._unread: list[tuple[int, int]] = []

    async def send(self, held: Ranges) -> None:
        """Return once every byte that is not held has left."""
        size = self._source.size
        if size is None:
            await self._send_stream(held)
        elif size <= SMALL_FILE:
            await self._may_read.wait()
            self._write([self._hashed(0, self._source.read_at(0, size))], held)
            await self._drain()
        elif not held:
            await self._send_ranges([(0, size)], hashing=True)
        else:
            await self._resume(size, held)
        if not self._source.untouched:
            await to_thread.run_sync(self._source.check_unchanged)

    async def _resume(self, size: int, held: Ranges) -> None:
        """The hash needs the held bytes too. Reading them beside the rest keeps the links busy meanwhile."""
        async with together() as tasks:
            if gaps := held.gaps(0, size):
                tasks.start_soon(lambda: self._send_ranges(gaps, hashing=False))
            while self.size < size:
                await to_thread.run_sync(self._hash_towards, min(self.size + HASH_STEP, size))

    async def _send_stream(self, held: Ranges) -> None:
        while block := await self._source.read_some(BLOCK):
            self._write([self._hashed(self.size, block)], held)
            await self._flow.wait_sent(all_but=self._turns.read_ahead)
            await self._may_read.wait()
        await self._drain()

    async def _send_ranges(self, ranges: list[tuple[int, int]], *, hashing: bool) -> None:
        flow, wanted = self._flow, 0
        self._unread = ranges[::-1]
        async with self._turns.take(self._bytes_left):
            while self._unread:
                await self._may_read.wait()
                self._write(await to_thread.run_sync(self._read, wanted, hashing), Ranges())
                await self._watch_until_sent(all_but=self._turns.read_ahead)
                wanted = self._turns.read_ahead - flow.unsent_bytes
            flow.finishing = True
            await self._watch_until_sent(all_but=0)

    def _bytes_left(self) -> int:
        return self._flow.unsent_bytes + sum(end - start for start, end in self._unread)

    async def _watch_until_sent(self, all_but: int) -> None:
        while self._flow.unsent_bytes > all_but:
            with anyio.move_on_after(WATCH_SECONDS) as waiting:
                await self._flow.wait_sent(all_but)
            if waiting.cancelled_caught:
                await to_thread.run_sync(self._source.check_size_and_time)

    async def _drain(self) -> None:
        self._flow.finishing = True
        await self._flow.wait_sent()

    def _write(self, blocks: Blocks, held: Ranges) -> None:
        for offset, block in blocks:
            for start, end in held.gaps(offset, offset + len(block)):
                self._flow.write(start, memoryview(block)[start - offset : end - offset])

    def _read(self, wanted: int, hashing: bool) -> Blocks:
        """Read one block, or up to `wanted` bytes more if the event loop is too busy to ask often."""
        blocks: Blocks = []
        while self._unread and len(blocks) <= wanted // BLOCK:
            start, end = self._unread[-1]
            block = self._source.read_at(start, min(BLOCK, end - start))
            blocks.append(self._hashed(start, block) if hashing else (start, block))
            self._unread[-1:] = [(start + len(block), end)] if start + len(block) < end else []
        return blocks

    def _hash_towards(self, end: int) -> None:
        while self.size < end:
            self._hashed(self.size, self._source.read_at(self.size, min(BLOCK, end - self.size)))

    def _hashed(self, offset: int, block: bytes) -> tuple[int, bytes]:
        self.digest.update(block)
        self.size += len(block)
        return offset, block
