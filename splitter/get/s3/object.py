"""One object, as a download sees it."""

import stat
from collections.abc import Mapping

from splitter.common.digests import Digest
from splitter.common.errors import DeliveryError
from splitter.get.http.headers import decode_digest, file_digests
from splitter.get.http.link import DownloadLink
from splitter.get.http.resource import Entry, Refused, Resource, modified_ns
from splitter.web.message import Download, Reply, TryAgain
from splitter.web.s3.errors import error_code, failure
from splitter.web.s3.key import S3Key
from splitter.web.s3.metadata import FOLDER_MARKER, Metadata, unescape

WITH_CHECKSUMS = ("x-amz-checksum-mode", "ENABLED")
_ENCRYPTION = "x-amz-server-side-encryption"


class NotAFile(Exception):
    """The object stands for a symbolic link or a folder."""

    def __init__(self, entry: Entry, kind: int) -> None:
        self.entry, self.kind = entry, kind


def check(key: S3Key, reply: Reply, *, has_text: bool = True) -> Reply:
    """Raises TryAgain or Refused unless S3 has answered with a success."""
    from_s3 = key.bucket.url.scheme == "https" or any(
        name.lower().startswith("x-amz-") for name in reply.headers
    )
    if reply.is_page and not from_s3:
        raise Refused(DeliveryError("captive portal, or no S3 server: it answers with a web page"))
    if not reply.ok or (has_text and error_code(reply)):
        error = failure(reply, key.bucket.name, reading=True)
        raise error if isinstance(error, TryAgain) else Refused(error)
    return reply


class ObjectResource(Resource):
    changes_in_place = decoded = False

    def __init__(self, key: S3Key, name: str, size: int | None, head: Reply | None = None) -> None:
        """`head` answers a HEAD. Unlike the answer to a range, it has the object's checksums."""
        self.key, self.name, self.size, self._head = key, name, size, head
        self.identity = f"{key.bucket.identity}\n{key.key}"

    async def get(self, link: DownloadLink, headers: Mapping[str, str], download: Download) -> Reply:
        reply = await self.key.call(
            link.fetch, "GET", headers=[*headers.items(), WITH_CHECKSUMS], download=download
        )
        return reply if reply.status == 416 else check(self.key, reply, has_text=False)

    async def screen(self, link: DownloadLink, reply: Reply) -> None:
        if reply.ok:
            check(self.key, reply, has_text=False)

    def entry(self, reply: Reply) -> Entry:
        metadata = Metadata.of(reply, is_marker=self.name.rpartition("/")[2] == FOLDER_MARKER)
        mode = metadata.mode
        modified = modified_ns(reply) if metadata.modified_ns is None else metadata.modified_ns
        folders = metadata.folder_modes[max(len(metadata.folder_modes) - self.name.count("/"), 0) :]
        name = unescape(self.name) if metadata.escaped else self.name
        entry = Entry(name, modified, None if mode is None else mode & 0o777, tuple(folders))
        if mode is not None and not stat.S_ISREG(mode):
            raise NotAFile(entry, stat.S_IFMT(mode))
        return entry

    def digests(self, reply: Reply, *, whole: bool) -> list[Digest]:
        if self._head and self._head.validator == reply.validator:
            reply, whole = self._head, True
        found = file_digests(reply, whole=whole)
        # The ETag is the MD5 unless the object has parts, or is encrypted with a key of its owner's.
        if reply.headers.get(_ENCRYPTION, "AES256") == "AES256" and (
            f"{_ENCRYPTION}-customer-algorithm" not in reply.headers and len(reply.validator) == 32
        ):
            found += decode_digest("md5", reply.validator, "ETag")
        return found
