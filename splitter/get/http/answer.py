"""Where in the file each block of one answer belongs. No I/O."""

import hashlib
from collections.abc import Iterator, Sequence

from splitter.common.digests import Digest, DigestCheck
from splitter.get.http.gunzip import Gunzip
from splitter.get.http.headers import body_digests, content_range
from splitter.web.message import Reply, TryAgain

MOST_HELD_BACK = 16 << 20


class IgnoresRanges(Exception):
    """The answer is not the range that was asked for, or not the one that it says."""


class Answer:
    def __init__(
        self,
        start: int,
        end: int | None,
        *,
        gunzip: Gunzip | None = None,
        proofs: Sequence[Digest] | None = None,
    ) -> None:
        """With `proofs`, even none, nothing is given out until the answer has ended as it should."""
        self.position, self.end = start, end
        self.left = False
        """We stopped reading before its end."""
        self.held_back = proofs is not None
        self._gunzip, self._proofs = gunzip, proofs or ()
        self._held = bytearray()

    @classmethod
    def to_range(cls, head: Reply, wanted: int) -> "Answer":
        """Another range than was asked for will do, if it holds the byte that is `wanted`."""
        span = content_range(head) if head.status == 206 else None
        if span is None or not span.start <= wanted < span.end:
            raise IgnoresRanges
        proofs = body_digests(head)
        if head.length is not None and not proofs:
            return cls(span.start, span.end)
        if span.end - span.start > MOST_HELD_BACK:
            raise IgnoresRanges
        return cls(span.start, span.end, proofs=proofs)

    def pieces(self, block: bytes) -> Iterator[tuple[int, bytes]]:
        """An empty block is the answer's end."""
        if self.end is not None and self.position + len(self._held) + len(block) > self.end:
            raise IgnoresRanges
        if not block and self.end not in (None, self.position + len(self._held)):
            raise TryAgain("the server's answer ended early")
        if self.held_back:
            self._held += block
            if block:
                return
            block = self._proved()
        for data in self._gunzip.feed(block) if self._gunzip else (block,):
            if data:
                self.position += len(data)
                yield self.position - len(data), data
        if self._gunzip and not block and not self._gunzip.ended:
            raise TryAgain("the server's answer ended early")

    def _proved(self) -> bytes:
        check, data = DigestCheck(self._proofs), bytes(self._held)
        check.update(data)
        if self._proofs and (mismatch := check.mismatch(hashlib.sha256(data).digest())):
            raise TryAgain(f"a range is damaged: {mismatch}")
        return data
