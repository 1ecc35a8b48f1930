"""A real sender and receiver in the test's own process, and a relay to put between them."""

import contextlib
import os

import anyio
from yarl import URL

from splitter.engine.policy import Policy
from splitter.links.spec import LinkSpec
from splitter.receive.receiver import ReceiverSettings, open_receiver
from splitter.send.carrier import Item
from splitter.send.sender import Sender
from splitter.send.walk import Walk, find_roots

TOKEN = "a-token-for-the-tests"


def receiving(folder, url="tcp://127.0.0.1:0", token=TOKEN, **settings):
    return open_receiver(ReceiverSettings([URL(str(url))], folder, token, **settings))


def sending(*urls, rate=None, patience=30, **link):
    specs = [LinkSpec(f"link{n}", url, **{"token": TOKEN} | link) for n, url in enumerate(urls)]
    return Sender.open(specs, Policy(rate), patience=patience)


@contextlib.asynccontextmanager
async def both_ends(folder, links=2, **sender):
    async with receiving(folder) as receiver, sending(*receiver.addresses * links, **sender) as opened:
        yield opened, receiver


def item(folder, size, name="file"):
    """A file of random bytes, to arrive under `name`."""
    path = folder / "source"
    path.write_bytes(os.urandom(size))
    return Item(name, path)


def walk(paths):
    return [found.item() for found in Walk(find_roots(paths))]


async def until(condition):
    with anyio.fail_after(60):
        while not condition():
            await anyio.sleep(0.01)


@contextlib.asynccontextmanager
async def relay(url, alter=lambda data: data):
    """A URL that leads to `url`. What goes up passes through `alter`."""

    async def copy(source, sink, change, scope):
        with contextlib.suppress(anyio.BrokenResourceError, anyio.ClosedResourceError):
            async for data in source:
                await sink.send(change(data))
        scope.cancel()

    async def serve(near):
        async with (
            near,
            await anyio.connect_tcp(url.host, url.port) as far,
            anyio.create_task_group() as tasks,
        ):
            tasks.start_soon(copy, near, far, alter, tasks.cancel_scope)
            tasks.start_soon(copy, far, near, lambda data: data, tasks.cancel_scope)

    async with (
        await anyio.create_tcp_listener(local_host="127.0.0.1") as listener,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(listener.serve, serve)
        yield url.with_port(listener.extra(anyio.abc.SocketAttribute.local_port))
        tasks.cancel_scope.cancel()
