"""Who is connected, who is let in, and the rounds that share the budget among them."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass, field

import anyio

from splitter.common.log import log
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.links.paced_writer import PacedWriter
from splitter.seeding.serve.budget import Budget
from splitter.seeding.serve.peer import Peer
from splitter.seeding.serve.settings import Settings
from splitter.seeding.summary import Summary

SHORTEST_ROUND = 0.1
IDLE_ROUND = 1.0
PATIENCE_ROUNDS = 12
# A round costs CPU for every peer, so rounds lengthen with the crowd.
ROUND_SECONDS_PER_PEER = 0.001
# Peers are checked this often in a round, which ends early if one has come, gone, paused or resumed.
LOOKS_PER_ROUND = 8
# Connections beyond the limit that are kept just long enough to be told to come back later.
SPARE_CONNECTIONS = 128
SWEEPS_PER_STALL = 10


@dataclass(eq=False)
class PeerConnection:
    address: str
    transport: asyncio.Transport
    idle_since: float | None = field(default_factory=time.monotonic)
    seat: tuple[Peer, PacedWriter] | None = None


class Swarm:
    def __init__(self, settings: Settings, summary: Summary, max_connections: int) -> None:
        self._settings = settings
        self._summary = summary
        self._max_connections = max_connections
        self._engine = Engine(Policy(settings.rate), summary.on_round)
        self._connections: set[PeerConnection] = set()
        self._open: Counter[str] = Counter()
        self._peers: dict[str, Peer] = {}
        self._seats = 0
        self._budget = Budget(settings.rate)
        self._written_on_closed = 0
        self._arrival = anyio.Event()

    def connect(self, address: str, transport: asyncio.Transport) -> PeerConnection:
        connection = PeerConnection(address, transport)
        self._connections.add(connection)
        self._open[address] += 1
        if (
            len(self._connections) > self._max_connections + SPARE_CONNECTIONS
            or self._open[address] > 2 * self._settings.connections_per_peer
        ):
            self._summary.refused += 1
            transport.abort()
        return connection

    def disconnect(self, connection: PeerConnection) -> None:
        self._connections.remove(connection)
        self._open[connection.address] -= 1
        if not self._open[connection.address]:
            del self._open[connection.address]
        if connection.seat is not None:
            peer, writer = connection.seat
            peer.detach(writer)
            self._seats -= 1
            self._written_on_closed += writer.written
            if not peer.writers:
                self._engine.remove(self._peers.pop(peer.name))

    def admit(self, connection: PeerConnection) -> tuple[Peer, PacedWriter] | None:
        """The connection's peer and its writer, or None if there is no room."""
        if connection.seat is not None:
            return connection.seat
        peer = self._peers.get(connection.address)
        if peer is None:
            full = len(self._peers) >= self._settings.max_peers
        else:
            full = len(peer.writers) >= self._settings.connections_per_peer
        if full or self._seats >= self._max_connections:
            self._summary.refused += 1
            return None
        if peer is None:
            peer = self._peers[connection.address] = Peer(connection.address)
            self._engine.add(peer)
            self._arrival.set()
        self._seats += 1
        connection.seat = peer, peer.attach(connection.transport)
        return connection.seat

    @property
    def _round_seconds(self) -> float:
        return max(SHORTEST_ROUND, ROUND_SECONDS_PER_PEER * len(self._peers))

    async def run_rounds(self) -> None:
        # `Engine.run` would not do: its rounds cannot lengthen with the crowd, and each newcomer ends one.
        while True:
            now = time.monotonic()
            written = sum(writer.written for peer in self._peers.values() for writer in peer.writers)
            demand = self._budget.demand(self._written_on_closed + written, now, self._round_seconds)
            self._engine.policy = Policy(demand, patience=PATIENCE_ROUNDS, headroom=0)
            self._engine.step(now)
            if not self._peers:
                self._arrival = anyio.Event()
                with anyio.move_on_after(IDLE_ROUND):
                    await self._arrival.wait()
                continue
            crowd = len(self._peers)
            for _ in range(LOOKS_PER_ROUND):
                await anyio.sleep(self._round_seconds / LOOKS_PER_ROUND)
                now = time.monotonic()
                if len(self._peers) != crowd or any(peer.has_changed(now) for peer in self._peers.values()):
                    break

    async def drop_the_silent(self) -> None:
        patience = self._settings.stall_seconds
        while True:
            await anyio.sleep(patience / SWEEPS_PER_STALL)
            long_ago = time.monotonic() - patience
            for connection in list(self._connections):
                writer = connection.seat[1] if connection.seat else None
                if writer and writer.written > writer.confirmed:
                    if writer.progress_at < long_ago:
                        log.debug("dropped a stalled download", peer=connection.address)
                        self._summary.stalled += 1
                        connection.transport.abort()
                elif connection.idle_since is not None and connection.idle_since < long_ago:
                    connection.transport.abort()

    def close(self) -> None:
        for connection in list(self._connections):
            connection.transport.abort()
