"""One ordinary upload endpoint: its URLs, its folders, and what it shows of its files."""

import os
import re
from urllib.parse import quote

from yarl import URL

from splitter.send.carrier import DeliveryError
from splitter.send.http.message import FULL, Reply, Way
from splitter.send.http.requester import Requester, refusal
from splitter.send.http.scout import Conditions

UNSUPPORTED = (405, 501)
ABSENT = (404, 410)
# RFC 4918 says 409 for a missing parent; nginx says 500, and others 404.
MISSING_PARENT = (404, 409, 500)
FOLDERS_REMEMBERED = 10_000


def escape(name: str) -> str:
    return quote(os.fsencode(name))


def with_path(url: URL, raw_path: str) -> URL:
    return url.with_path(raw_path, encoded=True, keep_query=True)


def parent(url: URL) -> URL:
    return with_path(url, url.raw_path.rstrip("/").rpartition("/")[0] + "/")


def unused_name_beside(url: URL) -> URL:
    """A random name in the same folder. It keeps the extension, by which servers often route."""
    folder = url.raw_path.rpartition("/")[0]
    return with_path(url, f"{folder}/splitter-probe-{os.urandom(8).hex()}{url.raw_suffix}")


def check_only_file(name: str, first: str) -> None:
    """Refuse a second name for a URL that names one file. `first` is the name that was sent to it first."""
    if name != first or "/" in name:
        raise DeliveryError("the URL names a single file: end it with / to add each file's name")


class Endpoint:
    """What has been learnt about the server behind one URL, whichever link learnt it."""

    def __init__(self, requester: Requester, url: URL) -> None:
        self.takes_names = url.raw_path.endswith("/")
        self.conditions = Conditions()
        self.shows_files = False
        self.moves = True
        self._requester = requester
        self._url = url
        self._only_name: str | None = None
        self._status_for_unused: int | None = None
        self._has_folders = True
        self._folders: set[URL] = set()

    def target(self, name: str, method: str) -> URL:
        if self.takes_names:
            return with_path(self._url, self._url.raw_path + escape(name))
        if method == "PUT":
            self._only_name = self._only_name or name
            check_only_file(name, self._only_name)
        return self._url

    async def look(self, way: Way, url: URL) -> Reply | None:
        """The answer to HEAD if it shows that the name is taken. None also if the server does not say."""
        if self._status_for_unused in (200, *UNSUPPORTED):
            return None
        reply = await self._head(way, url)
        if reply.status in ABSENT:
            self.shows_files = True
        if reply.status in (*ABSENT, self._status_for_unused):
            return None
        # Some endpoints answer everything alike, so this counts only if an unused name is answered otherwise.
        if self._status_for_unused is None or reply.status != 200:
            self._status_for_unused = (await self._head(way, unused_name_beside(url))).status
        if reply.status == self._status_for_unused:
            return None
        if reply.status == 200:
            self.shows_files = True
            return reply
        return reply if self.takes_names and self._status_for_unused in ABSENT else None

    async def _head(self, way: Way, url: URL) -> Reply:
        reply = await self._requester.ask(way, "HEAD", url)
        if reply.may_pass:
            raise refusal(way.spec, reply)
        return reply

    async def replaces_by_moving(self, way: Way, url: URL) -> bool:
        """Whether a draft should be moved onto this name, since a WebDAV server may write a PUT in place."""
        if not (self.takes_names and self.moves):
            return False
        reply = await self._requester.ask(way, "PROPFIND", url, headers={"Depth": "0"}, needs_text=True)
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
        reply = await self._requester.ask(way, "MKCOL", folder)
        if reply.status in MISSING_PARENT and await self.make_folder(way, parent(folder), again=True):
            reply = await self._requester.ask(way, "MKCOL", folder)
        if reply.status in (429, 503, FULL):
            raise refusal(way.spec, reply)
        self._has_folders = reply.status != 501
        if len(self._folders) >= FOLDERS_REMEMBERED:
            self._folders.clear()
        self._folders.add(folder)
        # 405 is WebDAV's answer for a folder that exists.
        return reply.ok or reply.status == 405
