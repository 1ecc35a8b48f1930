"""The S3 calls about one key. Each is a single try over one link; the dispatcher does the rest."""

import base64
import hashlib
import html
import re
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from splitter.common import proof
from splitter.common.proof import YES, Evidence, Need, Write
from splitter.send.carrier import DeliveryError
from splitter.send.existing import Sighting
from splitter.send.http.body import FileBody
from splitter.send.http.link import HttpLink
from splitter.send.http.message import (
    UNSUPPORTED,
    BodyTransfer,
    Download,
    Fetch,
    Reply,
    Request,
    TryAgain,
    Way,
)
from splitter.send.http.place import Place
from splitter.send.http.state.resumption import UploadGone
from splitter.send.s3.errors import (
    ADVICE,
    EXPIRED,
    UNKNOWN_KEYS,
    error_code,
    failure,
    field,
    is_full,
)

if TYPE_CHECKING:
    from splitter.send.s3.bucket import Bucket

NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
LONGEST_KEY = 1024
# S3 allows 15 minutes; other servers allow less.
SKEW_SECONDS = 60
CORRECTIONS = 3
# The user's other headers describe the object, and S3 refuses them on the later calls of an upload.
ON_EVERY_CALL = ("x-amz-request-payer", "x-amz-expected-bucket-owner")
ENCRYPTION = "x-amz-server-side-encryption"
WITH_THE_DATA = "x-amz-server-side-encryption-customer-"
ABORTS = 3
REDIRECTS = (301, 302, 307)
# S3 may take minutes to put the parts together.
COMPLETION_SECONDS = 600.0


@dataclass(frozen=True)
class Checksums:
    """A body's hashes. Both are sent, and the server turns down a body that does not match."""

    md5: bytes
    sha256: bytes

    @classmethod
    async def of(cls, body: FileBody) -> "Checksums":
        return cls(*await body.digests("md5", "sha256"))


class S3Object(Place):
    def __init__(self, bucket: "Bucket", key: str, headers: Sequence[tuple[str, str]] = ()) -> None:
        try:
            length = len(key.encode())
        except UnicodeEncodeError:
            raise DeliveryError("its name is not UTF-8, as an S3 key must be") from None
        if length > LONGEST_KEY:
            raise DeliveryError(f"its key is {length} bytes long, and S3 allows {LONGEST_KEY}")
        super().__init__(bucket.manners, key.rpartition("/")[2])
        self.bucket = bucket
        self._headers = headers
        self.key = key
        self._describing = [each for each in headers if each[0].lower() not in ("authorization", "host")]
        if not any(name.lower() == "content-type" for name, _ in headers):
            self._describing.append(("Content-Type", "application/octet-stream"))
        self._always = [each for each in headers if each[0].lower().startswith(ON_EVERY_CALL)]
        self._customer_key = [each for each in headers if each[0].lower().startswith(WITH_THE_DATA)]
        self.hidden = False
        """The credentials are not allowed to read this object."""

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

    def _check(self, reply: Reply) -> Reply:
        if error_code(reply):
            raise failure(reply, self.bucket.name)
        return reply

    async def ask(
        self,
        way: Way,
        method: str,
        headers: Mapping[str, str],
        tag: str = "",
        download: Download | None = None,
    ) -> Reply:
        # A bucket's policy may demand encryption, even of a marker.
        encryption = [each for each in self._describing if each[0].lower().startswith(ENCRYPTION)]
        every = [*headers.items(), *(encryption if method == "PUT" else ())]
        # AWS's own libraries send `x-id`, so servers have learnt to ignore it.
        query = {"x-id": tag} if tag else {}
        reply = await self.call(way.fetch, method, query, headers=every, download=download)
        return self._check(reply) if reply.may_pass or is_full(reply) else reply

    def beside(self, name: str) -> Place:
        return S3Object(self.bucket, self.key.removesuffix(self.last_name) + name, self._headers)

    def check_refusal(self, way: Way, reply: Reply) -> None:
        denied = reply.status == 403 and ((code := error_code(reply)) == "AccessDenied" or code not in ADVICE)
        if not denied and reply.status not in UNSUPPORTED:
            self._check(reply)

    async def look(self, way: Way) -> Sighting:
        seen = await super().look(way)
        self.hidden = seen.write_only is YES
        return seen

    async def put(self, link: HttpLink, transfer: BodyTransfer, sums: Checksums, write: Write) -> str | None:
        """The object's ETag, or None if the key is taken."""
        reply = await self._write(link, write, "PUT", {}, self._describing, transfer, sums)
        if reply is None:
            return None
        # Nothing but the server could give the content's checksum.
        stored = YES if reply.validator == sums.md5.hex() else await link.vouch(reply)
        if objection := proof.objection(Need.STORED, stored, link.context.accepted_risks):
            raise TryAgain(str(objection))
        return reply.validator

    async def _write(
        self,
        link: HttpLink,
        permitted: Write,
        method: str,
        query: Mapping[str, str],
        headers: Sequence[tuple[str, str]],
        content: BodyTransfer | bytes,
        sums: Checksums | None = None,
    ) -> Reply | None:
        async def write(condition: dict[str, str]) -> Reply:
            every = [*headers, *condition.items()]
            return await self.call(link.fetch, method, query, headers=every, content=content, sums=sums)

        reply = await self.bucket.conditions[method].write(permitted, link, write, _minds_condition)
        taken = reply.status == 412 or error_code(reply) == "PreconditionFailed"
        if taken and permitted is not Write.OVERWRITE:
            return None
        if error_code(reply) == "ConditionalRequestConflict" and "uploadId" in query:
            raise UploadGone("ConditionalRequestConflict")
        return self._check(reply)

    async def create(self, link: HttpLink) -> str:
        reply = await self.call(link.fetch, "POST", {"uploads": ""}, headers=self._describing)
        if upload_id := field("UploadId", self._check(reply).text):
            return upload_id
        raise DeliveryError("the server's answer is not S3's: check AWS_ENDPOINT_URL")

    async def put_part(
        self, link: HttpLink, upload_id: str, number: int, transfer: BodyTransfer, sums: Checksums
    ) -> str:
        query = {"partNumber": str(number), "uploadId": upload_id}
        reply = await self.call(link.fetch, "PUT", query, content=transfer, sums=sums)
        if etag := self._check(reply).headers.get("ETag"):
            return etag
        raise TryAgain("S3 took a part and gave no ETag for it")

    async def complete(
        self, link: HttpLink, upload_id: str, etags: Mapping[int, str], write: Write
    ) -> str | None:
        """The object's ETag, or None if the key is taken."""
        parts = "".join(
            f"<Part><PartNumber>{number}</PartNumber><ETag>{html.escape(etag, False)}</ETag></Part>"
            for number, etag in sorted(etags.items())
        )
        listing = f'<CompleteMultipartUpload xmlns="{NAMESPACE}">{parts}</CompleteMultipartUpload>'.encode()
        reply = await self._write(
            link, write, "POST", {"uploadId": upload_id}, [("Content-Type", "application/xml")], listing
        )
        if reply is not None and "CompleteMultipartUploadResult" not in reply.text:
            raise TryAgain("S3 broke off its answer while it put the parts together")
        return None if reply is None else field("ETag", reply.text).strip('"')

    async def abort(self, fetch: Fetch, upload_id: str, *, ours: Evidence) -> None:
        """A part that was still arriving can outlive an abort, so S3 asks for a check and a repeat."""
        # An abort leaves a completed object alone.
        if not proof.may_delete_remotely(ours=ours, spare=YES):
            return
        for _ in range(ABORTS):
            reply = await self.call(fetch, "DELETE", {"uploadId": upload_id})
            if reply.status == 404:
                return
            self._check(reply)
            if "<Part>" not in (await self._first_part(fetch, upload_id)).text:
                return

    async def _first_part(self, fetch: Fetch, upload_id: str) -> Reply:
        return await self.call(fetch, "GET", {"max-parts": "1", "uploadId": upload_id})

    async def held_parts(self, link: HttpLink, upload_id: str) -> dict[int, str] | None:
        """The ETags of the parts that the server holds, by number, or None if it will not list them."""
        held: dict[int, str] = {}
        query = {"uploadId": upload_id}
        while True:
            page = await self.call(link.fetch, "GET", query)
            if page.may_pass:
                self._check(page)
            if error_code(page):
                return None
            known = len(held)
            for part in page.text.split("<Part>")[1:]:
                if (number := field("PartNumber", part)).isdecimal():
                    held[int(number)] = field("ETag", part)
            if field("IsTruncated", page.text) != "true" or len(held) == known:
                return held
            query["part-number-marker"] = field("NextPartNumberMarker", page.text) or str(max(held))


def _minds_condition(reply: Reply) -> bool:
    return reply.status == 501 or error_code(reply) == "NotImplemented"


def _sha256(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
