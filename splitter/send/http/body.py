"""Request bodies: a stretch of a file, a form, standard input kept for resending, and filler."""

import hashlib
import os
import tempfile
import threading
from pathlib import Path

import anyio

from splitter.common.errors import DeliveryError, describe
from splitter.send.carrier import Item
from splitter.send.source import Source, read_link
from splitter.web.message import Body

BLOCK = 256 << 10


class NoBody(Body):
    def __init__(self) -> None:
        super().__init__(0)

    async def read(self, offset: int) -> bytes:
        return b""


class FileBody(Body):
    def __init__(self, source: Source, start: int = 0, size: int | None = None) -> None:
        super().__init__((source.size or 0) - start if size is None else size, source.progress)
        self.source = source
        self._start = start

    async def read(self, offset: int) -> bytes:
        return await anyio.to_thread.run_sync(self._read, offset)

    async def holds(self, offset: int, data: bytes) -> bool:
        fits = offset + len(data) <= self.size
        return fits and data == await anyio.to_thread.run_sync(self._read, offset, len(data))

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


class WholeFile(FileBody):
    """Takes the file's SHA-256 as it is sent or compared, which saves reading it once more."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._hash, self._hashed = hashlib.sha256(), 0
        self._lock = threading.Lock()

    def _read(self, offset: int, length: int = BLOCK) -> bytes:
        block = super()._read(offset, length)
        with self._lock:
            if offset <= self._hashed < offset + len(block):
                self._hash.update(memoryview(block)[self._hashed - offset :])
                self._hashed = offset + len(block)
        return block

    async def sha256(self) -> bytes:
        def read_the_rest() -> None:
            while self._hashed < self.size:
                anyio.from_thread.check_cancelled()
                self._read(self._hashed)

        if self._hashed < self.size:
            await anyio.to_thread.run_sync(read_the_rest)
        return self._hash.digest()


class Form(Body):
    """A file as the one field of `multipart/form-data`, written as a browser writes it."""

    def __init__(self, field: str, name: str, file: FileBody) -> None:
        boundary = f"splitter-{os.urandom(16).hex()}"
        self.content_type = f"multipart/form-data; boundary={boundary}"
        field, name = (
            each.replace('"', "%22").replace("\r", "%0D").replace("\n", "%0A") for each in (field, name)
        )
        self._opening = os.fsencode(
            f'--{boundary}\r\nContent-Disposition: form-data; name="{field}"; filename="{name}"\r\n'
            "Content-Type: application/octet-stream\r\n\r\n"
        )
        self._closing = f"\r\n--{boundary}--\r\n".encode()
        self._file = file
        super().__init__(len(self._opening) + file.size + len(self._closing), file.progress)

    async def read(self, offset: int) -> bytes:
        within = offset - len(self._opening)
        if within < 0:
            return self._opening[offset:]
        if within < self._file.size:
            return await self._file.read(within)
        return self._closing[within - self._file.size :]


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
    """The content of a symbolic link is its target."""
    return await anyio.to_thread.run_sync(_link_source if item.symlink else Source, item)


def _link_source(item: Item) -> Source:
    target = read_link(item)
    try:
        with tempfile.TemporaryFile(prefix="splitter-", buffering=0) as kept:
            kept.write(target)
            return Source(Item("", Path(f"/dev/fd/{kept.fileno()}"), progress=item.progress))
    except OSError as error:
        raise DeliveryError(
            f"cannot keep its target: {describe(error)}; set TMPDIR to a folder with room"
        ) from None


async def open_whole(item: Item) -> Source:
    """Open the item as a file. Standard input is first copied to a temporary one."""
    source = await open_source(item)
    if source.size is not None:
        return source
    with source:
        return await spool(source)


async def spool(stream: Source, limit: int | None = None) -> Source:
    """Standard input, or its next `limit` bytes, as a nameless temporary file that can be sent twice."""
    try:
        with await anyio.to_thread.run_sync(lambda: tempfile.TemporaryFile(prefix="splitter-")) as kept:
            while (room := BLOCK if limit is None else min(BLOCK, limit - kept.tell())) > 0:
                if not (block := await stream.read_some(room)):
                    break
                await anyio.to_thread.run_sync(kept.write, block)
            kept.flush()
            return await open_source(Item("", Path(f"/dev/fd/{kept.fileno()}"), progress=stream.progress))
    except OSError as error:
        raise DeliveryError(
            f"cannot keep standard input for resending: {describe(error)}; set TMPDIR to a folder with room"
        ) from None
