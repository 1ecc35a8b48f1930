"""Requests with a link's login and headers, redirects within its origin, and what a refusal means."""

import base64
import html
import os
import re
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial

from yarl import URL

from splitter.common.errors import DeliveryError, DestinationTrouble, SplitterError
from splitter.common.text import printable
from splitter.links.parse import keep_escapes
from splitter.links.spec import LinkSpec
from splitter.web.login import LoginGuard, Paused
from splitter.web.message import FULL, BodyTransfer, Download, Fetch, Reply, Request, Way

MOST_REDIRECTS = 5
LONGEST_REASON = 200


class Requester:
    def __init__(self) -> None:
        self._logins: dict[Hashable, LoginGuard] = defaultdict(LoginGuard)

    async def ask(
        self,
        way: Way,
        method: str,
        url: URL,
        content: BodyTransfer | None = None,
        headers: Mapping[str, str] | None = None,
        *,
        download: Download | None = None,
        needs_text: bool = False,
        extra_seconds: float = 0.0,
    ) -> Reply:
        spec = way.spec
        if not may_contact(spec, url):
            raise DeliveryError("its link was pointed at another server meanwhile", retry=True)
        request = build_request(spec, method, url, content, headers)
        request = replace(request, download=download, needs_text=needs_text, extra_seconds=extra_seconds)
        if not (spec.basic_auth or spec.token or spec.headers):
            return await follow(way.fetch, request)
        login = self._logins[url.origin(), spec.basic_auth, spec.token, spec.headers]
        try:
            return await follow(partial(login.fetch, way), request)
        except Paused as paused:
            raise refusal(spec, paused.refusal) from None


async def follow(fetch: Fetch, request: Request) -> Reply:
    reply = await fetch(request)
    for _ in range(MOST_REDIRECTS):
        if (url := redirect_to_follow(request, reply)) is None:
            break
        reply = await fetch(request := replace(request, url=url))
    return reply


def redirect_to_follow(request: Request, reply: Reply) -> URL | None:
    """Only 307 and 308 keep the method and the body, and only the same origin may see the credentials."""
    url = location(reply, request.url) if reply.status in (307, 308) else None
    if url is None or not same_origin(url, request.url):
        return None
    # What was proved to be ours is the name.
    return None if request.method in ("DELETE", "MOVE") and url.name != request.url.name else url


def with_path(url: URL, raw_path: str) -> URL:
    return url.with_path(raw_path, encoded=True, keep_query=True)


def beside(url: URL, raw_name: str) -> URL:
    return with_path(url, f"{url.raw_path.rpartition('/')[0]}/{raw_name}")


def unused_name_beside(url: URL) -> URL:
    """A random name in the same folder. It keeps the extension, by which servers often route."""
    return beside(url, f"splitter-probe-{os.urandom(8).hex()}{url.raw_suffix}")


def location(reply: Reply, asked: URL) -> URL | None:
    try:
        given = URL(keep_escapes(reply.headers["Location"].strip()), encoded=True)
        url = asked.join(given).with_user(None).with_fragment(None)
        return url if url.port else None
    except (KeyError, ValueError):
        return None


def same_origin(one: URL, other: URL) -> bool:
    return len({(url.scheme, (url.raw_host or "").lower(), url.port) for url in (one, other)}) == 1


def may_contact(spec: LinkSpec, url: URL) -> bool:
    """Whether the link's login may go to this URL."""
    own = spec.http_url
    named = (url.raw_host or "").lower() in spec.tus_upload_hosts
    return same_origin(url, own) or (named and url.scheme in ("https", own.scheme))


def build_request(
    spec: LinkSpec,
    method: str,
    url: URL,
    content: BodyTransfer | None = None,
    extra: Mapping[str, str] | None = None,
) -> Request:
    ours = dict(extra or {})
    if spec.basic_auth is not None:
        ours["Authorization"] = f"Basic {_basic(spec.basic_auth)}"
    elif spec.token is not None:
        ours["Authorization"] = f"Bearer {spec.token}"
    given = {name.lower() for name, _ in spec.headers}
    headers = [(name, value) for name, value in ours.items() if name.lower() not in given]
    return Request(method, url, [*headers, *spec.headers], content)


def refusal(spec: LinkSpec, reply: Reply) -> Exception:
    reason = f"the server answered {reply.summary}"
    if 300 <= reply.status < 400:
        # The query may hold a secret of its own.
        target = re.sub(r"(?<=//)[^/?#]*@|[?#].*", "", reply.headers.get("Location", ""))
        return DeliveryError(
            f"{reason} to {printable(target[:LONGEST_REASON]) or 'nowhere'}; only 307 and 308 within one "
            f"origin are followed, up to {MOST_REDIRECTS} times: check the URL and the login"
        )
    if said := _explanation(spec, reply):
        reason += f": {said}"
    if reply.may_pass:
        return reply.try_again(reason)
    if reply.status == FULL:
        return DestinationTrouble(reason)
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
