"""One ordinary upload endpoint: its URLs and its folders."""

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from urllib.parse import quote

from anyio import to_thread
from yarl import URL

from splitter.common.errors import DeliveryError
from splitter.common.proof import UNKNOWN, Evidence
from splitter.send.http.conditions import Conditions
from splitter.send.http.place import Manners, Place
from splitter.send.mirror import FolderTests, check_separate, marker_name, stays_absent
from splitter.web.link import HttpLink
from splitter.web.message import FULL, UNSUPPORTED, Download, Reply, Request, Way
from splitter.web.requester import (
    Requester,
    beside,
    redirect_to_follow,
    refusal,
    unused_name_beside,
    with_path,
)

# RFC 4918 says 409 for a missing parent; nginx says 500, and others 404.
MISSING_PARENT = (404, 409, 500)
FOLDERS_REMEMBERED = 10_000
_SIGNATURE = re.compile(r"(?i)sig|hmac|hash|md5|expire")


def escape(name: str) -> str:
    return quote(os.fsencode(name))


def parent(url: URL) -> URL:
    return with_path(url, url.raw_path.rstrip("/").rpartition("/")[0] + "/")


def check_only_file(name: str, first: str) -> None:
    """Refuse a second name for a URL that names one file. `first` is the name that was sent to it first."""
    if name != first or "/" in name:
        raise DeliveryError("the URL names a single file: end it with / to add each file's name")


class UrlPlace(Place):
    def __init__(self, endpoint: "Endpoint", url: URL) -> None:
        super().__init__(endpoint.manners, url.raw_name)
        self.endpoint, self.url = endpoint, url
        self.has_query, self.has_neighbours = bool(url.raw_query_string), endpoint.takes_names
        self.takes_tag = not any(map(_SIGNATURE.search, url.query))

    async def ask(
        self,
        way: Way,
        method: str,
        headers: Mapping[str, str],
        tag: str = "",
        download: Download | None = None,
    ) -> Reply:
        url = (
            URL(f"{self.url}{'&' if self.has_query else '?'}splitter={tag}", encoded=True)
            if tag
            else self.url
        )
        reply = await self.endpoint.requester.ask(way, method, url, headers=headers, download=download)
        if reply.may_pass and reply.status not in self.endpoint.plain_refusals:
            raise refusal(way.spec, reply)
        self.endpoint.caches_listings |= reply.headers.get("Server", "").startswith("rclone")
        return reply

    def beside(self, name: str) -> "UrlPlace":
        return UrlPlace(self.endpoint, beside(self.url, escape(name)))

    def unused_neighbour(self) -> Place:
        return UrlPlace(self.endpoint, unused_name_beside(self.url))

    def check_refusal(self, way: Way, reply: Reply) -> None:
        if redirect_to_follow(Request("GET", self.url), reply):
            raise refusal(way.spec, reply)
        # Until it has told of a name, the login may be one for uploads alone.
        if reply.status == 401 and self.manners.tells:
            raise refusal(way.spec, reply)


class Endpoint:
    """What has been learnt about the server behind one URL, whichever link learnt it."""

    def __init__(self, requester: Requester, url: URL) -> None:
        self.requester = requester
        self.takes_names = url.raw_path.endswith("/")
        self.conditions = Conditions()
        self.manners = Manners()
        self.caches_listings = False
        """It may call a name free whose file came by another way, and writes in place."""
        self.plain_refusals: tuple[int, ...] = ()
        """Statuses that are not worth asking again for, although elsewhere they would be."""
        self.moves = True
        self._apart = FolderTests()
        self.url = url
        self._only_name: str | None = None
        self._has_folders = True
        self._folders: set[URL] = set()

    def target(self, name: str, method: str) -> URL:
        if self.takes_names:
            return with_path(self.url, self.url.raw_path + escape(name))
        if method == "PUT":
            self._only_name = self._only_name or name
            check_only_file(name, self._only_name)
        return self.url

    def place(self, name: str) -> UrlPlace:
        return UrlPlace(self, self.target(name, "PUT"))

    async def check_apart(self, link: HttpLink, target: UrlPlace, source: Path) -> None:
        """Raise if an upload would land on its own source, and cut that short while it is being read."""
        if not self.caches_listings:
            return
        here = await to_thread.run_sync(lambda: source.resolve().parent)

        async def test() -> Evidence:
            marker = marker_name()
            found = await target.beside(marker).while_stored(link, partial(stays_absent, here / marker, 0))
            return UNKNOWN if found is None else found

        check_separate(await self._apart.run((here, parent(target.url)), test), link.context.accepted_risks)

    async def replaces_by_moving(self, way: Way, url: URL) -> bool:
        """Whether a draft should be moved onto this name, since a WebDAV server may write a PUT in place."""
        if not (self.takes_names and self.moves):
            return False
        reply = await self.requester.ask(way, "PROPFIND", url, headers={"Depth": "0"}, needs_text=True)
        if reply.status in (429, 503):
            raise refusal(way.spec, reply)
        # Nextcloud and ownCloud make a draft themselves, and a move would cost the file its shares.
        if reply.status in UNSUPPORTED or "owncloud.org/ns" in reply.text:
            self.moves = False
        # A move onto a folder would delete all that is in it.
        folder = re.search(r"<([\w.-]+:)?collection\b", reply.text)
        return self.moves and reply.status == 207 and "resourcetype" in reply.text and not folder

    async def make_folder(self, way: Way, folder: URL, *, again: bool = False) -> bool:
        """Return whether the folder may now exist. Failing is no error: many endpoints need no folders."""
        if folder.raw_path == "/" or (folder in self._folders and not again):
            return not again
        if not self._has_folders:
            return False
        reply = await self.requester.ask(way, "MKCOL", folder)
        if reply.status in MISSING_PARENT and await self.make_folder(way, parent(folder), again=True):
            reply = await self.requester.ask(way, "MKCOL", folder)
        if reply.status in (429, 503, FULL):
            raise refusal(way.spec, reply)
        self._has_folders = reply.status != 501
        if len(self._folders) >= FOLDERS_REMEMBERED:
            self._folders.clear()
        self._folders.add(folder)
        # 405 is WebDAV's answer for a folder that exists.
        return reply.ok or reply.status == 405
