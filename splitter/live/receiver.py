"""The sockets and timers around `Groups`."""

import asyncio
import secrets
import time
import zlib
from contextlib import suppress

import anyio

from splitter.common.log import log
from splitter.live import srtla
from splitter.live.groups import Groups
from splitter.net import udp

RELEASE_SECONDS = 0.002
SWEEP_SECONDS = 1.0
# Above the ports that Linux hands out by itself.
OUTLET_PORTS = range(61000, 65536)


class StreamReceiver:
    def __init__(self, listen: tuple[str, int], forward: tuple[str, int]) -> None:
        """It listens at once, and `run` must follow."""
        self._family, self._listener = udp.resolve(*forward)
        self._links = udp.UdpPort(udp.listen(*listen), self._from_link)
        self.groups: Groups[udp.Origin] = Groups(secrets.token_bytes(32), self._links.reply, self._outlet)
        self._timer: asyncio.TimerHandle | None = None
        self.address = self._links.address

    async def run(self) -> None:
        told = (0, 0)
        try:
            while True:
                await anyio.sleep(SWEEP_SECONDS)
                self.groups.forget_silent(time.monotonic())
                # Once a sweep, so that unauthenticated senders cannot flood the log.
                if told != (told := (self.groups.stats.groups, self.groups.stats.links)):
                    log.info("senders changed", senders=told[0], links=told[1])
        finally:
            if self._timer:
                self._timer.cancel()
            self.groups.close()
            self._links.close()

    def _from_link(self, packet: bytes, source: udp.Origin) -> None:
        self.groups.from_link(packet, source, time.monotonic())
        self._arm()

    def _arm(self) -> None:
        if self._timer is None and self.groups.holding:
            self._timer = asyncio.get_running_loop().call_later(RELEASE_SECONDS, self._release)

    def _release(self) -> None:
        self._timer = None
        self.groups.release(time.monotonic())
        self._arm()

    def _outlet(self, group_id: bytes) -> udp.UdpPort:
        opened = udp.new_socket(self._family)
        # SRT knows a caller by its port. The same sender gets the same one, so its connection outlives our
        # restart. If that port is taken, any other serves.
        with suppress(OSError):
            opened.bind(("", OUTLET_PORTS[zlib.crc32(group_id[: srtla.SENDERS_HALF]) % len(OUTLET_PORTS)]))
        try:
            opened.connect(self._listener)
        except OSError:
            opened.close()
            raise
        return udp.UdpPort(opened, lambda packet, _: self.groups.from_listener(packet, group_id))
