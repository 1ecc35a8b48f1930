"""Runs a session on the event loop.

It works in the loop's callbacks, not in a task, because it acts on every frame and confirmation.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from functools import partial

from splitter.session.deadline import Deadline
from splitter.session.outbox import Outbox
from splitter.session.path import UdpPath
from splitter.session.session import Session
from splitter.session.sockets.connection import Connection
from splitter.session.subflow import Subflow
from splitter.wire.frames import FILLER_FLOW, Ack, Frame

# On a busy CPU, a longer turn would leave the other links idle and their confirmations unread.
LONGEST_TURN = 0.001


class _Timer:
    def __init__(self, deadline: Deadline, callback: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._callback = callback
        self._handle: asyncio.TimerHandle | None = None
        deadline.on_move = self._move

    def _move(self, delay: float) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle = self._loop.call_later(delay, self._callback) if delay < math.inf else None


class SocketSession(Session):
    def __init__(self, first_flow: int = FILLER_FLOW + 1) -> None:
        super().__init__(self._send_due, first_flow)
        self._yielding: set[Subflow] = set()

    def attach(self, subflow: Subflow, connection: Connection) -> None:
        """Until the connection closes."""
        if not subflow.outboxes:
            _Timer(subflow.next_send, partial(self._wake, subflow))
            _Timer(subflow.next_check, lambda: subflow.check_silence(time.monotonic()))
        self.add(subflow, outbox := Outbox(connection), time.monotonic())
        connection.deliver_to(
            partial(self._on_frame, subflow, outbox), lambda: self.remove(subflow, outbox, time.monotonic())
        )
        self.backlog.announce()

    def attach_path(self, subflow: Subflow, path: UdpPath) -> None:
        subflow.path = path
        _Timer(path.next_report, lambda: path.report(time.monotonic()))

    def on_packets(self, subflow: Subflow, packets: Iterable[tuple[bytes, object]]) -> None:
        if self.receive_packets(subflow, packets, time.monotonic()):
            self.pump(subflow)

    def pump(self, subflow: Subflow) -> None:
        """Send all that may be sent now."""
        if subflow in self._yielding:
            return
        began = now = time.monotonic()
        while self.send_next(subflow, now):
            if (now := time.monotonic()) - began > LONGEST_TURN:
                self._yielding.add(subflow)
                asyncio.get_running_loop().call_soon(self._next_turn, subflow)
                return

    def _next_turn(self, subflow: Subflow) -> None:
        self._yielding.remove(subflow)
        self._wake(subflow)

    def _send_due(self) -> None:
        for subflow in self.due(time.monotonic()):
            self.pump(subflow)

    def _wake(self, subflow: Subflow) -> None:
        subflow.wake(time.monotonic())
        self.pump(subflow)

    def _on_frame(self, subflow: Subflow, outbox: Outbox, frame: Frame) -> None:
        if type(frame) is Ack:
            subflow.confirm(outbox, frame.received, time.monotonic())
            self.pump(subflow)
        else:
            self.receive(subflow, frame, time.monotonic())
