"""The sockets and timers around a `Bond`."""

import asyncio
import secrets
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import closing

import anyio

from splitter.common.errors import describe
from splitter.common.state import state_directory
from splitter.engine.channel import State
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.links.auto import UPLINK_POLL_SECONDS, expand_auto, has_auto
from splitter.links.link import LinkContext
from splitter.links.spec import MAX_LINKS, LinkSpec
from splitter.links.usage import UsageLedger
from splitter.live import srt, srtla, udp
from splitter.live.bond import TICK_SECONDS, Bond
from splitter.live.link import StreamLink
from splitter.net.dial import Dialer
from splitter.net.resolver import Address

DIAL_SECONDS = 5.0
# A link that has not joined for this long gets a new socket, since its address may have changed.
REDIAL_SECONDS = 2.0
LOOK_SECONDS = 0.25
# An encoder that is connected sends at least once a second.
ENCODER_SILENCE = 2.0


class _DatagramDialer(Dialer):
    _dials = 0

    async def _open(self, address: Address, port: int) -> socket.socket:
        opened = udp.new_socket(address.family)
        try:
            self._bind(opened)
            opened.connect(address.with_port(port))
        except OSError:
            opened.close()
            raise
        return opened

    def _reachable(self, host: str, addresses: list[Address]) -> list[Address]:
        """UDP connects to anything that has a route, so each dial starts with another address."""
        found = sorted(super()._reachable(host, addresses), key=lambda each: (each.family, each.ip))
        first = self._dials % len(found)
        self._dials += 1
        return found[first:] + found[:first]


class UdpLink(StreamLink):
    def __init__(self, spec: LinkSpec, context: LinkContext, bond: Bond) -> None:
        super().__init__(spec, context, bond.backlog)
        self._bond = bond
        self._endpoint: udp.Endpoint | None = None

    def transmit(self, packet: bytes) -> None:
        if self._endpoint:
            self._endpoint.send(packet)

    async def run(self) -> None:
        dialer, url = _DatagramDialer(self.spec.via), self.spec.url
        while True:
            try:
                reason = await self._use(await dialer.connect(url.host or "", url.port or 0, DIAL_SECONDS))
            except OSError as error:
                reason = describe(error)
            if not self.health.refused:
                self.health.failed(reason, time.monotonic())
            if not self.capped:
                self.announce_down()
            await anyio.sleep(LOOK_SECONDS)

    async def _use(self, opened: socket.socket) -> str:
        """Returns why the socket was given up."""
        with closing(udp.Endpoint(opened, self._read)) as self._endpoint:
            self.ask_at_once()
            joined_at = time.monotonic()
            while time.monotonic() - joined_at < REDIAL_SECONDS or self.state is State.STALLED:
                await anyio.sleep(LOOK_SECONDS)
                if self.joined:
                    joined_at = time.monotonic()
            reason = self._endpoint.error or "the receiver does not answer"
        self._endpoint = None
        return reason

    def _read(self, packet: bytes, _: udp.Source) -> None:
        self._bond.from_link(packet, self, time.monotonic())


class StreamSender:
    def __init__(
        self, listen: tuple[str, int], specs: Sequence[LinkSpec], on_round: Callable[[RoundRecord], None]
    ) -> None:
        """It listens at once, and `run` must follow."""
        self._specs = specs
        self._context = LinkContext(UsageLedger(state_directory()))
        self._port = udp.Endpoint(udp.listen(*listen), self._from_encoder)
        self._encoder: udp.Source | None = None
        self._encoder_heard_at = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._hurrying = True
        self.bond = Bond(Engine(Policy(), on_round), secrets.token_bytes(srtla.ID_BYTES), self._to_encoder)
        self.address = self._port.address

    async def run(self) -> None:
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._context.ledger.run)
                self._schedule(TICK_SECONDS)
                while True:
                    for link in self._add_new_links():
                        tasks.start_soon(link.run)
                    await (
                        anyio.sleep(UPLINK_POLL_SECONDS) if has_auto(self._specs) else anyio.sleep_forever()
                    )
        finally:
            if self._timer:
                self._timer.cancel()
            self._port.close()

    def _add_new_links(self) -> list[UdpLink]:
        """An uplink that has gone keeps its link, which goes down and comes back as any other does."""
        known = {link.name for link in self.bond.links}
        specs = [spec for spec in expand_auto(self._specs) if spec.name not in known]
        links = [
            UdpLink(spec, self._context, self.bond)
            for spec in specs[: MAX_LINKS - len(known)]
            if not has_auto([spec])
        ]
        for link in links:
            self.bond.add(link)
        return links

    def _schedule(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._hurrying = seconds <= TICK_SECONDS
        self._timer = asyncio.get_running_loop().call_later(seconds, self._tick)

    def _tick(self) -> None:
        try:
            self.bond.tick(time.monotonic())
        finally:
            self._schedule(self.bond.wait)

    def _from_encoder(self, packet: bytes, source: udp.Source) -> None:
        now = time.monotonic()
        if len(packet) > srt.LARGEST_PACKET or not (srt.is_data(packet) or srt.is_control(packet)):
            return
        if source != self._encoder and now - self._encoder_heard_at < ENCODER_SILENCE:
            return
        self._encoder, self._encoder_heard_at = source, now
        self.bond.from_encoder(packet, now)
        if not self._hurrying:
            self._schedule(TICK_SECONDS)

    def _to_encoder(self, packet: bytes) -> None:
        if self._encoder:
            self._port.reply(packet, self._encoder)
