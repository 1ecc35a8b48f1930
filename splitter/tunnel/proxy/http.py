"""The HTTP proxy: CONNECT, and requests for http:// URLs.

Each request is read and written anew, because the next one on the connection may be for another host, and
holds the proxy's login.
"""

import base64
import math
import re
import select
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from http import HTTPStatus
from typing import NamedTuple

import anyio
import h11

from splitter.tunnel.circuit import Unreachable
from splitter.tunnel.near_end import NearEnd
from splitter.tunnel.proxy import socks
from splitter.tunnel.proxy.client import Client, receive, send_all
from splitter.tunnel.proxy.routes import Upstream, reach
from splitter.tunnel.targets import Target
from splitter.wire.frames import Refused

LONGEST_HEAD = 64 << 10
IDLE_SECONDS = 60.0
# A program that has left looks like one that has only finished writing. It gets this long a silence.
LEFT_SECONDS = 10.0
_AUTHORITY = rb"(?P<authority>(?P<host>\[[^]]*\]|[^:/?#@\[\]]*)(?::(?P<port>[0-9]{0,5}))?)"
_CONNECT = re.compile(_AUTHORITY)
_URL = re.compile(rb"(?i:http)://(?:[^/?#]*@)?" + _AUTHORITY + rb"(?P<path>[/?][^#]*)?(?:#.*)?")
_HOP_BY_HOP = {
    b"connection",
    b"keep-alive",
    b"te",
    b"trailer",
    b"upgrade",
    b"proxy-connection",
    b"proxy-authorization",
    b"proxy-authenticate",
}
_FRAMING = {b"content-length", b"transfer-encoding"}
_STATUSES = {Refused.NOT_ALLOWED: 403, Refused.TIMED_OUT: 504}


class _Refusal(Exception):
    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Asked(NamedTuple):
    target: Target
    onward: h11.Request | None
    """None for CONNECT."""


def understand(request: h11.Request) -> Asked:
    """No I/O. Raises _Refusal."""
    connecting = request.method == b"CONNECT"
    match = (_CONNECT if connecting else _URL).fullmatch(request.target)
    if not match or (connecting and not match["port"]) or int(match["port"] or 0) > 65535:
        raise _Refusal(400, "this is a proxy: it takes CONNECT HOST:PORT, or a whole http:// URL")
    try:
        target = socks.checked_host(match["host"]), int(match["port"] or 80)
    except socks.Malformed:
        raise _Refusal(400, "that is no host name") from None
    if connecting:
        return Asked(target, None)
    if {name for name, _ in request.headers} >= _FRAMING:
        raise _Refusal(400, "a request may not have both a length and chunks")
    headers = [
        (b"Host", match["authority"]),
        *(each for each in _end_to_end(request) if each[0].lower() != b"host"),
    ]
    path = match["path"] or b""
    return Asked(
        target,
        h11.Request(
            method=request.method, target=path if path.startswith(b"/") else b"/" + path, headers=headers
        ),
    )


def _end_to_end(message: h11.Request | h11.Response | h11.InformationalResponse) -> list[tuple[bytes, bytes]]:
    named = {
        word.strip().lower()
        for name, value in message.headers
        if name == b"connection"
        for word in value.split(b",")
    }
    dropped = _HOP_BY_HOP | named - _FRAMING
    return [each for each in message.headers.raw_items() if each[0].lower() not in dropped]


class _Peer:
    def __init__(self, connection: socket.socket, role: type[h11.CLIENT] | type[h11.SERVER]) -> None:
        self.socket = connection
        self.http = h11.Connection(role, LONGEST_HEAD)

    async def read(self) -> h11.Event:
        while (event := self.http.next_event()) is h11.NEED_DATA:
            self.http.receive_data(await receive(self.socket))
        assert isinstance(event, h11.Event)
        return event

    async def write(self, event: h11.Event) -> None:
        await send_all(self.socket, self.http.send(event) or b"")

    async def until_closed(self) -> None:
        """What comes meanwhile is kept for `read`, up to a limit."""
        while data := await receive(self.socket):
            self.http.receive_data(data)
            if len(self.http.trailing_data[0]) > LONGEST_HEAD:
                await anyio.sleep_forever()

    def start_next(self) -> bool:
        if again := self.http.our_state is self.http.their_state is h11.DONE:
            self.http.start_next_cycle()
        return again

    @property
    def is_quiet(self) -> bool:
        """A server that has closed an idle connection, or has said more than it was asked, is not."""
        (poll := select.poll()).register(self.socket, select.POLLIN)
        return not poll.poll(0) and not self.http.trailing_data[0]


async def serve_http(near: NearEnd, client: Client) -> None:
    front = _Peer(client.socket, h11.SERVER)
    front.http.receive_data(client.unread)
    try:
        asked = await _next_request(front, client)
        while asked is not None and asked.onward is not None:
            asked = await _forward(near, front, client, asked)
        if asked is None:
            await client.dismiss()
            return
        if not isinstance(await front.read(), h11.EndOfMessage):
            raise _Refusal(400, "CONNECT takes no body")
        async with reach(near, asked.target) as upstream:
            await client.send(b"HTTP/1.1 200 Connection established\r\n\r\n")
            await upstream.carry(client.socket, front.http.trailing_data[0])
    except (_Refusal, Unreachable, h11.ProtocolError) as error:
        # Once a response has begun, only a reset can say that it is cut short.
        if front.http.our_state in (h11.IDLE, h11.SEND_RESPONSE):
            await client.dismiss(_refusal(error))


def _refusal(error: _Refusal | Unreachable | h11.ProtocolError) -> bytes:
    if isinstance(error, h11.ProtocolError):
        # Its message would quote the request, which may hold a secret.
        status, reason = error.error_status_hint, "this is neither SOCKS nor a request that HTTP allows"
    else:
        status = error.status if isinstance(error, _Refusal) else _STATUSES.get(error.cause, 502)
        reason = str(error)
    body = f"splitter: {reason}\n".encode(errors="replace")
    lines = [
        f"HTTP/1.1 {status} {HTTPStatus(status).phrase}",
        *(['Proxy-Authenticate: Basic realm="splitter", charset="UTF-8"'] if status == 407 else []),
        "Content-Type: text/plain; charset=utf-8",
        "X-Content-Type-Options: nosniff",
        f"Content-Length: {len(body)}",
        "Connection: close",
    ]
    return "\r\n".join([*lines, "", ""]).encode() + body


async def _next_request(front: _Peer, client: Client) -> Asked | None:
    request = None
    with anyio.move_on_after(IDLE_SECONDS):
        request = await front.read()
    if not isinstance(request, h11.Request):
        return None
    if client.needs_login:
        scheme, _, encoded = dict(request.headers).get(b"proxy-authorization", b"").partition(b" ")
        user = password = b""
        with suppress(ValueError):
            user, _, password = base64.b64decode(encoded).partition(b":")
        if scheme.lower() != b"basic" or not await client.logs_in(user, password):
            raise _Refusal(407, "the proxy needs its login")
    client.admit()
    return understand(request)


async def _forward(near: NearEnd, front: _Peer, client: Client, asked: Asked) -> Asked | None:
    """Serve requests for as long as one connection to the target will do. Return the first that is left."""
    following: Asked | None = asked
    try:
        async with reach(near, asked.target) as upstream, _talking_to(upstream) as back:
            reused = False
            while (
                following
                and following.onward
                and following.target == asked.target
                and (not reused or back.is_quiet)
            ):
                if not await _exchange(front, back, upstream, following.onward, reused=reused):
                    return None
                reused = back.start_next()
                following = await _next_request(front, client) if front.start_next() else None
                if not reused:
                    break
    except* (_Refusal, Unreachable, h11.ProtocolError, OSError) as errors:
        raise _first(errors) from None
    return following


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


@asynccontextmanager
async def _talking_to(upstream: Upstream) -> AsyncIterator[_Peer]:
    async def carry() -> None:
        with theirs:
            await upstream.carry(theirs)

    ours, theirs = socket.socketpair()
    with ours, theirs:
        ours.setblocking(False)
        theirs.setblocking(False)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(carry)
            yield _Peer(ours, h11.CLIENT)
            tasks.cancel_scope.cancel()


async def _exchange(
    front: _Peer, back: _Peer, upstream: Upstream, request: h11.Request, *, reused: bool
) -> bool:
    """False if a connection that had been idle was closed unanswered. Programs then ask again."""

    async def pass_body() -> None:
        while not isinstance(event := await front.read(), h11.EndOfMessage):
            if not await _passed(back, event):
                return
        await _passed(back, h11.EndOfMessage())
        await front.until_closed()
        tasks.cancel_scope.deadline = anyio.current_time() + LEFT_SECONDS

    await _passed(back, request)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(pass_body)
        while True:
            try:
                event = await back.read()
            except (h11.ProtocolError, OSError):
                if reused and front.http.our_state is h11.SEND_RESPONSE:
                    tasks.cancel_scope.cancel()
                    return False
                raise _Refusal(502, upstream.failure or "the target gave no proper HTTP answer") from None
            if isinstance(event, h11.Response | h11.InformationalResponse):
                headers = _end_to_end(event)
                event = type(event)(status_code=event.status_code, reason=event.reason, headers=headers)
            elif isinstance(event, h11.EndOfMessage):
                if upstream.failure and back.http.trailing_data[1]:
                    raise _Refusal(502, upstream.failure)
                event = h11.EndOfMessage()
            if not (isinstance(event, h11.InformationalResponse) and front.http.their_http_version == b"1.0"):
                with _not_counting(tasks.cancel_scope):
                    await front.write(event)
            if isinstance(event, h11.EndOfMessage):
                tasks.cancel_scope.cancel()
                return True
    raise ConnectionError("the program has left")


@contextmanager
def _not_counting(scope: anyio.CancelScope) -> Iterator[None]:
    """A deadline, if there is one, starts afresh afterwards."""
    had_one, scope.deadline = scope.deadline < math.inf, math.inf
    yield
    if had_one:
        scope.deadline = anyio.current_time() + LEFT_SECONDS


async def _passed(back: _Peer, event: h11.Event) -> bool:
    """A server that refuses an upload may hang up at once, and its answer is still to be read."""
    try:
        await back.write(event)
    except (OSError, h11.LocalProtocolError):
        return False
    return True
