"""Cutting a file, or standard input, into parts of one size."""

import hashlib
from collections.abc import Collection, Mapping, Sequence
from typing import Protocol

from splitter.common.errors import DeliveryError
from splitter.common.units import format_size
from splitter.links.spec import LARGEST_S3_PART, SMALLEST_S3_PART
from splitter.send.http.body import FileBody, spool
from splitter.send.source import Source

MIB = 1 << 20
MOST_PARTS = 10_000
# Scaleway allows only this many parts, so the default part size stays within it.
MOST_PARTS_ANYWHERE = 1_000
# The length of standard input is not known beforehand, and some servers want all parts alike.
STREAM_PART = 16 * MIB


def part_size_for(size: int, wanted: int | None = None) -> int:
    """By default as small as the limits allow, so that a slow link can finish a part in time."""
    least = _least_part(size, MOST_PARTS)
    if least > LARGEST_S3_PART:
        raise DeliveryError(f"S3 takes no object larger than {format_size(LARGEST_S3_PART * MOST_PARTS)}")
    if wanted is not None and wanted * MOST_PARTS < size:
        raise DeliveryError(f"S3 allows {MOST_PARTS:,} parts: raise the part size to {least // MIB}MiB")
    return wanted or min(_least_part(size, MOST_PARTS_ANYWHERE), LARGEST_S3_PART)


def likely_part_sizes(size: int, wanted: int | None) -> set[int]:
    """The part sizes with which splitter may have stored an object of this size."""
    defaults = {_least_part(size, MOST_PARTS_ANYWHERE), _least_part(size, MOST_PARTS), STREAM_PART}
    return defaults | {wanted or STREAM_PART}


def _least_part(size: int, most_parts: int) -> int:
    return max(SMALLEST_S3_PART, -(-size // (most_parts * MIB)) * MIB)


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

    def __init__(self, source: Source, part_size: int) -> None:
        self.size = source.size or 0
        self.part_size = part_size
        self.count = -(-self.size // part_size)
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
        starts = (
            self.part_size * (number - 1) for number in range(1, self.count + 1) if number not in finished
        )
        return sum(min(self.part_size, self.size - start) for start in starts)

    def check_unchanged(self) -> None:
        self._source.check_unchanged()


class StreamParts:
    """Each part waits in a temporary file of its own until it is released."""

    repeatable = False

    def __init__(self, stream: Source, part_size: int | None) -> None:
        self.part_size = part_size or STREAM_PART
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
                raise DeliveryError(f"standard input is longer than {limit}: raise the part size")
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
