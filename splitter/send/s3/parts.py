"""Cutting a file, or standard input, into parts of one size."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from splitter.common.units import format_size
from splitter.send.carrier import DeliveryError
from splitter.send.http.body import FileBody, spool
from splitter.send.source import Source

MIB = 1 << 20
# The smallest parts that S3 allows are the ones that a slow link can finish in time.
SMALLEST_PART = 5 * MIB
LARGEST_PART = 5 << 30
MOST_PARTS = 10_000
# The length of standard input is not known beforehand, and some servers want all parts alike.
STREAM_PART = 16 * MIB


def part_size_for(size: int) -> int:
    part_size = max(SMALLEST_PART, -(-size // (MOST_PARTS * MIB)) * MIB)
    if part_size > LARGEST_PART:
        raise DeliveryError(f"S3 takes no object larger than {format_size(LARGEST_PART * MOST_PARTS)}")
    return part_size


def multipart_etag(md5s: Sequence[bytes]) -> str:
    return f"{hashlib.md5(b''.join(md5s), usedforsecurity=False).hexdigest()}-{len(md5s)}"


def etag_of_parts(etags: Mapping[int, str]) -> str | None:
    """What S3 would call the object made of parts with these ETags."""
    try:
        return multipart_etag([bytes.fromhex(etags[number].strip('"')) for number in sorted(etags)])
    except ValueError:
        return None


class Parts(Protocol):
    part_size: int
    size: int
    """For standard input, what has been read so far."""
    repeatable: bool

    async def part(self, number: int) -> FileBody | None:
        """Numbered from 1; None past the end."""

    def release(self, number: int) -> None:
        """The part is not needed again."""

    def size_without(self, finished: Collection[int]) -> int:
        """The bytes known to be in the other parts."""

    def check_unchanged(self) -> None: ...


class FileParts:
    repeatable = True

    def __init__(self, source: Source) -> None:
        self.size = source.size or 0
        self.part_size = part_size_for(self.size)
        self._source = source
        self._bodies: dict[int, FileBody] = {}

    async def part(self, number: int) -> FileBody | None:
        start = (number - 1) * self.part_size
        if start >= self.size:
            return None
        # The same body each time, which remembers how much of it has already been counted as delivered.
        body = FileBody(self._source, start, min(self.part_size, self.size - start))
        return self._bodies.setdefault(number, body)

    def release(self, number: int) -> None:
        pass

    def size_without(self, finished: Collection[int]) -> int:
        return max(self.size - len(finished) * self.part_size, 0)

    def check_unchanged(self) -> None:
        self._source.check_unchanged()


class StreamParts:
    """Each part waits in a temporary file of its own until it is released."""

    repeatable = False
    part_size = STREAM_PART

    def __init__(self, stream: Source) -> None:
        self.size = 0
        self._stream = stream
        self._ended = False
        self._bodies: dict[int, FileBody] = {}

    async def part(self, number: int) -> FileBody | None:
        """The first part exists even if it is empty."""
        if number not in self._bodies and not self._ended:
            body = self._bodies[number] = FileBody(await spool(self._stream, self.part_size))
            self.size += body.size
            self._ended = body.size < self.part_size
            if number > 1 and not body.size:
                self.release(number)
            elif number > MOST_PARTS:
                limit = format_size(self.part_size * MOST_PARTS)
                raise DeliveryError(f"standard input is longer than {limit}: send it to S3 as a file")
        return self._bodies.get(number)

    def release(self, number: int) -> None:
        self._bodies.pop(number).source.close()

    def size_without(self, finished: Collection[int]) -> int:
        return 0

    def check_unchanged(self) -> None:
        pass

    def close(self) -> None:
        for number in list(self._bodies):
            self.release(number)
