"""The calls of tus 1.0.0. Each is a single try over one link; the dispatcher does the rest."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import anyio
from yarl import URL

from splitter.common import proof
from splitter.common.errors import DeliveryError, SplitterError
from splitter.common.log import log
from splitter.common.proof import UNKNOWN, YES, Evidence
from splitter.common.text import printable
from splitter.links.spec import LinkSpec
from splitter.send.http.endpoint import Endpoint
from splitter.send.http.place import PAST_CACHES
from splitter.send.http.state.resumption import UploadGone
from splitter.send.register import Register, place, place_of
from splitter.send.tus.addresses import Addresses
from splitter.send.tus.fallback import (
    AFTER_TROUBLE,
    JOINS_BY_REFERENCE,
    Fallback,
    PartsFailed,
)
from splitter.send.tus.metadata import metadata_header, without_metadata
from splitter.web.message import BodyTransfer, Download, Reply, TryAgain, Way
from splitter.web.requester import Requester, location, refusal, with_path

VERSION = "1.0.0"
GONE = (403, 404, 410)
NOTHING_HAPPENED = (423, 429, 503)
UPLOAD_HEADERS = ("Upload-Offset", "Upload-Length", "Upload-Concat")
CHECKSUM_MISMATCH = 460
CHECKSUMS = ("sha1", "sha256", "md5")
# Supabase wants just this size, and Cloudflare Stream 5 MiB or more in multiples of the smallest.
LARGEST_REQUEST = 6 << 20
SMALLEST_REQUEST = 256 << 10
CREATION_SECONDS = 60.0
# Joining copies the file, which is given time for a disk of this speed.
JOINING_SPEED = 10e6


@dataclass(frozen=True)
class Abilities:
    concatenates: bool = False
    terminates: bool = False
    checksum: str | None = None
    max_size: int | None = None


class Server:
    def __init__(self, requester: Requester, register: Register, spec: LinkSpec) -> None:
        self.url = spec.http_url
        self.identity = place(spec, self.url).hex()
        if spec.tus_metadata:
            # Any key may decide where a file lands.
            self.identity = place_of(self.identity, *chain(*spec.tus_metadata)).hex()
        self.fallback = Fallback(register, self.identity)
        self.abilities = Abilities()
        self.request_size = LARGEST_REQUEST
        self.join_copies: bool | None = None
        """Whether a joined upload outlives its parts. None until that has been seen."""
        self.has_joined = False
        self.wants_absolute_urls = False
        """For the parts in a join, as tusd does if its base path is a URL. Paths make a shorter header."""
        self._requester = requester
        self._spec = spec
        self._addresses = Addresses(spec)
        self.folder = Endpoint(requester, with_path(self.url, self._addresses.folder))
        """Where a server that knows names, as ownCloud does, shows its files."""
        # Others take a name for an upload's ID, which they may not cope with.
        self.folder.plain_refusals = (500,)
        self._seems_a_folder = False
        self._learning = anyio.Lock()
        self.learnt = False

    @property
    def knows_names(self) -> bool:
        """An upload may then overwrite a file."""
        return self._seems_a_folder or self.folder.manners.shows

    async def learn(self, way: Way) -> None:
        """A server that does not say what it can do is taken to create uploads, and no more."""
        async with self._learning:
            if self.learnt:
                return
            if await self.fallback.recall() == JOINS_BY_REFERENCE:
                self.join_copies = False
            reply, folder = await self._requester.ask(way, "OPTIONS", self.url), self._addresses.folder
            if "Tus-Version" not in reply.headers and folder != self.url.raw_path:
                reply = await self._requester.ask(way, "OPTIONS", with_path(self.url, folder))
            if reply.may_pass:
                raise refusal(way.spec, reply)
            versions, extensions = _listed(reply, "Tus-Version"), _listed(reply, "Tus-Extension")
            if versions and VERSION not in versions:
                raise SplitterError(f"the server speaks tus {printable(versions[0][:20])}, not {VERSION}")
            self._seems_a_folder |= "DAV" in reply.headers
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
        headers = {"Upload-Concat": "partial"} if name is None else metadata_header(self._spec, name)
        # If the request were cancelled, nobody would know the upload that it made.
        with anyio.move_on_after(CREATION_SECONDS, shield=True):
            reply = await self._ask(way, "POST", self.url, {"Upload-Length": str(size), **headers})
            if reply.status == 500:
                raise CreationFailed(str(refusal(way.spec, reply)))
            if name is None and not reply.ok:
                raise _refusal(way, reply)
            return self._created(way, reply, needs_address=size > 0)
        raise TryAgain("the server did not answer in time")

    async def join(self, way: Way, uploads: Sequence[str], name: str, size: int, *, absolute: bool) -> str:
        """Raises TryAgain only if nothing was joined, and PartsFailed if something may have been."""
        listing = " ".join(self._addresses.in_join(each, absolute=absolute) for each in uploads)
        headers = {"Upload-Concat": f"final;{listing}", **metadata_header(self._spec, name)}
        try:
            reply = await self._ask(way, "POST", self.url, headers, extra_seconds=size / JOINING_SPEED)
        except TryAgain as silence:
            raise _in_doubt(silence) from None
        if reply.ok:
            return self._created(way, reply)
        error = _refusal(way, reply)
        if reply.may_pass and reply.status not in NOTHING_HAPPENED:
            raise _in_doubt(error)
        if reply.status == 431 or (
            reply.status == 400 and "header" in reply.text.lower() and len(listing) > 4000
        ):
            raise PartsFailed(f"{error}; raise the part size, for a shorter list of parts", AFTER_TROUBLE)
        raise Unjoined(str(error)) if reply.status in (400, 404, 410) else error

    async def offset(self, way: Way, upload: str) -> int | None:
        """How much the server holds, or None if the upload is gone or on a host that is not allowed."""
        reply = await self._status(way, upload)
        # A joined upload has no offset until the server has put it together.
        return None if reply is None else reply.number("Upload-Offset") or 0

    async def _status(self, way: Way, upload: str) -> Reply | None:
        """None unless the server shows an upload at that address."""
        if not (self._addresses.allowed(upload) and self._addresses.is_an_upload(upload)):
            return None
        reply = await self._ask(way, "HEAD", self._addresses.url(upload), PAST_CACHES)
        if reply.is_cached:
            raise TryAgain("a cache answers in the server's place")
        if reply.status in GONE:
            return None
        if reply.doubtful and not reply.is_marked:
            raise TryAgain(f"the server answered {reply.summary} for an upload, but not as tus does")
        if not reply.ok:
            raise refusal(way.spec, reply)
        return reply if any(header in reply.headers for header in UPLOAD_HEADERS) else None

    async def patch(
        self, way: Way, upload: str, offset: int, transfer: BodyTransfer, digest: bytes = b""
    ) -> Reply:
        headers = {"Upload-Offset": str(offset), "Content-Type": "application/offset+octet-stream"}
        if digest:
            headers["Upload-Checksum"] = f"{self.abilities.checksum} {base64.b64encode(digest).decode()}"
        return await self._ask(way, "PATCH", self._addresses.url(upload), headers, content=transfer)

    async def append(self, way: Way, upload: str, offset: int, transfer: BodyTransfer, digest: bytes) -> int:
        """The new offset, which is the old one if the request has to be smaller."""
        reply = await self.patch(way, upload, offset, transfer, digest)
        size = transfer.body.size
        if reply.status == 413 and size > SMALLEST_REQUEST:
            half = size // 2 // SMALLEST_REQUEST * SMALLEST_REQUEST
            self.request_size = min(self.request_size, max(half, SMALLEST_REQUEST))
            return offset
        if reply.status in (404, 409, 410, CHECKSUM_MISMATCH):
            raise TryAgain(str(refusal(way.spec, reply)))
        if not reply.ok:
            raise _refusal(way, reply)
        reached = reply.number("Upload-Offset")
        if reached is None or reached <= offset:
            raise TryAgain(f"the server answered {reply.summary}, but stored nothing")
        if reached > offset + size:
            raise UploadGone("the server holds more than was sent")
        return reached

    async def remove(self, way: Way, upload: str, *, spare: Evidence | None = None) -> None:
        """Delete an upload that we created, or leave it for the server to expire.

        Unless `spare` says otherwise, only an unfinished one is: the server may already use a complete one.
        """
        if not self._addresses.allowed(upload):
            log.warning("an upload is left on a host that is no longer allowed")
            return
        status = await self._status(way, upload)
        ours = UNKNOWN if status is None else YES
        if proof.may_delete_remotely(ours=ours, spare=_is_unfinished(status) if spare is None else spare):
            reply = await self._ask(way, "DELETE", self._addresses.url(upload))
            if reply.may_pass or reply.status == 401:
                raise refusal(way.spec, reply)

    async def serves(self, way: Way, upload: str) -> bool:
        """Whether the upload's first byte can be downloaded, which tus does not require."""
        seen = False

        async def take(head: Reply, block: bytes) -> bool:
            nonlocal seen
            seen = True
            return head.status == 206

        span = {"Range": "bytes=0-0", **PAST_CACHES}
        reply = await self._ask(way, "GET", self._addresses.url(upload), span, download=Download(1, take))
        if reply.may_pass and reply.status != 500:
            raise refusal(way.spec, reply)
        return seen and not reply.is_cached and not (reply.doubtful and reply.is_page)

    async def _ask(
        self, way: Way, method: str, url: URL, headers: Mapping[str, str] | None = None, **options: Any
    ) -> Reply:
        headers = {"Tus-Resumable": VERSION, **(headers or {})}
        reply = await self._requester.ask(way, method, url, headers=headers, **options)
        sent = headers.get("Upload-Metadata", "")
        return replace(reply, text=without_metadata(reply.text, self._spec, sent))

    def _created(self, way: Way, reply: Reply, *, needs_address: bool = True) -> str:
        if reply.status in (404, 405, 501):
            raise SplitterError(
                f"{refusal(way.spec, reply)}; check that the URL is where tus uploads are created"
            )
        if not reply.ok:
            raise refusal(way.spec, reply)
        url = location(reply, self.url)
        if url is None:
            raise SplitterError(f"the server answered {reply.summary} with no Location: is it a tus server?")
        if self._addresses.is_an_upload(upload := self._addresses.of(url)):
            return upload
        # A server that knows names stores an empty file at once, and has no upload to point to.
        if needs_address or reply.status != 201:
            raise DeliveryError(f"the server answered {reply.summary}, but named no upload")
        self._seems_a_folder = True
        return ""


class Refused(DeliveryError):
    """The server will not do what was asked."""


class Unjoined(Refused):
    """The server may not have found a part, because it is gone or because of how its URL was written."""


class CreationFailed(TryAgain):
    """A 500 for a new upload, which is also how tusd reports a hook that exits with an error."""


def _is_unfinished(status: Reply | None) -> Evidence:
    held, size = (status.number(each) if status else None for each in ("Upload-Offset", "Upload-Length"))
    return UNKNOWN if held is None or size is None else Evidence.of(held < size)


def _refusal(way: Way, reply: Reply) -> Exception:
    error = refusal(way.spec, reply)
    return Refused(str(error)) if type(error) is DeliveryError and reply.status >= 400 else error


def _in_doubt(cause: Exception) -> PartsFailed:
    return PartsFailed(f"{cause} during the join, so a stray copy may remain", AFTER_TROUBLE)


def _listed(reply: Reply, header: str) -> list[str]:
    return reply.headers.get(header, "").replace(",", " ").split()
