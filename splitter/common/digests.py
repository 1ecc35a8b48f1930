"""The hashes that a file is said to have, checked as its bytes go by in order."""

import hashlib
import re
import zlib
from collections.abc import Sequence
from typing import NamedTuple

from splitter.common.errors import UsageError

SIZES = {"sha512": 64, "sha256": 32, "sha1": 20, "md5": 16, "crc32": 4}


class Digest(NamedTuple):
    algorithm: str
    """One of SIZES."""
    value: bytes
    origin: str
    """Who says so, in words for an error."""


class _Crc32:
    def __init__(self) -> None:
        self._value = 0

    def update(self, data: bytes | memoryview) -> None:
        self._value = zlib.crc32(data, self._value)

    def digest(self) -> bytes:
        return self._value.to_bytes(4)


class DigestCheck:
    """SHA-256 is left to the caller, who takes it anyway."""

    def __init__(self, digests: Sequence[Digest]) -> None:
        self.digests = digests
        self._hashes = {
            name: _Crc32() if name == "crc32" else hashlib.new(name, usedforsecurity=False)
            for name in {each.algorithm for each in digests} - {"sha256"}
        }

    @property
    def identifies(self) -> bool:
        """Whether a file that agrees can be taken for the same. A CRC only shows damage."""
        return any(each.algorithm != "crc32" for each in self.digests)

    def update(self, data: bytes | memoryview) -> None:
        for each in self._hashes.values():
            each.update(data)

    def mismatch(self, sha256: bytes) -> str:
        """Empty if all agree."""
        found = {"sha256": sha256} | {name: each.digest() for name, each in self._hashes.items()}
        for algorithm, value, origin in self.digests:
            if found[algorithm] != value:
                return f"its {algorithm} is {found[algorithm].hex()}, but {origin} says {value.hex()}"
        return ""


def parse_sha256(text: str) -> bytes:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text.strip()):
        raise UsageError("write the 64 hex digits that sha256sum prints")
    return bytes.fromhex(text)
