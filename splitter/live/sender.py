"""The sockets and timers around a `StreamSession`."""

import asyncio
import socket
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, closing
from pathlib import Path

import anyio
from anyio.abc import TaskGroup

from splitter.common.errors import UsageError, describe
from splitter.common.state import state_directory
from splitter.engine.channel import State, Terms
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.links.link import LinkContext
from splitter.links.parse import STREAM_SCHEME
from splitter.links.spec import LinkSpec
from splitter.links.usage import UsageLedger
from splitter.links.watch import UplinkWatch
from splitter.live import srt
from splitter.live.link import StreamLink
from splitter.live.memory import Memory, Place
from splitter.live.session import TICK_SECONDS, StreamSession
from splitter.net import udp
from splitter.net.dial import WayOut

# A link that has not joined for this long gets a new socket, since its address may have changed.
REDIAL_SECONDS = 2.0
LOOK_SECONDS = 0.25
# An encoder that is connected sends at least once a second.
ENCODER_SILENCE = 2.0


class UdpLink(StreamLink):
    def __init__(self, spec: LinkSpec, context: LinkContext, session: StreamSession) -> None:
        super().__init__(spec, context, session.queue)
        self._session = session
        self._endpoint: udp.UdpPort | None = None
        self._peer: str | None = None
        self.scope = anyio.CancelScope()

    @property
    def peer(self) -> str | None:
        return self._peer

    def transmit(self, packet: bytes) -> None:
        if self._endpoint:
            self._endpoint.send(packet)

    async def run(self) -> None:
        way, url, unanswered = WayOut(self.spec.via), self.spec.url, 0
        with self.scope:
            while True:
                heard_at = self.heard_at
                try:
                    reason = await self._use(await udp.dial(way, url.host or "", url.port or 0, unanswered))
                except OSError as error:
                    reason = describe(error)
                unanswered += self.heard_at == heard_at
                if not self.health.refused:
                    self.health.failed(reason, time.monotonic())
                if not self.capped:
                    self.announce_down()
                await anyio.sleep(LOOK_SECONDS)

    async def _use(self, opened: socket.socket) -> str:
        """Returns why the socket was given up."""
        self._peer = opened.getpeername()[0]
        with closing(udp.UdpPort(opened, self._read)) as self._endpoint:
            self.ask_at_once()
            joined_at = time.monotonic()
            while time.monotonic() - joined_at < REDIAL_SECONDS or self.state is State.STALLED:
                await anyio.sleep(LOOK_SECONDS)
                if self.joined:
                    joined_at = time.monotonic()
            reason = self._endpoint.error or "the receiver does not answer"
        self._endpoint = None
        return reason

    def _read(self, packet: bytes, _: udp.Origin) -> None:
        self._session.from_link(packet, self, time.monotonic())


class StreamSender:
    def __init__(
        self,
        listen: tuple[str, int],
        tasks: TaskGroup,
        on_round: Callable[[RoundRecord], None],
        config: Path | None,
    ) -> None:
        self.context = LinkContext(UsageLedger(state_directory(), config=config))
        self.uplinks = UplinkWatch(self.context.ledger, lambda: self.links)
        self._memory = Memory(state_directory(), listen)
        place = self._memory.recall()
        self.session = StreamSession(Policy(), place.group_id, self._to_encoder, on_round)
        self.session.queue.latency = place.latency
        self.links: list[UdpLink] = []
        self._tasks = tasks
        self._port = udp.UdpPort(udp.listen(*listen), self._from_encoder)
        self.address = self._port.address
        self._encoder: udp.Origin | None = None
        self._taken_until = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._schedule(TICK_SECONDS)

    def reconfigure(self, specs: Sequence[LinkSpec], policy: Policy) -> None:
        """Unchanged links stay in the group. If this raises, nothing has changed."""
        self.uplinks.configure(specs, lambda links: self._set_links(links, policy))

    async def remember(self) -> None:
        kept = None
        while True:
            if kept != (kept := Place(self.session.group_id, self.session.queue.latency)):
                await anyio.to_thread.run_sync(self._memory.keep, kept)
            await anyio.sleep(LOOK_SECONDS)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._port.close()
        for link in self.links:
            link.bill()

    def _set_links(self, specs: Sequence[LinkSpec], policy: Policy) -> None:
        check_stream_links(specs, policy)
        running = {link.spec: link for link in self.links}
        links = [running.get(spec) or UdpLink(spec, self.context, self.session) for spec in specs]
        for link in self.links:
            if link not in links:
                self.session.remove(link, time.monotonic())
                link.scope.cancel()
        for link in links:
            if link not in self.links:
                self.session.add(link)
                self._tasks.start_soon(link.run)
        self.links, self.session.policy = links, policy

    def _schedule(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._hurrying = seconds <= TICK_SECONDS
        self._timer = asyncio.get_running_loop().call_later(seconds, self._tick)

    def _tick(self) -> None:
        try:
            self.session.tick(time.monotonic())
        finally:
            self._schedule(self.session.wait)

    def _from_encoder(self, packet: bytes, source: udp.Origin) -> None:
        now = time.monotonic()
        if len(packet) > srt.LARGEST_PACKET or not (srt.is_data(packet) or srt.is_control(packet)):
            return
        if source != self._encoder and now < self._taken_until:
            return
        self._encoder = source
        # A caller whose handshake timed out tries again from another port, and must not wait for itself.
        self._taken_until = now if packet[:2] in (srt.HANDSHAKE, srt.SHUTDOWN) else now + ENCODER_SILENCE
        self.session.from_encoder(packet, now)
        if not self._hurrying:
            self._schedule(TICK_SECONDS)

    def _to_encoder(self, packet: bytes) -> None:
        if self._encoder:
            self._port.reply(packet, self._encoder)


def check_stream_links(specs: Sequence[LinkSpec], policy: Policy) -> None:
    """Raise UsageError, with the reason, if these links and this policy cannot carry a stream."""
    for spec in specs:
        if spec.url.scheme != STREAM_SCHEME:
            raise UsageError(f"a live stream needs srtla:// links, not {spec.url.scheme}://")
    policy.check([Terms(spec.priority) for spec in specs])


@asynccontextmanager
async def open_stream(
    listen: tuple[str, int],
    specs: Sequence[LinkSpec],
    policy: Policy,
    on_round: Callable[[RoundRecord], None],
    config: Path | None = None,
    unused: Sequence[LinkSpec] = (),
) -> AsyncIterator[StreamSender]:
    async with anyio.create_task_group() as tasks:
        with closing(StreamSender(listen, tasks, on_round, config)) as sender:
            sender.uplinks.unused = unused
            await sender.uplinks.vpns.look(specs)
            sender.reconfigure(specs, policy)
            tasks.start_soon(sender.context.ledger.run)
            tasks.start_soon(sender.uplinks.run)
            tasks.start_soon(sender.remember)
            yield sender
        tasks.cancel_scope.cancel()
