"""Whole files to ordinary upload endpoints, each on one link."""

import functools
from contextlib import suppress

import anyio
from yarl import URL

from splitter.common.log import log
from splitter.common.text import printable
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import DeliveryError, Item, Receipt
from splitter.send.http.base import LAST_REQUEST_SECONDS, RequestCarrier
from splitter.send.http.body import FileBody, NoBody, open_source, spool
from splitter.send.http.connector import Unreachable
from splitter.send.http.endpoint import (
    MISSING_PARENT,
    Endpoint,
    Found,
    build_request,
    escape,
    parent,
    refusal,
    unused_name_beside,
)
from splitter.send.http.job import Job
from splitter.send.http.link import HttpLink
from splitter.send.http.message import LinkLost, Reply, Transfer, TryAgain


class HttpCarrier(RequestCarrier):
    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self._endpoint = functools.cache(Endpoint)
        self._filler_url = functools.cache(unused_name_beside)

    async def locate(self, spec: LinkSpec) -> URL:
        return spec.url

    def refusal(self, link: HttpLink, reply: Reply) -> Exception:
        return refusal(link.spec, reply)

    async def deliver(self, item: Item) -> Receipt:
        if item.folder:
            return await self.dispatcher.carry(Job(lambda link, _: self._make_folder(link, item), NoBody()))
        source = await open_source(item)
        if source.size is None:
            with source as stream:
                source = await spool(stream)
        with source:
            body = FileBody(source)
            # Never raced: on a server that writes in place, the loser would damage the winner's file.
            send = functools.partial(self._send, item.name, body, set())
            return await self.dispatcher.carry(Job(send, body))

    async def _make_folder(self, link: HttpLink, item: Item) -> Receipt:
        endpoint = self._endpoint(link.spec.url)
        possible = endpoint.takes_names and link.spec.method == "PUT"
        if not (possible and await endpoint.make_folder(link, endpoint.target(f"{item.name}/", "PUT"))):
            log.warning("the server keeps no empty folders", folder=printable(item.name))
        return Receipt(0)

    async def _send(
        self, name: str, body: FileBody, begun: set[URL], link: HttpLink, transfer: Transfer
    ) -> Receipt:
        """`begun` holds the URLs to which an earlier try sent this file, and may have left a stump."""
        spec, endpoint = link.spec, self._endpoint(link.spec.url)
        url = endpoint.target(name, spec.method)
        if spec.method == "POST":
            named = {
                "Content-Disposition": f"attachment; filename*=UTF-8''{escape(name).replace('/', '%2F')}"
            }
            reply = await link.fetch(build_request(spec, "POST", url, transfer, named))
        else:
            again = url in begun
            found = await endpoint.find(link, url, body, begun=again)
            if found is Found.COPY:
                return Receipt(body.size, already_there=not again)
            if endpoint.takes_names and "/" in name:
                await endpoint.make_folder(link, parent(url))
            begun.add(url)
            reply = await self._put(link, url, transfer, only_if_new=found is Found.NOTHING)
            if reply.status == 412:
                found = await endpoint.find(link, url, body, begun=again)
                if found is Found.COPY:
                    return Receipt(body.size, already_there=not again)
                if found is Found.STUMP:
                    raise TryAgain("an earlier try left a part of the file on the server")
                raise DeliveryError("that name is taken (412), and the server does not show by what")
        if not reply.ok:
            raise refusal(spec, reply)
        return Receipt(body.size)

    async def _put(self, link: HttpLink, url: URL, transfer: Transfer, *, only_if_new: bool) -> Reply:
        endpoint = self._endpoint(link.spec.url)

        async def put() -> Reply:
            condition = {"If-None-Match": "*"} if only_if_new and endpoint.takes_conditions else None
            return await link.fetch(build_request(link.spec, "PUT", url, transfer, condition))

        reply = await put()
        if reply.status == 501 and only_if_new:
            endpoint.takes_conditions = False
            reply = await put()
        if reply.status in MISSING_PARENT and await endpoint.make_folder(link, parent(url), again=True):
            reply = await put()
        return reply

    async def send_filler(self, link: HttpLink, transfer: Transfer) -> Reply:
        spec = link.spec
        url = self._filler_url(spec.url) if spec.method == "PUT" else spec.url
        return await link.fetch(build_request(spec, spec.method, url, transfer))

    async def fill(self, link: HttpLink) -> None:
        try:
            await super().fill(link)
        finally:
            if link.spec.method == "PUT" and link.delivered_bytes and not link.capped:
                await self._remove_filler(link)

    async def _remove_filler(self, link: HttpLink) -> None:
        """For servers that write in place, and keep an unfinished body."""
        request = build_request(link.spec, "DELETE", self._filler_url(link.spec.url))
        with (
            anyio.move_on_after(LAST_REQUEST_SECONDS, shield=True),
            suppress(Unreachable, LinkLost, TryAgain),
        ):
            async with link.new_client() as client:
                await client.fetch(request)
