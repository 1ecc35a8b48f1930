"""The S3 calls about one key. Each is a single try over one link; the dispatcher does the rest."""

import html
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from splitter.common import proof
from splitter.common.errors import DeliveryError
from splitter.common.proof import YES, Evidence, Need, Write
from splitter.send.existing import Sighting
from splitter.send.http.body import FileBody
from splitter.send.http.place import SHOWN, Place
from splitter.send.http.state.resumption import UploadGone
from splitter.web.link import HttpLink
from splitter.web.message import (
    UNSUPPORTED,
    BodyTransfer,
    Download,
    Fetch,
    Reply,
    TryAgain,
    Way,
)
from splitter.web.s3.errors import (
    ADVICE,
    error_code,
    field,
    is_full,
)
from splitter.web.s3.key import Checksums, S3Key
from splitter.web.s3.metadata import Metadata, is_ambiguous

if TYPE_CHECKING:
    from splitter.send.s3.bucket import TargetBucket

NAMESPACE = "http://s3.amazonaws.com/doc/2006-03-01/"
ENCRYPTION = "x-amz-server-side-encryption"
ABORTS = 3


async def checksums_of(body: FileBody) -> Checksums:
    return Checksums(*await body.digests("md5", "sha256"))


class PartsDiffer(UploadGone):
    """Some of the parts that we listed are missing at the server, or have other ETags there."""


class S3Object(S3Key, Place):
    bucket: "TargetBucket"

    def __init__(
        self,
        bucket: "TargetBucket",
        key: str,
        headers: Sequence[tuple[str, str]] = (),
        *,
        escaped: bool = False,
    ) -> None:
        S3Key.__init__(self, bucket, key, headers)
        Place.__init__(self, bucket.manners, key.rpartition("/")[2])
        self._headers = headers
        self._describing = [each for each in headers if each[0].lower() not in ("authorization", "host")]
        if not any(name.lower() == "content-type" for name, _ in headers):
            self._describing.append(("Content-Type", "application/octet-stream"))
        self.hidden = False
        """The credentials are not allowed to read this object."""
        self.ambiguous, self._escaped = is_ambiguous(key), escaped
        self.replaceable = not self.ambiguous
        """Whatever has the key is known to stand for the same name."""
        self.describe(Metadata(None, None, escaped=escaped))

    def describe(self, metadata: Metadata) -> None:
        """The user's own headers come first."""
        given = {name.lower() for name, _ in self._describing}
        self._describing += [each for each in metadata.headers() if each[0] not in given]

    async def put_marker(self, link: HttpLink) -> bool:
        """False if another folder's marker has the key."""
        if self.ambiguous:
            seen = await self.call(link.fetch, "HEAD")
            if seen.may_pass:
                self.check(seen)
            if seen.ok and not self._is_namesake(seen):
                return False
        self.check(await self.call(link.fetch, "PUT", headers=self._describing))
        return True

    def _is_namesake(self, reply: Reply) -> bool:
        return Metadata.of(reply, is_marker=False).escaped == self._escaped

    def check(self, reply: Reply) -> Reply:
        if gone := {"NoSuchUpload": UploadGone, "InvalidPart": PartsDiffer}.get(code := error_code(reply)):
            raise gone(code)
        return super().check(reply)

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
        if self.ambiguous and method in ("HEAD", "GET") and reply.status in SHOWN:
            # The refusal of an empty object's first byte comes without its metadata.
            if not (reply.ok and self._is_namesake(reply)):
                raise DeliveryError("its key holds an object that stands for another name: rename it")
            self.replaceable = True
        return self.check(reply) if reply.may_pass or is_full(reply) else reply

    def beside(self, name: str) -> Place:
        return S3Object(self.bucket, self.key.removesuffix(self.last_name) + name, self._headers)

    def check_refusal(self, way: Way, reply: Reply) -> None:
        denied = reply.status == 403 and ((code := error_code(reply)) == "AccessDenied" or code not in ADVICE)
        if not denied and reply.status not in UNSUPPORTED:
            self.check(reply)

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
        return self.check(reply)

    async def create(self, link: HttpLink) -> str:
        reply = await self.call(link.fetch, "POST", {"uploads": ""}, headers=self._describing)
        if upload_id := field("UploadId", self.check(reply).text):
            return upload_id
        raise DeliveryError("the server's answer is not S3's: check AWS_ENDPOINT_URL")

    async def put_part(
        self, link: HttpLink, upload_id: str, number: int, transfer: BodyTransfer, sums: Checksums
    ) -> str:
        query = {"partNumber": str(number), "uploadId": upload_id}
        reply = await self.call(link.fetch, "PUT", query, content=transfer, sums=sums)
        if etag := self.check(reply).headers.get("ETag"):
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
            self.check(reply)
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
                self.check(page)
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
