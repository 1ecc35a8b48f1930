"""Request bodies: a stretch of a file, standard input kept for resending, and filler."""

import hashlib
import os
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path

import anyio

from splitter.common.errors import describe
from splitter.send.carrier import DeliveryError, Item
from splitter.send.http.message import Body, Reply
from splitter.send.source import Source

BLOCK = 256 << 10

Download = Callable[[Callable[[bytes], Awaitable[bool]]], Awaitable[Reply]]


class NoBody(Body):
    def __init__(self) -> None:
        super().__init__(0)

    async def read(self, offset: int) -> bytes:
        return b""


class FileBody(Body):
    def __init__(self, source: Source, start: int = 0, size: int | None = None) -> None:
        super().__init__((source.size or 0) - start if size is None else size)
        self.source = source
        self._start = start

    async def read(self, offset: int) -> bytes:
        return await anyio.to_thread.run_sync(self._read, offset)

    def _read(self, offset: int, length: int = BLOCK) -> bytes:
        block = self.source.read_at(self._start + offset, min(length, self.size - offset))
        # No server stores a body that lacks its end, so a changed file is stopped here.
        if offset + len(block) == self.size:
            self.source.check_unchanged()
        return block

    async def digests(self, *algorithms: str) -> list[bytes]:
        hashes = [hashlib.new(name, usedforsecurity=False) for name in algorithms]

        def work() -> None:
            for offset in range(0, self.size, BLOCK):
                anyio.from_thread.check_cancelled()
                block = self._read(offset)
                for each in hashes:
                    each.update(block)

        await anyio.to_thread.run_sync(work)
        return [each.digest() for each in hashes]

    async def matches(self, download: Download) -> bool:
        return await self.length_of_copy(download) == self.size

    async def length_of_copy(self, download: Download) -> int | None:
        """None unless the far end's copy is this body or a beginning of it. Stops at the first difference."""
        offset, same = 0, True

        async def compare(theirs: bytes) -> bool:
            nonlocal offset, same
            same = offset + len(theirs) <= self.size
            same = same and theirs == await anyio.to_thread.run_sync(self._read, offset, len(theirs))
            offset += len(theirs)
            return same

        reply = await download(compare)
        if reply.may_pass:
            raise reply.try_again(f"the server answered {reply.summary}")
        if reply.status not in (200, 206):
            raise DeliveryError(f"that name is taken, and reading it back to compare gave {reply.summary}")
        return offset if same else None


class Filler(Body):
    """Stops one byte short, so that no server stores it."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.ended = anyio.Event()
        # Zeros would flatter a link that compresses.
        self._block = os.urandom(BLOCK)

    async def read(self, offset: int) -> bytes:
        if offset == self.size - 1:
            self.ended.set()
            await anyio.sleep_forever()
        return self._block[: self.size - 1 - offset]


async def open_source(item: Item) -> Source:
    return await anyio.to_thread.run_sync(Source, item)


async def spool(stream: Source, limit: int | None = None) -> Source:
    """Standard input, or its next `limit` bytes, as a nameless temporary file that can be sent twice."""

    def work() -> Source:
        with tempfile.TemporaryFile(prefix="splitter-") as kept:
            while (room := BLOCK if limit is None else min(BLOCK, limit - kept.tell())) > 0:
                anyio.from_thread.check_cancelled()
                if (block := stream.read_some(room)) == b"":
                    break
                kept.write(block or b"")
            kept.flush()
            return Source(Item("", Path(f"/dev/fd/{kept.fileno()}")))

    try:
        return await anyio.to_thread.run_sync(work)
    except OSError as error:
        raise DeliveryError(
            f"cannot keep standard input for resending: {describe(error)}; set TMPDIR to a folder with room"
        ) from None
