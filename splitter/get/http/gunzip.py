"""Undoes the gzip that a server applied although it was asked not to."""

import zlib
from collections.abc import Iterator

from splitter.common.errors import DeliveryError

ENCODINGS = ("gzip", "x-gzip")
_MAGIC = b"\x1f\x8b"
_ARCHIVES = (".gz", ".tgz", ".svgz")
_GZIP = 16 + zlib.MAX_WBITS
BLOCK = 256 << 10
# So much is enough to see what a body unpacks to.
SAMPLE = 4096


class Gunzip:
    def __init__(self, name: str) -> None:
        self._stream = zlib.decompressobj(_GZIP)
        self._sample = b"" if name.lower().endswith(_ARCHIVES) else None
        """Servers also call an archive's own compression an encoding. Then it must stay."""
        self._keeps = False

    @property
    def ended(self) -> bool:
        return self._stream.eof

    def feed(self, block: bytes) -> Iterator[bytes]:
        """An empty block is the end. The blocks that come out are of a bounded size."""
        try:
            if self._sample is not None:
                self._sample += block
                if block and len(self._sample) < SAMPLE:
                    return
                block, self._sample = self._sample, None
                self._keeps = zlib.decompressobj(_GZIP).decompress(block, len(_MAGIC)) != _MAGIC
            for unpacked in self._unpack(block):
                if not self._keeps:
                    yield unpacked
            if self._keeps:
                yield block
        except zlib.error:
            raise DeliveryError("the server sent it as gzip, and that is damaged") from None

    def _unpack(self, block: bytes) -> Iterator[bytes]:
        more = bool(block)
        while more:
            if self._stream.eof:
                self._stream = zlib.decompressobj(_GZIP)
            yield (unpacked := self._stream.decompress(block, BLOCK))
            block = self._stream.unused_data if self._stream.eof else self._stream.unconsumed_tail
            more = bool(block) or (len(unpacked) == BLOCK and not self._stream.eof)
