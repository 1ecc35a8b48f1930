"""The far end of socket links: it listens, admits token holders, and hands them to their sessions."""

import asyncio
import contextlib
import socket
import ssl
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import anyio
from anyio import to_thread
from anyio.abc import TaskGroup
from yarl import URL

from splitter.common.address import is_loopback
from splitter.common.descriptors import descriptor_limit
from splitter.common.errors import SplitterError, UsageError, describe
from splitter.common.log import log
from splitter.net import udp
from splitter.net.listeners import Lobby, accept, listen
from splitter.net.tls import describe_tls, server_context
from splitter.receive.arrival import MOST_OPEN_FILES
from splitter.receive.buffer import HOLD_FROM
from splitter.receive.disk.shelf import named_paths, whole_folder
from splitter.receive.inbox import Inbox
from splitter.receive.landing import Disk, open_disk
from splitter.receive.serving import Reading, Serving
from splitter.receive.sessions import Entry, ReceiverSession, Sessions
from splitter.receive.stats import ReceiverStats
from splitter.session.sockets.connection import Connection, Refused
from splitter.session.sockets.driver import SocketSession
from splitter.session.sockets.handshake import HANDSHAKE_SECONDS, admit
from splitter.session.sockets.paths import SharedPort
from splitter.tunnel.exit import Exit
from splitter.tunnel.forwarder import Forwarder
from splitter.tunnel.grants import Grants
from splitter.tunnel.publishing import PublishedPorts
from splitter.tunnel.stats import TunnelStats
from splitter.tunnel.way_back import WaysBack
from splitter.wire.codec import LARGEST_HANDSHAKE_BODY
from splitter.wire.frames import RECEIVERS_FLOWS, WireError

MOST_UNAUTHENTICATED = 128
KEEP_PARTIAL_SECONDS = 7 * 86400
EXPIRY_SWEEP_SECONDS = 3600.0
# Anyone can connect, so refusals are logged no more often than this.
REFUSAL_LOG_SECONDS = 10.0
SHORTEST_SAFE_TOKEN = 16


@dataclass(frozen=True)
class ReceiverSettings:
    listen: Sequence[URL]
    directory: Path | None
    """None refuses files."""
    token: str | None = field(default=None, repr=False)
    cert_file: Path | None = None
    key_file: Path | None = None
    keep_partial_seconds: float | None = KEEP_PARTIAL_SECONDS
    """None keeps them for ever."""
    grants: Grants = field(default_factory=Grants)
    allow_replace: bool = False
    allow_read: bool = False
    readable: Mapping[bytes, Path] = field(default_factory=dict)
    """In place of `allow_read`: the only names that may be fetched, and where each is."""
    must_write: bool = True
    """Whether a folder in which nothing could be stored is an error."""


class Receiver:
    def __init__(self, settings: ReceiverSettings, disk: Disk | None, tasks: TaskGroup) -> None:
        self.stats = ReceiverStats()
        self.tunnel_stats = TunnelStats()
        self.addresses: list[URL] = []
        """The addresses that it listens on, with the real port in place of 0."""
        self._settings = settings
        self._tasks = tasks
        self._disk, self._reading = disk, None
        if settings.readable or (disk and settings.allow_read):
            shelf = (
                whole_folder(disk.folder) if disk and settings.allow_read else named_paths(settings.readable)
            )
            slots = max(min(MOST_OPEN_FILES, descriptor_limit() // 8), 1)
            self._reading = Reading(shelf, anyio.Semaphore(slots, fast_acquire=True))
        self._exit, self._ports = Exit(settings.grants), PublishedPorts()
        self._sessions = Sessions(self._make_session, self.stats)
        self._lobby = Lobby(MOST_UNAUTHENTICATED)
        self._refusal_logged = -REFUSAL_LOG_SECONDS

    def _make_session(self, incarnation: bytes) -> ReceiverSession:
        session, tasks = SocketSession(RECEIVERS_FLOWS), self._tasks
        ways = WaysBack(session, tasks)
        return ReceiverSession(
            incarnation,
            ways,
            Inbox(session, session, tasks, self._disk, self.stats),
            Serving(session, tasks, self._reading, self.stats, partial(ways.need, "fetches")),
            Forwarder(ways, tasks, self._exit, self._ports, self.tunnel_stats),
        )

    async def accept(
        self, listener: socket.socket, tls: ssl.SSLContext | None, port: SharedPort | None
    ) -> None:
        while True:
            accepted, peer = await accept(listener, lambda why: self._note_refusal("unknown", describe(why)))
            self._tasks.start_soon(self._serve, accepted, peer, tls, port)

    async def _serve(
        self, accepted: socket.socket, peer: str, tls: ssl.SSLContext | None, port: SharedPort | None
    ) -> None:
        connection = Connection(LARGEST_HANDSHAKE_BODY)
        try:
            with anyio.move_on_after(HANDSHAKE_SECONDS) as handshake:
                self._lobby.enter(handshake)
                if not await _speaks(accepted):
                    return
                accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: connection, accepted, ssl=tls
                )
                hello, secret, release = await admit(
                    connection, self._settings.token, self._sessions, with_path=port is not None
                )
            if handshake.cancelled_caught:
                raise Refused("it did not finish the handshake in time")
            self._lobby.leave(handshake)
            await self._sessions.carry(Entry(connection, hello, port, secret, peer, release))
        except (Refused, WireError, OSError) as error:
            self._note_refusal(
                peer, describe_tls(error) if isinstance(error, ssl.SSLError) else describe(error)
            )
        finally:
            self._lobby.leave(handshake)
            connection.close("the receiver closed it")

    def _note_refusal(self, peer: str, reason: str) -> None:
        self.stats.refused_connections += 1
        if time.monotonic() - self._refusal_logged >= REFUSAL_LOG_SECONDS:
            self._refusal_logged = time.monotonic()
            log.warning("connection refused", peer=peer, reason=reason, so_far=self.stats.refused_connections)

    def end_sessions(self) -> None:
        """Close the files of senders that have no connection, without waiting for their return."""
        self._sessions.end_unconnected()

    async def expire_partial_files(self) -> None:
        keep = self._settings.keep_partial_seconds
        while self._disk is not None and keep is not None:
            try:
                await to_thread.run_sync(self._disk.room.expire, keep)
            except OSError as error:
                log.warning("cannot remove abandoned partial files", reason=describe(error))
            await anyio.sleep(min(EXPIRY_SWEEP_SECONDS, max(keep, 1)))


@contextlib.asynccontextmanager
async def open_receiver(settings: ReceiverSettings) -> AsyncIterator[Receiver]:
    tls = _tls_context(settings)
    with contextlib.ExitStack() as opened:
        listeners = [
            opened.enter_context(listen(url, has_token=bool(settings.token))) for url in settings.listen
        ]
        exposed = not all(is_loopback(listener.getsockname()[0]) for listener in listeners)
        if exposed and len(settings.token or "") < SHORTEST_SAFE_TOKEN:
            log.warning("the token is short enough to be guessed", fix="run: splitter init receiver")
        disk = None
        if settings.directory is not None:
            disk = opened.enter_context(
                open_disk(
                    settings.directory,
                    allows_replacing=settings.allow_replace,
                    writable=settings.must_write,
                    hold_from=HOLD_FROM,
                )
            )
        async with anyio.create_task_group() as tasks:
            receiver = Receiver(settings, disk, tasks)
            for url, listener in zip(settings.listen, listeners, strict=True):
                receiver.addresses.append(url.with_port(listener.getsockname()[1]))
                port = _udp_beside(listener, opened) if settings.grants.has_udp else None
                tasks.start_soon(receiver.accept, listener, tls if url.scheme == "tls" else None, port)
            tasks.start_soon(receiver.expire_partial_files)
            yield receiver
            tasks.cancel_scope.cancel()


async def _speaks(accepted: socket.socket) -> bool:
    """If not, it is closed. That is no refusal: a sender that dials two addresses drops the slower."""
    with contextlib.ExitStack() as unless_heard, contextlib.suppress(ConnectionError):
        unless_heard.enter_context(accepted)
        await anyio.wait_readable(accepted)
        if accepted.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT):
            unless_heard.pop_all()
            return True
    return False


def _udp_beside(listener: socket.socket, opened: contextlib.ExitStack) -> SharedPort | None:
    try:
        port = SharedPort(udp.listen(*listener.getsockname()[:2]))
    except SplitterError as error:
        log.warning("the UDP port cannot be opened, so datagrams take TCP", reason=str(error))
        return None
    return opened.enter_context(contextlib.closing(port))


def _tls_context(settings: ReceiverSettings) -> ssl.SSLContext | None:
    wanted = any(url.scheme == "tls" for url in settings.listen)
    if settings.cert_file is None:
        if wanted:
            raise UsageError("listening on tls:// needs a certificate: give --cert-file and --key-file")
        return None
    if not wanted:
        raise UsageError("a certificate was given, but no address to listen on starts with tls://")
    return server_context(settings.cert_file, settings.key_file)
