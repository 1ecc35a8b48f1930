"""The ports that a receiver has open for its senders. A sender keeps one for as long as it answers."""

import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from functools import partial
from typing import NamedTuple

import anyio

from splitter.common.address import format_host_port
from splitter.common.errors import SplitterError
from splitter.common.log import log
from splitter.net import udp
from splitter.net.listeners import bind
from splitter.session.session import Session
from splitter.tunnel.circuit import Circuit, Unreachable
from splitter.tunnel.end import End, UdpEntrance
from splitter.tunnel.grants import plain_ip
from splitter.tunnel.table import MOST_STREAMS
from splitter.tunnel.targets import Port
from splitter.wire.frames import Accept, Option, Visit

# Senders ping every 15 seconds or sooner.
SILENT_SECONDS = 30.0
LOOK_SECONDS = 0.5
# When another sender asks for a port, its holder has this long to answer a ping, beyond its round trip.
CHALLENGE_SECONDS = 0.7
POLL_SECONDS = 0.02
# Strangers must leave the sender room for its own connections.
MOST_STREAMS_FOR_VISITS = MOST_STREAMS * 3 // 4


class _Holder(NamedTuple):
    session: Session
    circuit: Circuit
    released: anyio.Event


class PublishedPorts:
    def __init__(self) -> None:
        self._holders: dict[Port, _Holder] = {}

    async def serve(self, end: End, port: Port, options: Option, circuit: Circuit) -> None:
        """Until the circuit breaks or the sender is gone. Raises Unreachable."""
        with circuit.waiting:
            async with self._holding(port, _Holder(end.session, circuit, anyio.Event())):
                with _open(port) as opened:
                    end.session.send_message(Accept(circuit.number))
                    log.info("a sender has opened a port", port=str(port))
                    await _carry_visits(end, opened, options, circuit.number)

    @asynccontextmanager
    async def _holding(self, port: Port, newcomer: _Holder) -> AsyncIterator[None]:
        while holder := self._holders.get(port):
            rival = holder.session is not newcomer.session
            if rival and await _answers(holder.session) and not holder.released.is_set():
                raise Unreachable(f"another sender has opened {port} at the receiver")
            holder.circuit.abort("another sender took the port while this one was silent")
            await holder.released.wait()
        self._holders[port] = newcomer
        try:
            yield
        finally:
            del self._holders[port]
            newcomer.released.set()


def _open(port: Port) -> socket.socket:
    try:
        return (udp.listen if port.udp else bind)(port.host, port.port)
    except SplitterError as error:
        raise Unreachable(f"the receiver {error}") from None


async def _carry_visits(end: End, opened: socket.socket, options: Option, publication: int) -> None:
    async def carry(visitor: socket.socket) -> None:
        if end.session.streams >= MOST_STREAMS_FOR_VISITS:
            end.table.refuse(
                None, Unreachable(f"visitors are refused from {MOST_STREAMS_FOR_VISITS} connections on")
            )
            return
        with suppress(OSError):
            places = visitor.getpeername(), visitor.getsockname()
            addresses = " ".join(format_host_port(str(plain_ip(each[0])), each[1]) for each in places)
            await end.carry(visitor, lambda number: Visit(number, publication, addresses.encode()))

    if Option.UDP in options:
        request = partial(Visit, publication=publication, addresses=b"")
        with closing(UdpEntrance(end, opened, request, lambda: options)):
            await _until_gone(end.session)
    else:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(end.accept, opened, carry)
            await _until_gone(end.session)
            tasks.cancel_scope.cancel()


def _heard_at(session: Session) -> float:
    return max((subflow.heard_at for subflow in session.subflows), default=0.0)


async def _until_gone(session: Session) -> None:
    """Visitors are then turned away at once. The sender asks for its port again when it is back."""
    while session.subflows and time.monotonic() - _heard_at(session) < SILENT_SECONDS:
        await anyio.sleep(LOOK_SECONDS)


async def _answers(session: Session) -> bool:
    asked_at = time.monotonic()
    for subflow in session.subflows:
        subflow.ping(asked_at)
    trip = max((subflow.lane.rtt or 0.0 for subflow in session.subflows), default=0.0)
    with anyio.move_on_after(CHALLENGE_SECONDS + trip):
        while session.subflows and _heard_at(session) <= asked_at:
            await anyio.sleep(POLL_SECONDS)
    return _heard_at(session) > asked_at
