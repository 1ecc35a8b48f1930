"""What an answer's headers say of the file: its version, its range, its digests and its name. No I/O."""

import base64
import os
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from email.message import Message
from email.utils import collapse_rfc2231_value
from typing import NamedTuple
from urllib.parse import unquote_to_bytes

from yarl import URL

from splitter.common.digests import SIZES, Digest
from splitter.common.names import LONGEST_PART
from splitter.web.message import Reply

NAMELESS = "index.html"
_CONTENT_RANGE = re.compile(r"(?i)\s*bytes[ =](\d{1,18})-(\d{1,18})/(\d{1,18})\s*")
_LISTS = ("Repr-Digest", "Digest", "X-Goog-Hash")
_SINGLE = {
    "X-Checksum-Sha256": "sha256",
    "X-Checksum-Sha1": "sha1",
    "X-Checksum-Md5": "md5",
    "X-Ms-Blob-Content-Md5": "md5",
    "X-Amz-Meta-Md5chksum": "md5",
}
# With a range, these may describe that range alone.
_OF_BODY = {
    "Content-MD5": "md5",
    "X-Amz-Checksum-Sha256": "sha256",
    "X-Amz-Checksum-Sha1": "sha1",
    "X-Amz-Checksum-Crc32": "crc32",
}


class Span(NamedTuple):
    start: int
    end: int
    total: int


def content_range(reply: Reply) -> Span | None:
    """None unless the answer is one plain range of a file whose size it gives."""
    found = _CONTENT_RANGE.fullmatch(reply.headers.get("Content-Range", ""))
    if not found:
        return None
    span = Span(int(found[1]), int(found[2]) + 1, int(found[3]))
    return (
        span
        if span.start < span.end <= span.total and reply.length in (None, span.end - span.start)
        else None
    )


def as_labelled(reply: Reply) -> Reply:
    """`rclone serve s3` answers a range with 200, which must not pass for the whole file."""
    span = content_range(reply)
    is_part = "Content-Range" in reply.headers and not (span and span.end - span.start == span.total)
    return replace(reply, status=206) if reply.status == 200 and is_part else reply


@dataclass(frozen=True)
class Version:
    size: int | None
    validator: str
    """Empty if two answers cannot be shown to be of the same bytes."""

    @classmethod
    def of(cls, reply: Reply, size: int | None) -> "Version":
        modified, now = reply.time("Last-Modified"), reply.date
        if reply.validator:
            return cls(size, f"etag {reply.validator}")
        # A file can change twice within the second that it is dated (RFC 9110, 8.8.2.2).
        if modified is not None and now is not None and now - modified >= 1:
            return cls(size, f"date {modified} {reply.headers.get('ETag', '')}")
        return cls(size, "")


def file_digests(reply: Reply, *, whole: bool) -> list[Digest]:
    """Those of the whole file. `whole` says that the answer's body is all of it."""
    found = [digest for header in _LISTS for digest in _listed(reply, header)]
    for header, algorithm in (_SINGLE | _OF_BODY if whole else _SINGLE).items():
        found += decode_digest(algorithm, reply.headers.get(header, ""), header)
    return found + body_digests(reply) if whole else found


def body_digests(reply: Reply) -> list[Digest]:
    return _listed(reply, "Content-Digest")


def _listed(reply: Reply, header: str) -> list[Digest]:
    values = ",".join(value for name, value in reply.headers.items() if name.lower() == header.lower())
    found = []
    for name, text in re.findall(r"([\w-]+)=:?([\w+/=]+)", values):
        algorithm = name.lower().replace("-", "")
        found += decode_digest("sha1" if algorithm == "sha" else algorithm, text, header)
    return found


def decode_digest(algorithm: str, text: str, header: str) -> list[Digest]:
    """It may be in hex or in base64. What is neither, such as a checksum of parts, gives nothing."""
    for decode in (bytes.fromhex, lambda text: base64.b64decode(text, validate=True)):
        with suppress(ValueError):
            if len(value := decode(text.strip())) == SIZES.get(algorithm):
                return [Digest(algorithm, value, f"the server's {header}")]
    return []


def offered_name(reply: Reply) -> str:
    """Empty if there is none to use. The server may choose no folder and no hidden name."""
    offered = re.split(r"[/\\]", _filename(reply.headers.get("Content-Disposition", "")))[-1].strip()
    if offered and offered[0] != "." and offered.isprintable() and len(os.fsencode(offered)) <= LONGEST_PART:
        return offered
    return ""


def url_name(url: URL) -> str:
    name = os.fsdecode(unquote_to_bytes(url.raw_name)).rpartition("/")[2]
    return NAMELESS if name in ("", ".", "..") else name


def _filename(disposition: str) -> str:
    message = Message()
    try:
        message["Content-Disposition"] = disposition
        given = [value for key, value in message.get_params([], "Content-Disposition") if key == "filename"]
        # `filename*` comes as a tuple, and is preferred (RFC 6266).
        given.sort(key=lambda value: isinstance(value, str))
        return collapse_rfc2231_value(given[0]) if given else ""
    except (ValueError, TypeError):
        return ""
