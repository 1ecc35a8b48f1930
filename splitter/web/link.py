"""A link to a server that runs nothing of ours. What is sent over it is its carrier's business."""

import functools
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Protocol

import anyio
from anyio.abc import TaskGroup
from yarl import URL

from splitter.common.errors import describe
from splitter.common.proof import YES, Evidence
from splitter.engine.channel import State
from splitter.links.link import Link, LinkContext
from splitter.links.paced_writer import Pump
from splitter.links.spec import LinkSpec
from splitter.net.dial import LARGE_FRAME, Dialer
from splitter.net.tls import client_context
from splitter.pacing.lane import STALL_TRIPS, UNMEASURED_STALL
from splitter.web.client import HttpClient
from splitter.web.connector import LinkConnector, Unreachable
from splitter.web.message import BodyTransfer, LinkLost, Reply, Request, TryAgain
from splitter.web.portal import Habits, Intercepted, PortalCheck
from splitter.web.speed import Speedometer
from splitter.web.throttle import Throttle

WATCH_SECONDS = 0.04
IDLE_WATCH_SECONDS = 1.0
IDLE_KNOCK_SECONDS = 60.0
SUSPECT_KNOCK_SECONDS = 0.25
# A silence this long ends the link's requests. Servers drop a body that has stood still for about 20 s.
OUTAGE_SECONDS = 12.0
SECOND_OPINION_SECONDS = 2.5
LONGEST_LEAD = 1.0


class Owner(Protocol):
    """The carrier, as its links see it."""

    async def locate(self, spec: LinkSpec) -> URL:
        """The server that the link connects to. Raises Unreachable."""

    def habits(self, server: URL) -> Habits: ...

    async def fill(self, link: "HttpLink") -> None: ...

    def attach(self, link: "HttpLink") -> None:
        """The link is connected, or has a new quota."""

    def detach(self, link: "HttpLink") -> None: ...


class HttpLink(Link):
    def __init__(self, spec: LinkSpec, context: LinkContext, owner: Owner, ca_file: Path | None) -> None:
        super().__init__(spec, context)
        self.speedometer = Speedometer()
        self.lead = 0.0
        """Seconds from taking a body to sending its first byte."""
        self.throttle = Throttle(self)
        self._owner = owner
        self._dialer = Dialer(spec.via)
        self._pump = Pump(self.lane)
        self._client: HttpClient | None = None
        self._transfers: set[BodyTransfer] = set()
        self._failure: Unreachable | None = None
        self._suspected_at = 0.0
        self._asking = False
        self._portal_check: PortalCheck | None = None
        """None while the link is encrypted."""
        self._nap = anyio.CancelScope()
        # The system's certificates take long to load, and plain HTTP needs none; a bad file is told at once.
        self._tls = functools.cache(lambda: client_context(ca_file))
        if ca_file is not None:
            self._tls()

    @property
    def peer(self) -> str | None:
        return self._dialer.peer

    def new_client(self) -> HttpClient:
        """Connections of their own over this link, for a last request when `run` has already ended."""
        return HttpClient(LinkConnector(self._dialer, self._tls, self.account.add), self._pump)

    async def run(self) -> None:
        while True:
            if self.capped:
                await anyio.sleep(IDLE_WATCH_SECONDS)
                continue
            try:
                await self._serve(await self._owner.locate(self.spec))
            except Unreachable as error:
                silent = self.health.state in (State.STALLED, State.PROVING)
                self.health.failed(str(error), time.monotonic(), strike=silent, refused=error.refused)
                await anyio.sleep(self.health.retry_delay)

    def _begin(self, server: URL) -> None:
        # The path may be another one now, so nothing learnt about the last one is kept.
        self.lane, self.speedometer = self.fresh_lane(), Speedometer()
        self._pump, self._failure = Pump(self.lane), None

    async def _serve(self, server: URL) -> None:
        self._begin(server)
        connector = LinkConnector(self._dialer, self._tls, self.account.add, self.throttle.receive_buffer)
        async with HttpClient(connector, self._pump, self.throttle.admit) as client:
            await client.connector.prepare(server)
            await self._check_for_portal(client, server)
            self._client = client
            self._owner.attach(self)
            try:
                self.health.connected(time.monotonic())
                async with anyio.create_task_group() as tasks:
                    failure = await self._watch(client, server, tasks)
                    tasks.cancel_scope.cancel()
                if failure:
                    raise failure
            finally:
                self._client = None
                self._owner.detach(self)

    async def _check_for_portal(self, client: HttpClient, server: URL) -> None:
        if server.scheme == "https":
            self._portal_check = None
        elif self._portal_check is None or self._portal_check.server != server:
            self._portal_check = PortalCheck(self, server, self._owner.habits(server))
        else:
            try:
                await self._portal_check.readmit(client.fetch)
            except Intercepted as portal:
                raise Unreachable(str(portal), refused=True) from None

    async def _watch(self, client: HttpClient, server: URL, tasks: TaskGroup) -> Unreachable | None:
        used_at = time.monotonic()
        while not self.capped and self._failure is None:
            pause = IDLE_WATCH_SECONDS if self.health.state is State.UP else SUSPECT_KNOCK_SECONDS
            with anyio.CancelScope() as self._nap:
                await anyio.sleep(WATCH_SECONDS if client.busy else pause)
            if self._failure is not None:
                break
            now = time.monotonic()
            self._measure(now)
            try:
                self._judge(client.connector, now)
                if client.busy:
                    used_at = now
                    if self.health.state is State.STALLED and not self._asking:
                        self._asking = True
                        tasks.start_soon(self._ask_second_opinion, server)
                elif self.health.state is not State.UP or now - used_at > IDLE_KNOCK_SECONDS:
                    await client.connector.knock(server)
                    used_at = now
            except Unreachable as error:
                return error
        return self._failure

    async def _ask_second_opinion(self, server: URL) -> None:
        """Open a new connection on a stalled link. If it is answered before the old ones, they are lost."""
        try:
            while self.health.state is State.STALLED:
                with suppress(TimeoutError):
                    host, port = server.raw_host or "", server.port or 0
                    (await self._dialer.connect(host, port, SECOND_OPINION_SECONDS)).close()
                    await anyio.sleep(self.lane.stall_seconds)
                    if self.health.state is State.STALLED and self._client and self._client.busy:
                        if self._pump.largest_confirmed < LARGE_FRAME <= self.lane.in_flight:
                            self._dialer.try_smaller_packets()
                        self.give_up(Unreachable("its connections stopped answering"))
                    return
        except OSError as error:
            if self.health.state is State.STALLED:
                self.give_up(Unreachable(describe(error)))
        finally:
            self._asking = False

    def _measure(self, now: float) -> None:
        if self._pump.largest_confirmed >= LARGE_FRAME:
            self.announce_packet_limit(self._dialer.packet_limit)
        lane, backlogged = self.lane, self._pump.backlogged
        self.speedometer.observe(
            now, lane.delivered_bytes, backlogged=backlogged, quota=lane.quota, rtt=self.rtt
        )

    @property
    def rtt(self) -> float:
        """The path's base round trip, which leaves out the time that the server took to read."""
        return self.lane.base_rtt or 0.0

    def _judge(self, connector: LinkConnector, now: float) -> None:
        silence = connector.survey(now)
        stall = min(self.lane.stall_seconds, UNMEASURED_STALL + STALL_TRIPS * self.rtt)
        if silence > stall:
            self._suspected_at = now
            self.health.stalled()
            if silence > OUTAGE_SECONDS:
                raise Unreachable(f"no answer for {math.floor(silence)} s")
        # Silence also ends when the requests move to other links, so require an answer from the server.
        elif self.health.state is State.STALLED and connector.heard_at > self._suspected_at:
            self.lane.skip_flight(now)
            self.health.resumed(now)

    @property
    def encrypted(self) -> bool:
        return self._portal_check is None

    async def fetch(self, request: Request) -> Reply:
        """Raises LinkLost or TryAgain, or whatever reading the body raises."""
        return await self._screen(request, await self._fetch(request))

    async def _screen(self, request: Request, reply: Reply) -> Reply:
        if self._portal_check is None:
            return reply
        with self._minding_portal(self._portal_check):
            return await self._portal_check.screen(self._fetch, request, reply)

    async def vouch(self, reply: Reply) -> Evidence:
        """Whether it was the server that acknowledged an upload. Raises LinkLost."""
        if self._portal_check is None:
            return YES
        with self._minding_portal(self._portal_check):
            return await self._portal_check.vouch(self._fetch, reply)

    @contextmanager
    def _minding_portal(self, check: PortalCheck) -> Iterator[None]:
        try:
            yield
        except Intercepted as portal:
            # A link that has only ever reached a portal has never worked, so a command need not wait for it.
            self.health.ever_up &= check.passed
            self.give_up(Unreachable(str(portal), refused=True))
            raise LinkLost from None

    async def _fetch(self, request: Request) -> Reply:
        try:
            return await self._exchange(request)
        except Unreachable as error:
            self.give_up(error)
            raise LinkLost from None

    async def _exchange(self, request: Request) -> Reply:
        client = self._client
        if client is None:
            raise LinkLost
        if not client.busy:
            client.connector.survey(time.monotonic())
            self._nap.cancel()
        if isinstance(request.content, BodyTransfer):
            return await self._upload(client, request, request.content)
        return await client.fetch(request)

    async def _upload(self, client: HttpClient, request: Request, transfer: BodyTransfer) -> Reply:
        self.lead += (min(time.monotonic() - transfer.began, LONGEST_LEAD) - self.lead) / 4
        self._transfers.add(transfer)
        try:
            reply = await client.fetch(request)
        finally:
            self._transfers.remove(transfer)
            self._count(transfer, transfer.confirmed)
        if reply.ok or (reply.status == 303 and request.method == "POST"):
            if transfer.written < transfer.body.size:
                await self._screen(request, reply)
                raise TryAgain(f"the server answered {reply.summary} before it had all of the data")
            self._count(transfer, transfer.body.size)
        return reply

    def give_up(self, cause: Unreachable) -> None:
        """End every request, and connect afresh after a pause."""
        if self._client is not None:
            self._failure, self._client = cause, None
            self._owner.detach(self)
            self._nap.cancel()

    async def fill(self) -> None:
        await self._owner.fill(self)

    def _wake_pacing(self) -> None:
        self._pump.wake()

    def quota_changed(self) -> None:
        self._wake_pacing()
        if self._client is not None:
            self._owner.attach(self)

    def bill(self) -> None:
        if self._client is not None:
            self._client.connector.survey(time.monotonic())
        for transfer in self._transfers:
            self._count(transfer, transfer.confirmed)

    def _count(self, transfer: BodyTransfer, confirmed: int) -> None:
        new = max(confirmed - transfer.body.counted, 0)
        self.delivered_bytes += new
        self.resent_bytes += max(confirmed - transfer.counted - new, 0)
        transfer.body.counted += new
        transfer.body.progress.add(new)
        transfer.counted = confirmed
