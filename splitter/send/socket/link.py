"""A link to `splitter receive`, over tcp:// or tls://: it connects, joins the session, and reconnects.

A link that falls silent keeps its connections, and a new one is dialled beside them. Whichever is answered
first says what happened. After a spike of delay it is the old ones, which go on where they were. If it is the
new one, the link works and the old ones are lost: to an outage, to a NAT that has forgotten them, or to a
path that drops large packets.
"""

import itertools
import os
import time
from functools import partial
from typing import NamedTuple

import anyio
from anyio.abc import TaskGroup

from splitter.common.errors import describe
from splitter.common.log import log
from splitter.engine.channel import Report, State
from splitter.links.keepalive import Keepalive
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.net.dial import LARGE_FRAME
from splitter.send.socket.connector import ReceiverConnector
from splitter.send.socket.session import SenderSession
from splitter.session.sockets.connection import Connection, Refused
from splitter.session.sockets.handshake import HANDSHAKE_SECONDS, Admission, introduce
from splitter.session.sockets.paths import LinkPort
from splitter.session.subflow import Subflow
from splitter.wire.extensions import SUBFLOW_ID, Extension
from splitter.wire.frames import WireError

# Connection timeouts, used in turn. Most are short, so that a link that returns is noticed soon; the long one
# is for a very slow path.
CONNECT_TIMEOUTS = (2.5, 2.5, 2.5, 2.5, 5.0)
CAPPED_POLL_SECONDS = 1.0
PROBATION_RATE = 64_000.0
# A subflow is closed after this many seconds of silence, by when the receiver has closed its end.
LONGEST_SILENCE = 60.0
# Connections that are lost this soon, this many times in a row, make a link that does not work.
SHORT_LIFE_SECONDS = 10.0
MOST_SHORT_LIVES = 3

MOST_CONNECTIONS = 16
# From this round trip on, TCP's slow start takes seconds, and a link starts with several connections.
LONG_RTT = 0.12
CONNECTIONS_ON_LONG_PATH = 8
SPARE_IDLE_SECONDS = 5.0
PROBES_FOR_BLOCKED = 4


class _Silence(NamedTuple):
    """What was known when a subflow stopped answering."""

    began: float
    rested_seconds: float
    address: str
    suspects_packet_size: bool


class SocketLink(Link):
    def __init__(self, spec: LinkSpec, context: LinkContext, session: SenderSession) -> None:
        super().__init__(spec, context)
        self._session = session
        self._connector = ReceiverConnector(spec)
        self._keepalive = Keepalive()
        self.id, self._generation = os.urandom(8), 0
        self._tasks: TaskGroup
        self._billed: dict[Connection, int] = {}
        self._subflow: Subflow | None = None
        self._udp: LinkPort | None = None
        self._said_udp_is_blocked = False
        self._address = ""
        self._began = 0.0
        self._subflow_generation = 0
        self._short_lives = 0
        self._silence: _Silence | None = None
        self._waiting = anyio.CancelScope()
        self._settled = anyio.Event()
        self._may_add_connections = False
        self._adding = 0
        self._filling = False

    @property
    def peer(self) -> str | None:
        return self._connector.dialer.peer

    async def run(self) -> None:
        try:
            async with anyio.create_task_group() as self._tasks:
                for timeout in itertools.cycle(CONNECT_TIMEOUTS):
                    # Cancelled whenever the subflow stalls, resumes or closes.
                    with anyio.CancelScope() as self._waiting:
                        await self._take_next_step(timeout)
        finally:
            self._drop_subflow("the link was stopped")
            self.bill()

    async def _take_next_step(self, timeout: float) -> None:
        if self._subflow is not None and self._subflow.close_reason is None and self._silence is None:
            await self._keep_alive(self._subflow)
        while self.capped:
            await anyio.sleep(CAPPED_POLL_SECONDS)
        if self.health.state is State.DOWN:
            await anyio.sleep(self.health.retry_delay)
        elif self._silence and not self._silence.suspects_packet_size and not self._silence.rested_seconds:
            # Most stalls are a lost packet or a radio retry, and over before a handshake would be.
            await anyio.sleep(self.lane.stall_seconds)
        try:
            await self._connect(timeout)
        except Refused as refusal:
            self._fail(str(refusal), refused=refusal.lasting)
        except (OSError, WireError) as error:
            if not isinstance(error, TimeoutError) or self._subflow is None or self._subflow.close_reason:
                self._fail(describe(error))

    def _fail(self, reason: str, *, refused: bool = False) -> None:
        self.health.failed(reason, time.monotonic(), strike=self._silence is not None, refused=refused)

    async def _keep_alive(self, subflow: Subflow) -> None:
        while True:
            now = time.monotonic()
            for outbox in subflow.outboxes[1:]:
                if not outbox.frames and now - outbox.connection.heard_at > SPARE_IDLE_SECONDS:
                    outbox.connection.close("it is no longer needed")
            interval = self._keepalive.interval(now)
            if (due := subflow.outboxes[0].connection.heard_at + interval - now) <= 0:
                subflow.ping(now)
            wait = due if due > 0 else interval
            await anyio.sleep(min(wait, SPARE_IDLE_SECONDS / 2))

    async def _connect(self, timeout: float) -> None:
        dialer, silence = self._connector.dialer, self._silence
        suspects_packet_size = (
            silence and silence.suspects_packet_size and self.health.state is not State.DOWN
        )
        limit = dialer.packet_limit
        if suspects_packet_size:
            dialer.try_smaller_packets()
        self._generation += 1
        self._settled = settled = anyio.Event()
        try:
            connection, admission = await self._open(timeout, self._generation, first=True)
        except BaseException:
            if suspects_packet_size:
                dialer.packet_limit = limit
            raise
        else:
            # An older receiver would grant each connection the whole limit on the way back.
            self._may_add_connections = Extension.SUBFLOW in admission.extensions or self.spec.limit is None
            self._start_subflow(connection, admission.path_secret)
        finally:
            settled.set()

    async def _open(self, timeout: float, generation: int, *, first: bool) -> tuple[Connection, Admission]:
        session_id, subflow_id = self._session.session_id, SUBFLOW_ID.pack(self.id, generation)
        connection = await self._connector.connect(timeout)
        self._billed[connection] = 0
        try:
            # Not while an old subflow may yet answer: the receiver would close it at the first new
            # connection.
            if (
                first
                and self._silence is None
                and (info := connection.tcp_info())
                and info.min_rtt > LONG_RTT
            ):
                self._add_connections(CONNECTIONS_ON_LONG_PATH - 1, generation)
            with anyio.fail_after(HANDSHAKE_SECONDS):
                admission = await introduce(connection, self.spec, session_id, subflow_id, with_path=first)
            self._session.meet(session_id, admission)
        except BaseException:
            connection.close("the handshake failed")
            raise
        return connection, admission

    def _start_subflow(self, connection: Connection, path_secret: bytes | None) -> None:
        now = time.monotonic()
        if self._silence is not None and self.health.state is not State.DOWN:
            self._explain(self._silence, connection, now)
        self._drop_subflow("it was replaced")
        self.lane, self._silence = self.fresh_lane(), None
        self._address, self._began, self._subflow_generation = connection.local_address, now, self._generation
        subflow = Subflow(
            self._session.backlog, self.lane, self.spec.priority, lambda: self._changed(subflow)
        )
        self._subflow = subflow
        self.health.connected(now)
        subflow.trusted, subflow.filling = self.health.state is State.UP, self._filling
        if path_secret is not None:
            self._udp = LinkPort(
                self.spec.via, connection, path_secret, partial(self._session.on_packets, subflow)
            )
            self._session.attach_path(subflow, self._udp.path)
        self._session.attach(subflow, connection)
        if self._connector.encrypted:
            self.announce_packet_limit(self._connector.dialer.packet_limit)

    def _explain(self, silence: _Silence, connection: Connection, now: float) -> None:
        """The link was there all along, and only its connection was lost."""
        if silence.rested_seconds and silence.address == connection.local_address:
            self._keepalive.forgotten_after(silence.rested_seconds, now)
            seconds = round(self._keepalive.interval(now), 1)
            log.info("a NAT forgets idle connections; pinging sooner", link=self.name, every_seconds=seconds)
            return
        self._short_lives = self._short_lives + 1 if now - self._began < SHORT_LIFE_SECONDS else 0
        if self._short_lives >= MOST_SHORT_LIVES:
            self._fail("its connections keep falling silent")

    def _drop_subflow(self, reason: str) -> None:
        self._count_bytes()
        subflow, self._subflow = self._subflow, None
        if subflow is not None:
            subflow.close(reason)
        if self._udp is not None:
            self._udp.close()
            self.bill()
            self._udp = None

    def _changed(self, subflow: Subflow) -> None:
        if subflow is not self._subflow:
            return
        now = time.monotonic()
        rested = subflow.rested_seconds if self._keepalive.could_explain(subflow.rested_seconds) else 0.0
        if subflow.close_reason is not None and self._silence is not None:
            # The receiver closes it once the connection that is being dialled arrives.
            return
        if subflow.stalled or (subflow.close_reason is not None and rested and self.lane.in_flight):
            suspects = any(outbox.suspects_packet_size for outbox in subflow.outboxes)
            self._silence = _Silence(now - self.lane.silence(now), rested, self._address, suspects)
            self.health.stalled()
        elif subflow.close_reason is not None:
            self._fail(subflow.close_reason)
        elif self._silence is not None:
            self.health.resumed(now, now - self._silence.began)
            self._silence, subflow.trusted = None, self.health.state is State.UP
        self._waiting.cancel()

    def _add_connections(self, count: int, generation: int) -> None:
        self._adding += count
        for _ in range(count):
            self._tasks.start_soon(self._add_connection, generation)

    async def _add_connection(self, generation: int) -> None:
        try:
            connection, _ = await self._open(max(CONNECT_TIMEOUTS), generation, first=False)
        except (Refused, OSError, WireError):
            self._may_add_connections = False
            return
        finally:
            self._adding -= 1
        try:
            await self._settled.wait()
            subflow = self._subflow
            current = generation == self._subflow_generation
            if subflow and subflow.close_reason is None and current and self._may_add_connections:
                self._session.attach(subflow, connection)
                await connection.closed.wait()
        finally:
            connection.close("it is no longer needed")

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
            # Stop using the link for messages, or a tunnel's download would keep some in flight for ever.
            subflow.trusted = False
            if not self.lane.in_flight or subflow.stalled:
                subflow.close(self.reason)
        subflow.filling = self._filling
        if not subflow.trusted and self.state is State.UP:
            subflow.trusted = True
            self._session.backlog.announce()
        self._session.pump(subflow)

    def bill(self) -> None:
        if self._udp is not None:
            self.account.add(self._udp.take_billed())
        for connection, before in list(self._billed.items()):
            self._billed[connection] = connection.billed_bytes()
            self.account.add(self._billed[connection] - before)
            if connection.closed.is_set():
                del self._billed[connection]

    def report(self, now: float) -> Report:
        self._count_bytes()
        if (subflow := self._subflow) is not None:
            self._review(subflow, now)
        return super().report(now)

    def _review(self, subflow: Subflow, now: float) -> None:
        if self._silence is not None:
            seconds = now - self._silence.began
            if self.health.state is State.STALLED and seconds > self.health.patience(self.lane.stall_seconds):
                self._fail(f"no confirmations for {seconds:.1f} s")
            if seconds > LONGEST_SILENCE:
                subflow.close("it stayed silent")
            return
        if any(outbox.largest_confirmed >= LARGE_FRAME for outbox in subflow.outboxes):
            self.announce_packet_limit(self._connector.dialer.packet_limit)
        if (
            subflow.path
            and subflow.path.unanswered_probes > PROBES_FOR_BLOCKED
            and not self._said_udp_is_blocked
        ):
            self._said_udp_is_blocked = True
            log.warning("UDP does not reach the receiver, so datagrams take TCP", link=self.name)
        count = len(subflow.outboxes)
        if subflow.wants_connections() and count and self._may_add_connections and not self._adding:
            self._add_connections(min(max(count, 2), MOST_CONNECTIONS - count), self._subflow_generation)

    def _count_bytes(self) -> None:
        if (subflow := self._subflow) is not None:
            self.delivered_bytes += subflow.delivered_bytes
            self.resent_bytes += subflow.resent_bytes
            self.received_bytes += subflow.received_bytes
            subflow.delivered_bytes = subflow.resent_bytes = subflow.received_bytes = 0
