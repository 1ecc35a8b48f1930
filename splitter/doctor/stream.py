"""Whether an SRTLA receiver answers. It is asked to admit a link to a group that it cannot know."""

import os
from contextlib import closing

import anyio

from splitter.common.address import format_host_port
from splitter.common.errors import describe
from splitter.doctor.finding import Finding, Level
from splitter.links.spec import LinkSpec
from splitter.live import srtla
from splitter.net import udp
from splitter.net.dial import WayOut

TRIES = 4
TRY_SECONDS = 1.25


async def check_stream_receiver(spec: LinkSpec) -> Finding:
    host, port = spec.url.host or "", spec.url.port or 0
    way, place, answered = WayOut(spec.via), format_host_port(host, port), anyio.Event()

    def read(packet: bytes, _: udp.Origin) -> None:
        if packet[:2] == srtla.UNKNOWN_GROUP:
            answered.set()

    cause = "no answer; is the UDP port open?"
    for failures in range(TRIES):
        try:
            opened = await udp.dial(way, host, port, failures)
        except OSError as error:
            cause = describe(error)
            break
        with closing(udp.UdpPort(opened, read)) as endpoint, anyio.move_on_after(TRY_SECONDS):
            endpoint.send(srtla.GROUP + os.urandom(srtla.ID_BYTES))
            await answered.wait()
            return Finding(Level.OK, "connection", f"an SRTLA receiver answers at {place}")
        cause = endpoint.error or cause
    return Finding(Level.PROBLEM, "connection", f"cannot reach {place}: {cause}")
