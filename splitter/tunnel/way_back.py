"""The receiver's engine, which steers what goes back to one sender, and the links as it sees them."""

from dataclasses import replace

import anyio
from anyio.abc import TaskGroup

from splitter.common.errors import UsageError
from splitter.engine.channel import Report, State, Terms
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.protocols.base import Feedback
from splitter.session.sockets.driver import SocketSession
from splitter.session.subflow import Subflow
from splitter.wire.frames import Steer, unpack_steering


class WaysBack:
    def __init__(self, session: SocketSession, tasks: TaskGroup) -> None:
        self.session = session
        self.engine = Engine(Policy())
        """It runs only while something needs it."""
        self.limits: dict[bytes, int] = {}
        """By link. They take the place of the limits that the links came with."""
        self._tasks = tasks
        self._users: set[str] = set()
        self._running: anyio.CancelScope | None = None
        self._steered = 0
        session.handle(Steer, self._on_steer)

    def need(self, user: str, needed: bool) -> None:
        (self._users.add if needed else self._users.discard)(user)
        if self._users and self._running is None:
            self._running = anyio.CancelScope()
            self._tasks.start_soon(self._run, self._running)
        elif not self._users and self._running is not None:
            self._running.cancel()
            self._running = None

    async def _run(self, scope: anyio.CancelScope) -> None:
        with scope:
            await self.engine.run()

    def _on_steer(self, message: Steer) -> None:
        if message.count <= self._steered:
            return
        self._steered, (protocol, self.limits) = message.count, unpack_steering(message.rest)
        plain = Policy(message.rate or None)
        feedback = Feedback.BINARY if message.binary else Feedback.THROUGHPUT
        policy = replace(plain, protocol=protocol, feedback=feedback, total=message.total or None)
        try:
            policy.check([Terms(), Terms()])
        except UsageError:
            # A newer sender may know a protocol that we do not. Its rate holds all the same.
            policy = plain
        self.engine.policy = policy


class WayBack:
    def __init__(self, ways: WaysBack, link: bytes, subflow: Subflow, limit: float | None) -> None:
        self.name = f"connection {id(subflow):x}"
        self._ways, self._link, self._subflow, self._limit = ways, link, subflow, limit

    @property
    def terms(self) -> Terms:
        return Terms(self._subflow.priority, self._ways.limits.get(self._link, self._limit))

    def offer(self, rate: float, now: float) -> None:
        self._subflow.lane.offer(rate, now)
        self._ways.session.pump(self._subflow)

    def report(self, now: float) -> Report:
        subflow = self._subflow
        measurement, starved = subflow.lane.collect()
        return Report(
            state=State.UP if subflow.usable else State.STALLED,
            measurement=measurement,
            delivered_bytes=subflow.delivered_bytes,
            starved=starved,
            resent_bytes=subflow.resent_bytes,
            rtt=subflow.lane.rtt,
            base_rtt=subflow.lane.base_rtt,
            condition=subflow.lane.condition,
        )
