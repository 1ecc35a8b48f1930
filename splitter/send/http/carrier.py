"""Whole files to ordinary upload endpoints, each on one link."""

import functools
import re
from urllib.parse import unquote

from yarl import URL

from splitter.common import proof
from splitter.common.errors import DeliveryError
from splitter.common.log import log
from splitter.common.proof import YES, Existing, Risk
from splitter.common.text import printable
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import Item, NameTaken, Receipt
from splitter.send.existing import TAKEN, written_receipt
from splitter.send.http.base import RequestCarrier, last_request, under_free_name
from splitter.send.http.body import Form, WholeFile, open_whole
from splitter.send.http.endpoint import Endpoint, UrlPlace, escape
from splitter.send.http.put import Acknowledged, Put
from splitter.send.http.scheduling.job import Job
from splitter.send.source import Source
from splitter.web.link import HttpLink
from splitter.web.message import BodyTransfer, LinkLost, Reply
from splitter.web.requester import (
    Requester,
    build_request,
    follow,
    location,
    refusal,
    unused_name_beside,
)

_LOGIN_PAGE = re.compile(r"(?i)(wp-)?(log|sign)[-_]?(in|on)(\.\w+)?")


class HttpCarrier(RequestCarrier):
    refuses_unused_names = False

    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self._requester = Requester()
        self._endpoint = functools.cache(functools.partial(Endpoint, self._requester))
        self._filler_url = functools.cache(unused_name_beside)

    async def locate(self, spec: LinkSpec) -> URL:
        return spec.url

    def refusal(self, link: HttpLink, reply: Reply) -> Exception:
        return refusal(link.spec, reply)

    async def place(self, link: HttpLink, name: str) -> UrlPlace | None:
        return self._endpoint(link.spec.url).place(name) if link.spec.method == "PUT" else None

    async def deliver(self, item: Item) -> Receipt:
        if item.folder:
            return await self.dispatcher.errand(lambda link: self._make_folder(link, item))
        if item.path is None and item.existing is Existing.SKIP and await self.has(item.name) is YES:
            raise NameTaken(TAKEN)
        with await open_whole(item) as source:
            return await under_free_name(item, functools.partial(self._send, source, item))

    async def _make_folder(self, link: HttpLink, item: Item) -> Receipt:
        endpoint = self._endpoint(link.spec.url)
        possible = endpoint.takes_names and link.spec.method == "PUT"
        if not (possible and await endpoint.make_folder(link, endpoint.target(f"{item.name}/", "PUT"))):
            log.warning("the server keeps no empty folders", folder=printable(item.name))
        return Receipt(0)

    async def _send(self, source: Source, item: Item, name: str) -> Receipt:
        body = WholeFile(source)
        put = Put(self.dispatcher, self.register, body, item)
        form = functools.cache(lambda field: Form(field, name, body))

        async def attempt(link: HttpLink, transfer: BodyTransfer) -> Receipt | Acknowledged:
            if link.spec.method == "PUT":
                return await put.attempt(link, self._endpoint(link.spec.url), name, transfer)
            if link.spec.form_field is not None:
                transfer.body = form(link.spec.form_field)
            return await self._post(link, name, transfer)

        # Never send this on two links at once: a server that writes in place would mix the copies.
        job, repeated = Job(attempt, body), False
        try:
            while isinstance(upload := await self.dispatcher.carry(job), Acknowledged):
                link = job.failed_on = upload.link
                try:
                    stored = await (
                        put.confirm(upload) if link.spec.method == "PUT" else link.vouch(upload.reply)
                    )
                except LinkLost:
                    continue
                enough = proof.holds(stored, Risk.UNPROVED_UPLOAD, self.context.accepted_risks)
                if enough or repeated or put.altered:
                    return written_receipt(body.size, stored)
                repeated = True
            return upload
        finally:
            for draft in put.drafts:
                # Over a link to another server, the request fails before it is sent, and the next is tried.
                if not await self.tidy_up(draft.delete_own):
                    server = str(draft.url.origin())
                    log.warning("a draft is left on the server", name=draft.last_name, server=server)

    async def _post(self, link: HttpLink, name: str, transfer: BodyTransfer) -> Acknowledged:
        url = self._endpoint(link.spec.url).target(name, "POST")
        if isinstance(transfer.body, Form):
            # A form has one address, whatever the files are called.
            url, headers = link.spec.url, {"Content-Type": transfer.body.content_type}
        else:
            headers = {
                "Content-Type": "application/octet-stream",
                "Content-Disposition": f"attachment; filename*=UTF-8''{escape(name).replace('/', '%2F')}",
            }
        reply = await self._requester.ask(link, "POST", url, transfer, headers)
        if reply.status == 303:
            _check_result_page(reply, url, name)
        elif not reply.ok:
            raise refusal(link.spec, reply)
        return Acknowledged(link, reply)

    async def send_filler(self, link: HttpLink, transfer: BodyTransfer) -> Reply:
        spec = link.spec
        url = self._filler_url(spec.url) if spec.method == "PUT" else spec.url
        return await follow(link.fetch, build_request(spec, spec.method, url, transfer))

    async def fill(self, link: HttpLink) -> None:
        try:
            await super().fill(link)
        finally:
            if link.spec.method == "PUT" and link.delivered_bytes and not link.capped:
                # A server that writes in place keeps the filler, although it is unfinished.
                filler = UrlPlace(self._endpoint(link.spec.url), self._filler_url(link.spec.url))
                await last_request(link, filler.delete_own)


def _check_result_page(reply: Reply, asked: URL, name: str) -> None:
    """A 303 means "done, see there", but web applications also send one to ask for a login."""
    page = location(reply, asked)
    segments = set(map(unquote, page.raw_parts)) - set(name.split("/")) - set(asked.parts) if page else set()
    if any(map(_LOGIN_PAGE.fullmatch, segments)):
        raise DeliveryError("the server answered 303 with its login page: check the token or the headers")
