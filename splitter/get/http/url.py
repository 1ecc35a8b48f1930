"""A file at a URL, with the redirects that lead to it and the portals that may stand in their way."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

from yarl import URL

from splitter.common.errors import DeliveryError
from splitter.get.fetcher import last_name
from splitter.get.http.headers import content_range, offered_name, url_name
from splitter.get.http.link import DownloadLink
from splitter.get.http.resource import Entry, Refused, Resource, modified_ns
from splitter.web.message import LOGIN_REQUIRED, Download, Reply, Request
from splitter.web.requester import build_request, location, refusal, same_origin, unused_name_beside

MOST_REDIRECTS = 10
REDIRECTS = (301, 302, 303, 307, 308)
ANSWERS = (200, 206, 416)
# What a portal says in plain text is shorter than this.
LONGEST_NOTICE = 4096


class UrlResource(Resource):
    def __init__(self, url: URL) -> None:
        self._url = url.with_user(None).with_fragment(None)
        self.identity = str(self._url)
        self.name, self._written_name = url_name(url), last_name(url)
        self._targets: dict[DownloadLink, URL] = {}
        """Where the redirects ended. A signed URL may work only from the address that asked for it."""

    async def get(self, link: DownloadLink, headers: Mapping[str, str], download: Download) -> Reply:
        if target := self._targets.get(link):
            with suppress(Refused):
                _, reply = await self._follow(link, target, headers, download)
                if reply.status in ANSWERS:
                    return reply
                if reply.may_pass:
                    raise self._refusal(link, target, reply)
            # It may have expired.
            self._targets.pop(link, None)
        target, reply = await self._follow(link, self._url, headers, download, remember=True)
        if reply.status in ANSWERS:
            return reply
        if reply.status == LOGIN_REQUIRED:
            raise Refused(DeliveryError(f"captive portal: it answers {reply.summary}"))
        error = self._refusal(link, target, reply)
        raise error if reply.may_pass else Refused(error)

    def _refusal(self, link: DownloadLink, target: URL, reply: Reply) -> Exception:
        if target == self._url:
            return refusal(replace(link.spec, url=target), reply)
        # Its words may quote a signature.
        reason = f"{target.host}, where it redirects, answered {reply.summary}"
        return reply.try_again(reason) if reply.may_pass else DeliveryError(reason)

    async def _follow(
        self,
        link: DownloadLink,
        url: URL,
        headers: Mapping[str, str],
        download: Download,
        *,
        remember: bool = False,
    ) -> tuple[URL, Reply]:
        async def begin(head: Reply) -> bool:
            # Known at once, so that the link's other connections need not be redirected too.
            if remember and url != self._url:
                self._targets[link] = url
            return download.begin is None or await download.begin(head)

        for _ in range(MOST_REDIRECTS + 1):
            if same_origin(url, self._url):
                request = build_request(link.spec, "GET", url, extra=headers)
            else:
                request = Request("GET", url, list(headers.items()))
            reply = await link.fetch(replace(request, download=replace(download, begin=begin)))
            if reply.status not in REDIRECTS:
                return url, reply
            following = location(reply, url)
            if following is None or following.scheme not in ("https", url.scheme):
                raise Refused(DeliveryError(f"it redirects to something other than an {url.scheme}:// URL"))
            url = following
        raise Refused(DeliveryError(f"it redirects more than {MOST_REDIRECTS} times"))

    def entry(self, reply: Reply) -> Entry:
        name = offered_name(reply) or self.name
        return Entry(name, modified_ns(reply), asked_for=name == self._written_name)

    async def screen(self, link: DownloadLink, reply: Reply) -> None:
        """A portal has its page for every name, even for one that nothing has."""

        async def head_only(*_: object) -> bool:
            return False

        is_html = "html" in reply.media_type
        is_notice = (
            reply.media_type == "text/plain" and not reply.encoding and (_size(reply) or 0) < LONGEST_NOTICE
        )
        if self._url.scheme == "https" or not (is_html or is_notice):
            return
        try:
            download = Download(0, head_only, head_only)
            _, control = await self._follow(link, unused_name_beside(self._url), {}, download)
        except Refused:
            return
        if control.may_pass and control.status != 500:
            raise control.try_again(f"the server answered {control.summary}")
        if (
            control.ok
            and control.media_type == reply.media_type
            and (is_html or _size(control) == _size(reply))
        ):
            raise Refused(
                DeliveryError(
                    "captive portal: an unused name gets such a page too; if that is the server, use https"
                )
            )


def _size(reply: Reply) -> int | None:
    span = content_range(reply)
    return span.total if span else reply.length
