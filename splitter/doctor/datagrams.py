"""Whether a receiver's UDP port answers over a link. Only a receiver that grants UDP has one."""

import time
from contextlib import closing

import anyio

from splitter.doctor.finding import Finding, Level
from splitter.session.sockets.connection import Connection
from splitter.session.sockets.paths import LinkPort, Packets

PATIENCE_SECONDS = 3.0
LOOK_SECONDS = 0.02


async def check_udp(via: str | None, connection: Connection, secret: bytes) -> Finding:
    def read(packets: Packets) -> None:
        for packet, origin in packets:
            port.path.receive(packet, origin, time.monotonic())

    with closing(LinkPort(via, connection, secret, read)) as port, anyio.move_on_after(PATIENCE_SECONDS):
        while not port.path.is_open(time.monotonic()):
            await anyio.sleep(LOOK_SECONDS)
        return Finding(Level.OK, "UDP", "datagrams get through")
    return Finding(
        Level.WARNING,
        "UDP",
        "no answer, so datagrams will take this link's TCP connection, where a loss holds up the rest; "
        "let the receiver's port through its firewall for UDP too",
    )
