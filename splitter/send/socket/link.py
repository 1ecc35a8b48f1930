"""A link to `splitter receive`, over tcp:// or tls://: it connects, joins the session, and reconnects."""

import asyncio
import itertools
import os
import ssl
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import anyio

from splitter.common.errors import SplitterError, describe
from splitter.engine.channel import Report, State
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.net.dial import Dialer
from splitter.net.tls import client_context, describe_tls
from splitter.session.connection import Connection, Refused
from splitter.session.handshake import HANDSHAKE_SECONDS, introduce
from splitter.session.session import Session
from splitter.session.subflow import Subflow
from splitter.wire.frames import DEFAULT_PORT, WireError

# Mostly short, so that a link that returns is noticed soon; now and then long, for a very slow path.
CONNECT_TIMEOUTS = (2.5, 2.5, 2.5, 2.5, 5.0)
KEEPALIVE_SECONDS = 15.0
CAPPED_POLL_SECONDS = 1.0
PROBATION_RATE = 64_000.0
# More than can be met in the time for which a receiver keeps a session.
FORMER_INCARNATIONS = 1024


class SenderSession(Session):
    def __init__(self) -> None:
        super().__init__()
        self.session_id = os.urandom(16)
        self._incarnation: bytes | None = None
        self._former: deque[bytes] = deque(maxlen=FORMER_INCARNATIONS)

    def meet(self, session_id: bytes, incarnation: bytes) -> None:
        """A link has joined `session_id` at a receiver: the one we know, that one restarted, or another."""
        if session_id == self.session_id and self._incarnation and self._incarnation != incarnation:
            if alive := [subflow for subflow in self.subflows if not subflow.stalled]:
                for subflow in alive:
                    subflow.ping()
                raise Refused("it reaches a different receiver than the other links", lasting=False)
            for subflow in list(self.subflows):
                subflow.connection.close("the receiver restarted")
            self.reset()
            self._former.append(self._incarnation)
            if incarnation in self._former:
                # It would take our new messages for those that it has already seen.
                self.session_id, self._incarnation = os.urandom(16), None
        if session_id != self.session_id:
            raise Refused("the receiver remembers an earlier visit; starting afresh", lasting=False)
        self._incarnation = incarnation


class _Route:
    """The way to the receiver."""

    def __init__(self, spec: LinkSpec) -> None:
        self._host, self._port = spec.url.raw_host or "", spec.url.port or DEFAULT_PORT
        self._dialer = Dialer(spec.via)
        self._tls = client_context(spec.ca_file) if spec.url.scheme == "tls" else None

    @asynccontextmanager
    async def connect(self, timeout: float) -> AsyncIterator[Connection]:
        opened = await self._dialer.connect(self._host, self._port, timeout)
        name = self._host if self._tls else None
        try:
            with anyio.fail_after(HANDSHAKE_SECONDS):
                loop = asyncio.get_running_loop()
                _, connection = await loop.create_connection(
                    Connection, sock=opened, ssl=self._tls, server_hostname=name
                )
        except ssl.SSLError as error:
            raise Refused(
                describe_tls(error), lasting=isinstance(error, ssl.SSLCertVerificationError)
            ) from None
        except ConnectionResetError:
            raise ConnectionError("the far end closed the connection: is it a receiver on tls://?") from None
        try:
            yield connection
        finally:
            connection.close("the link was stopped")


class SocketLink(Link):
    def __init__(self, spec: LinkSpec, context: LinkContext, session: SenderSession) -> None:
        super().__init__(spec, context)
        self._session = session
        self._route = _Route(spec)
        self._connection: Connection | None = None
        self._billed = 0
        self._subflow: Subflow | None = None
        self._filling = False

    async def run(self) -> None:
        for timeout in itertools.cycle(CONNECT_TIMEOUTS):
            while self.capped:
                await anyio.sleep(CAPPED_POLL_SECONDS)
            try:
                async with self._route.connect(timeout) as connection:
                    await self._use(connection)
            except Refused as refusal:
                self.health.failed(str(refusal), time.monotonic(), refused=refusal.lasting)
            except (OSError, WireError) as error:
                self.health.failed(describe(error), time.monotonic())
            await anyio.sleep(self.health.retry_delay)

    async def _use(self, connection: Connection) -> None:
        self._connection, self._billed = connection, 0
        try:
            with anyio.fail_after(HANDSHAKE_SECONDS):
                session_id = self._session.session_id
                self._session.meet(session_id, await introduce(connection, self.spec, session_id))
            self.lane = self.fresh_lane()
            self._subflow = subflow = Subflow(
                self._session, connection, self.lane, self.spec.priority, self._stall
            )
            self.health.connected(time.monotonic())
            subflow.trusted, subflow.filling = self.health.state is State.UP, self._filling
            subflow.start()
            while not connection.closed.is_set():
                with anyio.move_on_after(KEEPALIVE_SECONDS / 3):
                    await connection.closed.wait()
                if time.monotonic() - connection.heard_at > KEEPALIVE_SECONDS:
                    subflow.ping()
            self.health.failed(connection.close_reason, time.monotonic(), strike=subflow.stalled)
        finally:
            self.bill()
            self._count_bytes()
            self._connection = self._subflow = None

    def _stall(self, stalled: bool) -> None:
        if stalled:
            self.health.stalled()
        else:
            self.health.resumed(time.monotonic())

    async def fill(self) -> None:
        self._filling = True
        try:
            self.quota_changed()
            await anyio.sleep_forever()
        finally:
            self._filling = False
            self.quota_changed()

    def offer(self, rate: float, now: float) -> None:
        if self.state is State.PROVING:
            rate = min(PROBATION_RATE, self.terms.limit or PROBATION_RATE)
        super().offer(rate, now)

    def quota_changed(self) -> None:
        if (subflow := self._subflow) is None:
            return
        if self.capped:
            # Or the messages that answer a tunnel's download would keep something in flight for ever.
            subflow.trusted = False
            if not self.lane.in_flight:
                subflow.connection.close(self.reason)
        subflow.filling = self._filling
        if not subflow.trusted and self.state is State.UP:
            subflow.trusted = True
            self._session.kick()
        subflow.pump()

    def bill(self) -> None:
        if self._connection is not None:
            billed = self._connection.billed_bytes()
            self.account.add(billed - self._billed)
            self._billed = billed

    def report(self, now: float) -> Report:
        self._count_bytes()
        if self._subflow is not None:
            self._subflow.review(now)
        return super().report(now)

    def _count_bytes(self) -> None:
        if (subflow := self._subflow) is not None:
            self.delivered_bytes += subflow.delivered_bytes
            self.resent_bytes += subflow.resent_bytes
            subflow.delivered_bytes = subflow.resent_bytes = 0


async def check_receiver(spec: LinkSpec) -> None:
    """Connect once. Raise SplitterError with the reason unless TLS and the token are accepted."""
    try:
        async with _Route(spec).connect(max(CONNECT_TIMEOUTS)) as connection:
            with anyio.fail_after(HANDSHAKE_SECONDS):
                await introduce(connection, spec, os.urandom(16))
    except (Refused, OSError, WireError) as error:
        raise SplitterError(describe(error)) from None
