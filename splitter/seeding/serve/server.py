"""The web seed's listener and its lifetime."""

import asyncio
import contextlib
import socket
import time
from collections.abc import AsyncIterator

import anyio
from aiohttp import web

from splitter.common.address import format_host_port
from splitter.common.descriptors import raise_descriptor_limit
from splitter.common.errors import SplitterError
from splitter.common.log import log
from splitter.seeding.serve.files import ServedFolder
from splitter.seeding.serve.responder import respond
from splitter.seeding.serve.settings import Settings
from splitter.seeding.serve.swarm import SPARE_CONNECTIONS, PeerConnection, Swarm
from splitter.seeding.summary import Summary
from splitter.telemetry.server import describe_bind_failure, http_log

BACKLOG = 1024
OTHER_DESCRIPTORS = 128
SHUTDOWN_SECONDS = 2.0


class _SeedServer(web.Server):
    """Tells the swarm of each connection as it opens and closes, which a request handler cannot."""

    def __init__(self, folder: ServedFolder, swarm: Swarm) -> None:
        super().__init__(self._handle, access_log=None, logger=http_log(), auto_decompress=False)
        self._folder = folder
        self._swarm = swarm
        self._known: dict[web.RequestHandler, PeerConnection] = {}

    def connection_made(self, handler: web.RequestHandler, transport: asyncio.Transport) -> None:
        super().connection_made(handler, transport)
        address = (transport.get_extra_info("peername") or ("",))[0]
        self._known[handler] = self._swarm.connect(address, transport)

    def connection_lost(self, handler: web.RequestHandler, exc: BaseException | None = None) -> None:
        super().connection_lost(handler, exc)
        if connection := self._known.pop(handler, None):
            self._swarm.disconnect(connection)

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        connection = self._known.get(request.protocol)
        if connection is None or connection.transport.is_closing():
            raise web.HTTPServiceUnavailable
        connection.idle_since = None
        try:
            return await respond(request, connection, self._folder, self._swarm)
        finally:
            connection.idle_since = time.monotonic()


@contextlib.asynccontextmanager
async def open_web_seed(settings: Settings, summary: Summary) -> AsyncIterator[tuple[str, int]]:
    """Serve until the block ends. Yields the address, with the port that the listener got."""
    folder = ServedFolder(settings.directory)
    swarm = Swarm(settings, summary, _connection_limit(settings))
    server = _SeedServer(folder, swarm)
    try:
        loop = asyncio.get_running_loop()
        if settings.host == "::":
            # Left to asyncio, this would shut out every IPv4 peer.
            both = socket.create_server(
                ("::", settings.port), family=socket.AF_INET6, dualstack_ipv6=socket.has_dualstack_ipv6()
            )
            listener = await loop.create_server(server, sock=both, backlog=BACKLOG)
        else:
            listener = await loop.create_server(server, settings.host, settings.port, backlog=BACKLOG)
    except OSError as error:
        address = format_host_port(settings.host, settings.port)
        raise SplitterError(f"cannot listen on {address}: {describe_bind_failure(error)}") from None
    try:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(swarm.run_rounds)
            tasks.start_soon(swarm.drop_the_silent)
            yield settings.host, listener.sockets[0].getsockname()[1]
            tasks.cancel_scope.cancel()
    finally:
        listener.close()
        swarm.close()
        with anyio.CancelScope(shield=True):
            await server.shutdown(SHUTDOWN_SECONDS)


def _connection_limit(settings: Settings) -> int:
    """How many downloads the limit on open files allows, once raised. Each holds a socket and a file."""
    wanted = max(settings.connections_per_peer, 4 * settings.max_peers)
    reserved = SPARE_CONNECTIONS + OTHER_DESCRIPTORS
    needed = 2 * wanted + reserved
    allowed = max((raise_descriptor_limit(needed) - reserved) // 2, 1)
    if allowed < wanted:
        log.warning(
            "the limit on open files allows fewer connections", connections=allowed, files_needed=needed
        )
    return allowed
