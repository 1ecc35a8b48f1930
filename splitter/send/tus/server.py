"""The calls of tus 1.0.0. Each is a single try over one link; the dispatcher does the rest.

An upload goes by its address relative to the link's URL, so that a secret in that URL is never stored.
"""

import base64
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import anyio
from yarl import URL

from splitter.common.errors import SplitterError
from splitter.common.text import printable
from splitter.links.spec import LinkSpec
from splitter.send.carrier import DeliveryError
from splitter.send.http.endpoint import with_path
from splitter.send.http.message import BodyTransfer, Download, Reply, TryAgain, Way
from splitter.send.http.requester import Requester, location, refusal, same_origin
from splitter.send.http.state.register import place
from splitter.send.http.state.resumption import UploadGone

VERSION = "1.0.0"
GONE = (403, 404, 410)
CHECKSUM_MISMATCH = 460
CHECKSUMS = ("sha1", "sha256", "md5")
# Some servers hold a whole request in memory, and proxies limit its size.
LARGEST_REQUEST = 8 << 20
SMALLEST_REQUEST = 256 << 10
CREATION_SECONDS = 60.0
# Joining copies the file, which is given time for a disk of this speed.
JOINING_SPEED = 10e6
_OUR_QUERY = "{query}"


@dataclass(frozen=True)
class Abilities:
    concatenates: bool = False
    terminates: bool = False
    checksum: str | None = None
    max_size: int | None = None


class Server:
    def __init__(self, requester: Requester, spec: LinkSpec) -> None:
        self.url = spec.http_url
        self.identity = place(spec, self.url).hex()
        self.abilities = Abilities()
        self.request_size = LARGEST_REQUEST
        self.join_copies: bool | None = None
        """Whether a joined upload outlives its parts. None until that has been seen."""
        self._requester = requester
        self._folder = self.url.raw_path.rstrip("/") + "/"
        self._learning = anyio.Lock()
        self.learnt = False

    async def learn(self, way: Way) -> None:
        """A server that does not say what it can do is taken to create uploads, and no more."""
        async with self._learning:
            if self.learnt:
                return
            reply = await self._requester.ask(way, "OPTIONS", self.url)
            if "Tus-Version" not in reply.headers and self._folder != self.url.raw_path:
                reply = await self._requester.ask(way, "OPTIONS", with_path(self.url, self._folder))
            if reply.may_pass:
                raise refusal(way.spec, reply)
            versions, extensions = _listed(reply, "Tus-Version"), _listed(reply, "Tus-Extension")
            if versions and VERSION not in versions:
                raise SplitterError(f"the server speaks tus {printable(versions[0][:20])}, not {VERSION}")
            checksums = _listed(reply, "Tus-Checksum-Algorithm") if "checksum" in extensions else []
            self.abilities = Abilities(
                concatenates="concatenation" in extensions,
                terminates="termination" in extensions,
                checksum=next((each for each in CHECKSUMS if each in checksums), None),
                max_size=reply.number("Tus-Max-Size") or None,
            )
            # A login that is refused now may be put right while a service runs.
            self.learnt = reply.status != 401

    async def create(self, way: Way, size: int, name: str | None) -> str:
        """Create an upload and return its address. Without a name, it is a part to be joined later."""
        headers = {"Upload-Concat": "partial"} if name is None else _metadata(name)
        # If the request were cancelled, nobody would know the upload that it made.
        with anyio.move_on_after(CREATION_SECONDS, shield=True):
            reply = await self._ask(way, "POST", self.url, {"Upload-Length": str(size), **headers})
            return self._created(way, reply)
        raise TryAgain("the server did not answer in time")

    async def join(self, way: Way, uploads: Sequence[str], name: str, size: int) -> str:
        listing = " ".join(self._address(each).raw_path for each in uploads)
        headers = {"Upload-Concat": f"final;{listing}", **_metadata(name)}
        reply = await self._ask(way, "POST", self.url, headers, extra_seconds=size / JOINING_SPEED)
        if reply.status == 431 or (
            reply.status == 400 and "header" in reply.text.lower() and len(listing) > 4000
        ):
            raise DeliveryError(
                f"{refusal(way.spec, reply)}; raise the part size, for a shorter list of parts"
            )
        if reply.status in (400, 404, 410):
            raise Unjoined(str(refusal(way.spec, reply)))
        return self._created(way, reply)

    async def offset(self, way: Way, upload: str) -> int | None:
        """How much the server holds, or None if the upload is gone."""
        reply = await self._ask(way, "HEAD", self._address(upload))
        if reply.status in GONE:
            return None
        if not reply.ok:
            raise refusal(way.spec, reply)
        # A joined upload has no offset until the server has put it together.
        return reply.number("Upload-Offset") or 0

    async def patch(
        self, way: Way, upload: str, offset: int, transfer: BodyTransfer, digest: bytes = b""
    ) -> Reply:
        headers = {"Upload-Offset": str(offset), "Content-Type": "application/offset+octet-stream"}
        if digest:
            headers["Upload-Checksum"] = f"{self.abilities.checksum} {base64.b64encode(digest).decode()}"
        return await self._ask(way, "PATCH", self._address(upload), headers, content=transfer)

    async def append(self, way: Way, upload: str, offset: int, transfer: BodyTransfer, digest: bytes) -> int:
        """The new offset, which is the old one if the request has to be smaller."""
        reply = await self.patch(way, upload, offset, transfer, digest)
        size = transfer.body.size - transfer.start
        if reply.status == 413 and size > SMALLEST_REQUEST:
            self.request_size = min(self.request_size, max(size // 2, SMALLEST_REQUEST))
            return offset
        if reply.status in (404, 409, 410, CHECKSUM_MISMATCH):
            raise TryAgain(str(refusal(way.spec, reply)))
        if not reply.ok:
            raise refusal(way.spec, reply)
        reached = reply.number("Upload-Offset")
        if reached is None or reached <= offset:
            raise TryAgain(f"the server answered {reply.summary}, but stored nothing")
        if reached > offset + size:
            raise UploadGone("the server holds more than was sent")
        return reached

    async def remove_unfinished(self, way: Way, upload: str) -> None:
        """Delete an upload unless it is complete, in which case the server may already have used it."""
        reply = await self._ask(way, "HEAD", self._address(upload))
        if reply.may_pass or reply.status == 401:
            raise refusal(way.spec, reply)
        if reply.ok and reply.number("Upload-Offset") != reply.number("Upload-Length"):
            await self.remove(way, upload)

    async def remove(self, way: Way, upload: str) -> None:
        """A server that allows no deletion is left to expire the upload."""
        reply = await self._ask(way, "DELETE", self._address(upload))
        if reply.may_pass or reply.status == 401:
            raise refusal(way.spec, reply)

    async def serves(self, way: Way, upload: str) -> bool:
        """Whether the upload's first byte can be downloaded, which tus does not require."""
        seen = False

        async def take(head: Reply, block: bytes) -> bool:
            nonlocal seen
            seen = True
            return head.status == 206

        span = {"Range": "bytes=0-0"}
        reply = await self._ask(way, "GET", self._address(upload), span, download=Download(1, take))
        if reply.may_pass and reply.status != 500:
            raise refusal(way.spec, reply)
        return seen

    async def _ask(
        self, way: Way, method: str, url: URL, headers: Mapping[str, str] | None = None, **options: Any
    ) -> Reply:
        headers = {"Tus-Resumable": VERSION, **(headers or {})}
        return await self._requester.ask(way, method, url, headers=headers, **options)

    def _created(self, way: Way, reply: Reply) -> str:
        if reply.status in (404, 405, 501):
            raise SplitterError(
                f"{refusal(way.spec, reply)}; check that the URL is where tus uploads are created"
            )
        if not reply.ok:
            raise refusal(way.spec, reply)
        url = location(reply, self.url)
        if url is None:
            raise SplitterError(f"the server answered {reply.summary} with no Location: is it a tus server?")
        if not same_origin(url, self.url):
            raise SplitterError(
                f"the server puts its uploads at {printable(str(url.origin()))}, which is another origin: "
                "use that in the URL, or tell the server that it is behind a proxy"
            )
        query = url.raw_query_string
        if self.url.raw_query_string:
            query = query.replace(self.url.raw_query_string, _OUR_QUERY)
        return url.raw_path.removeprefix(self._folder) + (f"?{query}" if query else "")

    def _address(self, upload: str) -> URL:
        path, _, query = upload.partition("?")
        return URL.build(
            scheme=self.url.scheme,
            authority=self.url.raw_authority,
            path=path if path.startswith("/") else self._folder + path,
            query_string=query.replace(_OUR_QUERY, self.url.raw_query_string),
            encoded=True,
        )


class Unjoined(DeliveryError):
    """The server refuses to join the parts, perhaps because one has expired."""


def _listed(reply: Reply, header: str) -> list[str]:
    return reply.headers.get(header, "").replace(",", " ").split()


def _metadata(name: str) -> dict[str, str]:
    """The file's name and type, under the keys that servers commonly read. Some insist on both."""
    values = {"filename": os.fsencode(name), "filetype": b"application/octet-stream"}
    pairs = (f"{key} {base64.b64encode(value).decode()}" for key, value in values.items())
    return {"Upload-Metadata": ",".join(pairs)}
