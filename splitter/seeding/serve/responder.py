"""Answers one request for a file."""

import errno
import mimetypes
import os
from http import HTTPStatus

from aiohttp import web
from anyio import to_thread

from splitter.links.paced_writer import PacedWriter
from splitter.seeding.serve.files import ServedFolder
from splitter.seeding.serve.peer import Peer
from splitter.seeding.serve.ranges import Version, answer
from splitter.seeding.serve.swarm import PeerConnection, Swarm

RETRY_AFTER_SECONDS = 30
# The files may be anyone's. A browser must not run one as a page of this host.
INERT = {"X-Content-Type-Options": "nosniff", "Content-Security-Policy": "sandbox"}
PASSING_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO)


async def respond(
    request: web.BaseRequest, connection: PeerConnection, folder: ServedFolder, swarm: Swarm
) -> web.StreamResponse:
    if request.method not in ("GET", "HEAD"):
        return _plain(HTTPStatus.METHOD_NOT_ALLOWED, {"Allow": "GET, HEAD"})
    seat = swarm.admit(connection)
    if seat is None:
        return _busy()
    peer, writer = seat
    with peer.downloading(writer):
        try:
            file = await to_thread.run_sync(folder.open, request.rel_url.raw_path)
        except OSError as error:
            # A torrent client never asks again for a file that it was told is missing.
            return _busy() if error.errno in PASSING_ERRORS else _plain(HTTPStatus.NOT_FOUND, {})
        try:
            return await _send(request, file, peer, writer)
        finally:
            os.close(file)


async def _send(request: web.BaseRequest, file: int, peer: Peer, writer: PacedWriter) -> web.StreamResponse:
    version = Version.of(os.fstat(file))
    reply = answer(request.method, request.headers, version)
    if reply.status not in (HTTPStatus.OK, HTTPStatus.PARTIAL_CONTENT):
        return web.Response(status=reply.status, headers=reply.headers)
    headers = reply.headers | INERT | {"Content-Type": _content_type(request.rel_url.path)}
    response = web.StreamResponse(status=reply.status, headers=headers)
    response.content_length = len(reply.span)
    try:
        await response.prepare(request)
        at, end = reply.span.start, reply.span.stop
        while request.method == "GET" and at < end:
            block = await to_thread.run_sync(_read, file, version, at, min(peer.block_size, end - at))
            await writer.write(block)
            at += len(block)
        await (writer.flush() if response.keep_alive else writer.drain())
    except OSError:
        # The headers have gone. Only a broken connection can still say that the body is not whole.
        writer.close()
        if request.transport is not None:
            request.transport.abort()
    return response


def _read(file: int, version: Version, at: int, size: int) -> bytes:
    block = os.pread(file, size, at)
    if not block or Version.of(os.fstat(file)) != version:
        raise OSError("the file has changed")
    return block


def _content_type(path: str) -> str:
    kind, encoding = mimetypes.guess_type(f"file{os.path.splitext(path)[1]}")
    return kind if kind and not encoding else "application/octet-stream"


def _busy() -> web.Response:
    response = _plain(HTTPStatus.SERVICE_UNAVAILABLE, {"Retry-After": str(RETRY_AFTER_SECONDS)})
    response.force_close()
    return response


def _plain(status: HTTPStatus, headers: dict[str, str]) -> web.Response:
    return web.Response(status=status, headers=headers, text=f"{status.phrase}\n")
