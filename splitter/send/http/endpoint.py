"""One ordinary upload endpoint: its URLs, its folders, what it already holds, and what its answers mean."""

import base64
import enum
import html
import os
import re
from collections.abc import Awaitable, Callable
from urllib.parse import quote

from yarl import URL

from splitter.common.errors import SplitterError
from splitter.common.text import printable
from splitter.links.spec import LinkSpec
from splitter.send.carrier import DeliveryError
from splitter.send.http.body import FileBody
from splitter.send.http.link import HttpLink
from splitter.send.http.message import Reply, Request, Transfer

UNSUPPORTED = (405, 501)
ABSENT = (404, 410)
# RFC 4918 says 409 for a missing parent; nginx says 500, and others 404.
MISSING_PARENT = (404, 409, 500)
FOLDERS_REMEMBERED = 10_000
LONGEST_REASON = 200


class Found(enum.Enum):
    NOTHING = enum.auto()
    """Or the server does not say."""
    STUMP = enum.auto()
    """The beginning of our file, as a server that writes in place keeps of a request that was cut off."""
    COPY = enum.auto()


def build_request(
    spec: LinkSpec,
    method: str,
    url: URL,
    content: Transfer | None = None,
    extra: dict[str, str] | None = None,
    on_block: Callable[[bytes], Awaitable[bool]] | None = None,
) -> Request:
    ours = dict(extra or {})
    if spec.basic_auth is not None:
        ours["Authorization"] = f"Basic {_basic(spec.basic_auth)}"
    elif spec.token is not None:
        ours["Authorization"] = f"Bearer {spec.token}"
    given = {name.lower() for name, _ in spec.headers}
    headers = [(name, value) for name, value in ours.items() if name.lower() not in given]
    return Request(method, url, [*headers, *spec.headers], content, on_block)


def escape(name: str) -> str:
    return quote(os.fsencode(name))


def with_path(url: URL, raw_path: str) -> URL:
    return url.with_path(raw_path, encoded=True, keep_query=True)


def parent(url: URL) -> URL:
    return with_path(url, url.raw_path.rstrip("/").rpartition("/")[0] + "/")


def unused_name_beside(url: URL) -> URL:
    """It keeps the extension, by which servers often route."""
    folder = url.raw_path.rpartition("/")[0]
    return with_path(url, f"{folder}/splitter-probe-{os.urandom(8).hex()}{url.raw_suffix}")


def check_only_file(name: str, first: str) -> None:
    """For a URL that names the file itself; `first` is the first name that was sent to it."""
    if name != first or "/" in name:
        raise DeliveryError("the URL names a single file: end it with / to add each file's name")


def refusal(spec: LinkSpec, reply: Reply) -> Exception:
    reason = f"the server answered {reply.summary}"
    if 300 <= reply.status < 400:
        # Following it could hand the credentials to another host. The query may hold a secret of its own.
        location = re.sub(r"(?<=//)[^/?#]*@|[?#].*", "", reply.headers.get("Location", ""))
        location = printable(location[:LONGEST_REASON])
        return DeliveryError(f"{reason} to {location or 'nowhere'}; redirects are not followed: fix the URL")
    if said := _explanation(spec, reply):
        reason += f": {said}"
    if reply.may_pass:
        return reply.try_again(reason)
    if reply.status == 401:
        return SplitterError(f"{reason}; check the token, or the user and password")
    if reply.status == 413:
        reason += "; raise its limit on a request's size (client_max_body_size in nginx)"
    return DeliveryError(reason)


def _basic(login: tuple[str, str]) -> str:
    return base64.b64encode(os.fsencode(":".join(login))).decode()


def _explanation(spec: LinkSpec, reply: Reply) -> str:
    """The words of an error page, unless they only repeat its status. Some pages echo the request."""
    text = reply.text[: 20 * LONGEST_REASON]
    if text.lstrip().startswith("<"):
        text = html.unescape(re.sub(r"(?is)<(head|style|script)\b.*?</\1>|<[^>]*>", " ", text))
        if text.split()[:1] == [str(reply.status)]:
            return ""
    login = [spec.basic_auth[1], _basic(spec.basic_auth)] if spec.basic_auth else []
    values = [value for _, value in spec.headers] + [spec.url.raw_query_string, *spec.url.query.values()]
    values += [word for value in values for word in value.split()]
    for secret in [spec.token, *login, *(value for value in values if len(value) >= 8)]:
        text = text.replace(secret, "...") if secret else text
    said = " ".join(text.split())
    return "" if said.lower() in reply.summary.lower() else printable(said[:LONGEST_REASON])


class Endpoint:
    """What has been learnt about the server behind one URL, whichever link learnt it."""

    def __init__(self, url: URL) -> None:
        self.takes_names = url.raw_path.endswith("/")
        self.takes_conditions = True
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

    async def find(self, link: HttpLink, url: URL, body: FileBody, *, begun: bool = False) -> Found:
        """Raises DeliveryError if something else has the name. A stump counts only once we have `begun`."""
        if self._status_for_unused in (200, *UNSUPPORTED):
            return Found.NOTHING
        reply = await self._look(link, url)
        if reply.status in (*ABSENT, self._status_for_unused):
            return Found.NOTHING
        # Some endpoints answer everything alike, so this counts only if an unused name is answered otherwise.
        if self._status_for_unused is None or reply.status != 200:
            self._status_for_unused = (await self._look(link, unused_name_beside(url))).status
        if reply.status == self._status_for_unused:
            return Found.NOTHING
        if reply.status != 200:
            if self.takes_names and self._status_for_unused in ABSENT:
                raise DeliveryError(f"that name is taken or barred: asking for it gave {reply.summary}")
            return Found.NOTHING
        if reply.length in (None, body.size) or (begun and (reply.length or 0) < body.size):
            length = await body.length_of_copy(
                lambda compare: link.fetch(build_request(link.spec, "GET", url, on_block=compare))
            )
            if length == body.size:
                return Found.COPY
            if begun and length is not None:
                return Found.STUMP
        raise DeliveryError("a different file of that name is already on the server")

    async def _look(self, link: HttpLink, url: URL) -> Reply:
        reply = await link.fetch(build_request(link.spec, "HEAD", url))
        if reply.may_pass:
            raise refusal(link.spec, reply)
        return reply

    async def make_folder(self, link: HttpLink, folder: URL, *, again: bool = False) -> bool:
        """Whether it may now exist. Failing is no error: many endpoints need no folders."""
        if folder.raw_path == "/" or (folder in self._folders and not again):
            return not again
        if not self._has_folders:
            return False
        request = build_request(link.spec, "MKCOL", folder)
        reply = await link.fetch(request)
        if reply.status in MISSING_PARENT and await self.make_folder(link, parent(folder), again=True):
            reply = await link.fetch(request)
        if reply.status in (429, 503):
            raise refusal(link.spec, reply)
        self._has_folders = reply.status != 501
        if len(self._folders) >= FOLDERS_REMEMBERED:
            self._folders.clear()
        self._folders.add(folder)
        # 405 is WebDAV's answer for a folder that exists.
        return reply.ok or reply.status == 405
