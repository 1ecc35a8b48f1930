"""The receiver's sessions: one for each sender, outliving its connections for a while."""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

import anyio

from splitter.common.log import log
from splitter.common.release import describe_release
from splitter.pacing.lane import Lane
from splitter.receive.inbox import Inbox
from splitter.receive.serving import Serving
from splitter.receive.stats import ReceiverStats
from splitter.session.sockets.connection import Connection, Refused
from splitter.session.sockets.paths import SharedPort
from splitter.session.subflow import Subflow
from splitter.tunnel.forwarder import Forwarder
from splitter.tunnel.way_back import WayBack, WaysBack
from splitter.wire.extensions import SUBFLOW_ID, Extension, unpack_extensions
from splitter.wire.frames import Hello

MOST_CONNECTIONS = 1024
MOST_SESSIONS = 256
# Senders ping every 15 seconds or sooner.
SILENT_CONNECTION_SECONDS = 60.0
GRACE_SECONDS = 120.0


class Entry(NamedTuple):
    """A connection that has passed its handshake."""

    connection: Connection
    hello: Hello
    udp: SharedPort | None
    path_secret: bytes | None
    peer: str
    release: str | None


class ReceiverSession:
    def __init__(
        self, incarnation: bytes, ways: WaysBack, inbox: Inbox, serving: Serving, forwarder: Forwarder
    ) -> None:
        self.incarnation = incarnation
        self.session, self._ways = ways.session, ways
        self.inbox, self.serving, self.forwarder = inbox, serving, forwarder
        self.alone_since: float | None = None
        self._greeted = False
        self._links: dict[bytes, tuple[int, Subflow]] = {}
        self._detach_path: dict[Subflow, Callable[[], object]] = {}

    @property
    def busy(self) -> bool:
        return (
            self.inbox.busy
            or self.serving.busy
            or bool(len(self.forwarder.table))
            or self.session.backlog.has_messages
        )

    async def carry(self, entry: Entry) -> None:
        """Until the connection closes."""
        connection, hello = entry.connection, entry.hello
        if not self._greeted:
            self._greeted = True
            log.debug("sender connected", peer=entry.peer, version=describe_release(entry.release))
        extensions = unpack_extensions(hello.extensions)
        subflow_id = extensions.get(Extension.SUBFLOW, b"")
        link, generation = (
            SUBFLOW_ID.unpack(subflow_id) if len(subflow_id) == SUBFLOW_ID.size else (hello.nonce, 0)
        )
        known, subflow = self._links.get(link, (-1, None))
        if generation < known:
            return
        if subflow is None or generation > known:
            if subflow is not None:
                subflow.close("the sender has reconnected")
            budget = max(hello.delay_budget_microseconds, 1000) / 1e6
            subflow = self._open_subflow(
                link, hello, None if Extension.NO_DELAY_BUDGET in extensions else budget
            )
            self._links[link] = generation, subflow
        if entry.udp and entry.path_secret and subflow not in self._detach_path:
            self._detach_path[subflow] = entry.udp.attach(
                self.session, subflow, connection, entry.path_secret
            )
        self.session.attach(subflow, connection)
        self._ways.engine.wake()
        await self._until_closed(connection)

    def _open_subflow(self, link: bytes, hello: Hello, delay_budget: float | None) -> Subflow:
        engine = self._ways.engine

        def on_change() -> None:
            if subflow.close_reason is not None:
                del self._links[link]
                engine.remove(way_back)
                self._detach_path.pop(subflow, lambda: None)()
            engine.wake()

        subflow = Subflow(
            self.session.backlog, Lane(delay_budget, on_payload=engine.rouse), hello.priority, on_change
        )
        engine.add(way_back := WayBack(self._ways, link, subflow, hello.limit or None))
        return subflow

    async def _until_closed(self, connection: Connection) -> None:
        while not connection.closed.is_set():
            with anyio.move_on_after(SILENT_CONNECTION_SECONDS / 4):
                await connection.closed.wait()
            if time.monotonic() - connection.heard_at > SILENT_CONNECTION_SECONDS:
                connection.close("the sender went silent")

    def end(self) -> None:
        self.inbox.close()
        self.serving.close()
        self.forwarder.table.abort_all("the sender is gone")


class Sessions:
    def __init__(self, make_session: Callable[[bytes], ReceiverSession], stats: ReceiverStats) -> None:
        self._make_session = make_session
        self._stats = stats
        self._sessions: dict[bytes, ReceiverSession] = {}
        self._promised: dict[bytes, bytes] = {}
        """The incarnations of sessions that have been welcomed and are yet to be made."""

    def foresee(self, hello: Hello) -> bytes | None:
        if self._stats.connections >= MOST_CONNECTIONS:
            return None
        if kept := self._sessions.get(hello.session):
            return kept.incarnation
        if len(self._sessions) >= MOST_SESSIONS:
            return None
        incarnation = self._promised.setdefault(hello.session, os.urandom(16))
        if len(self._promised) > MOST_SESSIONS:
            del self._promised[next(iter(self._promised))]
        return incarnation

    def join(self, hello: Hello) -> bytes:
        """Find or make the session, and return its incarnation. `carry` must follow."""
        if self._stats.connections >= MOST_CONNECTIONS:
            raise Refused(f"the receiver is at its limit of {MOST_CONNECTIONS} connections", lasting=False)
        if hello.session not in self._sessions:
            if len(self._sessions) >= MOST_SESSIONS:
                self._make_room()
            incarnation = self._promised.pop(hello.session, None) or os.urandom(16)
            self._sessions[hello.session] = self._make_session(incarnation)
            self._stats.sessions += 1
        return self._sessions[hello.session].incarnation

    def _make_room(self) -> None:
        alone = [
            (each.alone_since, key) for key, each in self._sessions.items() if each.alone_since is not None
        ]
        if not alone:
            raise Refused(f"the receiver is at its limit of {MOST_SESSIONS} senders", lasting=False)
        self._end(min(alone)[1])

    async def carry(self, entry: Entry) -> None:
        hello = entry.hello
        kept = self._sessions[hello.session]
        kept.alone_since = None
        self._stats.connections += 1
        try:
            await kept.carry(entry)
        finally:
            self._stats.connections -= 1
        if not kept.session.subflows:
            kept.alone_since = since = time.monotonic()
            if kept.busy:
                await anyio.sleep(GRACE_SECONDS)
            if kept.alone_since == since and self._sessions.get(hello.session) is kept:
                self._end(hello.session)

    def end_unconnected(self) -> None:
        for key in [key for key, each in self._sessions.items() if each.alone_since is not None]:
            self._end(key)

    def _end(self, key: bytes) -> None:
        self._sessions.pop(key).end()
        self._stats.sessions -= 1
