"""Signed calls about one key of a bucket. Each is a single try over one link."""

import base64
import hashlib
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from splitter.common.errors import DeliveryError
from splitter.web.message import BodyTransfer, Download, Fetch, Reply, Request
from splitter.web.s3.errors import EXPIRED, UNKNOWN_KEYS, error_code, failure, field

if TYPE_CHECKING:
    from splitter.web.s3.bucket import Bucket

LONGEST_KEY = 1024
# S3 allows 15 minutes; other servers allow less.
SKEW_SECONDS = 60
CORRECTIONS = 3
# The user's other headers describe the object, and S3 refuses them on the later calls of an upload.
ON_EVERY_CALL = ("x-amz-request-payer", "x-amz-expected-bucket-owner")
WITH_THE_DATA = "x-amz-server-side-encryption-customer-"
REDIRECTS = (301, 302, 307)
# S3 may take minutes to put the parts together.
COMPLETION_SECONDS = 600.0


@dataclass(frozen=True)
class Checksums:
    """A body's hashes. Both are sent, and the server turns down a body that does not match."""

    md5: bytes
    sha256: bytes


class S3Key:
    def __init__(self, bucket: "Bucket", key: str, headers: Sequence[tuple[str, str]] = ()) -> None:
        try:
            length = len(key.encode())
        except UnicodeEncodeError:
            raise DeliveryError("its name is not UTF-8, as an S3 key must be") from None
        if length > LONGEST_KEY:
            raise DeliveryError(f"its key is {length} bytes long, and S3 allows {LONGEST_KEY}")
        self.bucket = bucket
        self.key = key
        self._always = [each for each in headers if each[0].lower().startswith(ON_EVERY_CALL)]
        self._customer_key = [each for each in headers if each[0].lower().startswith(WITH_THE_DATA)]

    async def call(
        self,
        fetch: Fetch,
        method: str,
        query: Mapping[str, str] | None = None,
        *,
        headers: Sequence[tuple[str, str]] = (),
        content: BodyTransfer | bytes | None = None,
        sums: Checksums | None = None,
        download: Download | None = None,
    ) -> Reply:
        """Goes again at once if the answer shows that our clock, region or credentials were out of date."""
        headers = [
            *self._always,
            *(self._customer_key if method != "DELETE" else ()),
            *headers,
        ]
        if sums is not None:
            sha256 = sums.sha256.hex()
            headers.append(("Content-MD5", base64.b64encode(sums.md5).decode()))
        else:
            sha256 = "UNSIGNED-PAYLOAD" if isinstance(content, BodyTransfer) else _sha256(content or b"")
        bucket = self.bucket
        for _ in range(CORRECTIONS):
            signed_with = bucket.region, bucket.clock_offset
            url = bucket.object_url(self.key, query or {})
            signed = await bucket.sign(method, url, headers, sha256)
            extra = COMPLETION_SECONDS if method == "POST" and content else 0.0
            reply = await fetch(Request(method, url, signed, content, download, method != "PUT", extra))
            if reply.status not in (*REDIRECTS, 400, 401, 403):
                break
            if not await self._correct(reply, *signed_with, temporary="X-Amz-Security-Token" in dict(signed)):
                break
        return reply

    async def _correct(self, reply: Reply, region: str, clock_offset: float, *, temporary: bool) -> bool:
        named = reply.headers.get("x-amz-bucket-region") or field("Region", reply.text)
        if named != region and re.fullmatch(r"[a-z0-9-]{1,40}", named):
            await self.bucket.load(named)
            return True
        if reply.date is not None and abs((offset := reply.date - time.time()) - clock_offset) > SKEW_SECONDS:
            self.bucket.clock_offset = offset
            return True
        if (code := error_code(reply)) in (*EXPIRED, *UNKNOWN_KEYS):
            self.bucket.forget_credentials()
        return code in EXPIRED or (temporary and code in UNKNOWN_KEYS)

    def check(self, reply: Reply) -> Reply:
        if error_code(reply):
            raise failure(reply, self.bucket.name)
        return reply


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
