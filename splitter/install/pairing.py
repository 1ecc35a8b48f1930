"""The pairing code: all that a sender needs to know of its receiver, in one line that survives a paste.

    splitter1-BASE64URL(size:3  port:2  host size:1  token size:2  host  token  certificate  checksum:6)

The digit is the format's version. Numbers are big-endian, `size` counts everything from itself to the end,
and the checksum is the start of the SHA-256 of what precedes it. A code holds the token, so no
message quotes one.
"""

import base64
import hashlib
import re
import struct
from dataclasses import dataclass, field

from splitter.common.address import format_host_port, is_host
from splitter.common.errors import UsageError
from splitter.net.certificate import certified_hosts

VERSION = 1
# A terminal takes lines of up to 4,095 characters.
LONGEST_CODE = 4000
_SIZE_BYTES, _SIZE_CHARACTERS = 3, 4
_FIELDS = struct.Struct("!HBH")
_CHECKSUM_BYTES = 6
_CODE = re.compile(rb"splitter([0-9]{1,4})-([A-Za-z0-9_-]*)")
_AGAIN = "copy all of it again; rerunning `splitter init receiver` prints the same one"


class Incomplete(UsageError):
    """More text could still make it a code."""


@dataclass(frozen=True)
class Pairing:
    host: str
    port: int
    token: str = field(repr=False)
    certificate: bytes = field(repr=False)
    """In DER."""

    @property
    def url(self) -> str:
        return f"tls://{format_host_port(self.host, self.port)}"


def encode(pairing: Pairing) -> str:
    host, token = pairing.host.encode(), pairing.token.encode()
    if (len(host) + len(token) + len(pairing.certificate)) * 4 // 3 + 40 > LONGEST_CODE:
        raise UsageError("the token and the certificate are too long for a pairing code")
    body = _FIELDS.pack(pairing.port, len(host), len(token)) + host + token + pairing.certificate
    body = (_SIZE_BYTES + len(body) + _CHECKSUM_BYTES).to_bytes(_SIZE_BYTES) + body
    return f"splitter{VERSION}-" + base64.urlsafe_b64encode(body + _checksum(body)).decode().rstrip("=")


def decode(pasted: bytes) -> Pairing:
    """Finds the code among other text, however it was wrapped, quoted in a mail or encoded."""
    # The code is ASCII, so dropping all else also undoes UTF-16 and no-break spaces.
    found = _CODE.search(re.sub(rb"[^!-~]|>", b"", pasted))
    if found is None:
        raise Incomplete(
            f"this is no pairing code: `splitter init receiver` prints one, starting with splitter{VERSION}-"
        )
    if int(found[1]) != VERSION:
        raise UsageError(f"the pairing code is of version {int(found[1])}: upgrade this splitter to read it")
    text = found[2]
    size = int.from_bytes(_unpadded(text[:_SIZE_CHARACTERS])) if len(text) >= _SIZE_CHARACTERS else None
    length = -(-size * 4 // 3) if size else _SIZE_CHARACTERS
    if len(text) < length <= LONGEST_CODE:
        raise Incomplete(f"the pairing code is cut off: {_AGAIN}")
    try:
        return _unpack(_unpadded(text[:length]))
    except (ValueError, struct.error):
        raise UsageError(f"the pairing code is damaged: {_AGAIN}") from None


def _unpack(data: bytes) -> Pairing:
    body, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
    if checksum != _checksum(body):
        raise ValueError
    port, host_size, token_size = _FIELDS.unpack_from(body, _SIZE_BYTES)
    rest = body[_SIZE_BYTES + _FIELDS.size :]
    host, token = rest[:host_size].decode(), rest[host_size : host_size + token_size].decode()
    certificate = rest[host_size + token_size :]
    if not (
        port and is_host(host) and token and token.isprintable() and host in certified_hosts(certificate)
    ):
        raise ValueError
    return Pairing(host, port, token, certificate)


def _unpadded(text: bytes) -> bytes:
    return base64.urlsafe_b64decode(text + b"==")


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).digest()[:_CHECKSUM_BYTES]
