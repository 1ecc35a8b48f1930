"""A sender in this process, and a server whose answers a test decides."""

import contextlib
import io
import os
import random
import sys
from unittest import mock

import aiohttp
import anyio
from aiohttp import web
from yarl import URL

from splitter.common.errors import SplitterError
from splitter.common.proof import Existing
from splitter.engine.policy import Policy
from splitter.links.parse import LinkWords, parse_links
from splitter.send.carrier import Item
from splitter.send.sender import Sender

MIB = 1 << 20


def item(folder, name, size):
    path = folder / "source" / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(os.urandom(size))
    return Item(name, path)


def again(one, existing=Existing.FAIL):
    return Item(one.name, one.path, existing=existing)


def rewrite_keeping_time(path, offset=0):
    """Change one byte, so that only the change time tells."""
    before = path.stat()
    with path.open("r+b") as file:
        file.seek(offset)
        flipped = bytes([file.read(1)[0] ^ 1])
        file.seek(offset)
        file.write(flipped)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def mixed_folder(path, largest):
    """200 files in 7 folders, with sizes spread evenly on a log scale from 1 KiB."""
    sizes = random.Random(1)
    for index in range(200):
        (folder := path / f"part{index % 7}").mkdir(parents=True, exist_ok=True)
        (folder / f"{index}.bin").write_bytes(os.urandom(int(1024 * (largest / 1024) ** sizes.random())))
    return path


def sending(url, *links, policy=None, **shared):
    """`links` hold what differs between them; the default is two that are alike."""
    words = [
        LinkWords(**{"to": url, "via": f"127.0.0.{11 + index}", **shared, **own})
        for index, own in enumerate(links or ({}, {}))
    ]
    return Sender.open(parse_links(words), policy or Policy(), patience=15)


async def attempt(sender, one):
    """The receipt or the error."""
    try:
        with anyio.fail_after(60):
            return await sender.deliver(one)
    except SplitterError as error:
        return error


async def pipe(sender, name, path, existing=Existing.FAIL):
    """As `attempt`, with the file as standard input."""
    with path.open() as stream, mock.patch.object(sys, "stdin", stream):
        return await attempt(sender, Item(name, None, existing=existing))


def sent_bytes(sender):
    return sum(link.delivered_bytes + link.resent_bytes for link in sender.links)


async def deliver(url, one, *links, **shared):
    async with sending(url, *links, **shared) as sender:
        return await attempt(sender, one)


async def until(condition):
    with anyio.fail_after(60):
        while not condition():
            await anyio.sleep(0.01)


@contextlib.asynccontextmanager
async def serving(handler):
    runner = web.ServerRunner(web.Server(handler, handler_cancellation=True), shutdown_timeout=0.1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        with anyio.CancelScope(shield=True):
            await runner.cleanup()


class AbortingConnector(aiohttp.TCPConnector):
    """A cancelled request's connection closes only once its body is written, which can outlast the loop."""

    def __init__(self):
        super().__init__()
        self._transports = []

    async def _create_connection(self, *arguments):
        protocol = await super()._create_connection(*arguments)
        self._transports.append(protocol.transport)
        return protocol

    async def close(self, **options):
        for transport in self._transports:
            transport.abort()
        await super().close(**options)


@contextlib.asynccontextmanager
async def interfering(upstream, meddle):
    """A proxy. `meddle(request, body, forward)` gives the answer; `forward(body)` asks the real server."""
    async with aiohttp.ClientSession(
        connector=AbortingConnector(), skip_auto_headers=["Content-Type"]
    ) as session:

        async def handle(request):
            async def forward(body, path=request.raw_path):
                url = URL(upstream + path, encoded=True)
                async with session.request(
                    request.method, url, headers=request.headers, data=io.BytesIO(body) if body else None
                ) as reply:
                    names = ("etag", "content-length", "content-range", "location", "tus-", "upload-")
                    kept = {
                        name: text for name, text in reply.headers.items() if name.lower().startswith(names)
                    }
                    return web.Response(status=reply.status, body=await reply.read(), headers=kept)

            return await meddle(request, await request.content.read(), forward)

        async with serving(handle) as url:
            yield url
