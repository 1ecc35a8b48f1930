"""One connection of a session: it pulls data as its lane allows, and remembers it until it is confirmed.

It runs on the event loop's callbacks, not in a task, because it acts on every frame and confirmation.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from splitter.pacing.lane import LARGEST_FRAME, Lane
from splitter.pacing.pacer import Pacer
from splitter.pacing.slack import Slack
from splitter.session.connection import Connection
from splitter.session.flow import Piece
from splitter.session.picker import Picker
from splitter.session.session import Session
from splitter.wire.codec import DATA_OVERHEAD
from splitter.wire.frames import FILLER_FLOW, Ack, Frame, Ping, Post, WireError

# A silent connection is given up after this many stall times, but never sooner than this.
DEAD_STALLS = 4
SHORTEST_DEATH = 2.5
# Hurried pieces pass the window, so they are held to this part of the link's rate.
HURRIED_PART = 0.25
HURRIED_BURST_SECONDS = 0.2
# On a busy CPU, a longer turn would leave the other links idle and their confirmations unread.
LONGEST_TURN = 0.001
# The event loop's timers are no finer than this.
TIMER_STEP = 0.001
# A second look, so that our own late loop is not taken for the link's silence.
SECOND_LOOK = 0.02
_FILLER = memoryview(bytes(2 * LARGEST_FRAME))


@dataclass(slots=True)
class Sent:
    end: int
    at: float
    cargo: Piece | Post | int
    """An int is a count of filler bytes."""
    copied: bool = False
    given_back: bool = False


class Subflow:
    def __init__(
        self,
        session: Session,
        connection: Connection,
        lane: Lane,
        priority: int,
        on_stall: Callable[[bool], None],
    ) -> None:
        """`on_stall` is told when confirmations stop (True) and when they come again (False)."""
        self.session = session
        self.connection = connection
        self.lane = lane
        self.priority = priority
        self.trusted = True
        """If not, it carries only copies of what others carry."""
        self.filling = False
        self.stalled = False
        self.delivered_bytes = 0
        self.resent_bytes = 0
        self.unconfirmed: deque[Sent] = deque()
        self._on_stall = on_stall
        self._loop = asyncio.get_running_loop()
        self._sent_bytes = 0
        self._slack = Slack(lane.window.base.budget)
        self._picker = Picker(self)
        self._hurried = Pacer(HURRIED_BURST_SECONDS)
        self._pump_timer: asyncio.TimerHandle | None = None
        self._silence_timer: asyncio.TimerHandle | None = None

    def start(self) -> None:
        if info := self.connection.tcp_info():
            self.lane.expect_rtt(info.min_rtt, time.monotonic())
        self.session.subflows.append(self)
        self.connection.deliver_to(self._receive, self._closed)
        self.ping()
        self.session.kick()

    @property
    def usable(self) -> bool:
        return self.trusted and not self.stalled and self.connection.writable

    def review(self, now: float) -> None:
        """Once a round, adjust to what the kernel knows."""
        if info := self.connection.tcp_info():
            base = self.lane.window.base
            self.connection.congestion.review(info, base)
            base.slack = self._slack.review(info, now, time.thread_time())

    def ping(self) -> None:
        self._track(0, 0, self.connection.send(Ping()), time.monotonic())

    def send_post(self, post: Post) -> None:
        size = self.connection.send(post)
        if self.connection.closed.is_set():
            self.session.give_back([], [post])
        else:
            self._track(post, 0, size, time.monotonic())

    def may_hurry(self) -> bool:
        now = time.monotonic()
        self._hurried.set_rate(HURRIED_PART * self.lane.rate, now)
        return not self._hurried.wait(now)

    def hurry(self, piece: Piece) -> None:
        """Send it now. The quota and the window pay for it afterwards."""
        now = time.monotonic()
        self._hurried.spend(len(piece.payload), now)
        self._send_piece(piece, now)

    def _send_piece(self, piece: Piece, now: float) -> None:
        self.resent_bytes += piece.repeat and len(piece.payload)
        self._track(piece, len(piece.payload), DATA_OVERHEAD, now)
        self.connection.send_data(piece.flow.number, piece.offset, piece.payload)

    def pump(self) -> None:
        """Send all that may be sent now, and set a timer for the rest."""
        lane, connection, picker, began = self.lane, self.connection, self._picker, time.monotonic()
        while not self.stalled and connection.writable:
            if (now := time.monotonic()) - began > LONGEST_TURN:
                self._loop.call_soon(self.pump)
                return
            if not (size := lane.allowance(now)):
                if lane.delay is not None:
                    self.pump_after(lane.delay)
                return
            size = connection.payload_for(size)
            if self.filling:
                self._track(size, size, DATA_OVERHEAD, now)
                connection.send_data(FILLER_FLOW, 0, _FILLER[:size])
            elif piece := (self.trusted and picker.take(size, now)) or picker.take_copy(size, now):
                self._send_piece(piece, now)
            else:
                lane.starve(now)
                return

    def pump_after(self, delay: float) -> None:
        delay = max(delay, TIMER_STEP)
        if self._pump_timer is not None:
            if self._pump_timer.when() <= self._loop.time() + delay + TIMER_STEP:
                return
            self._pump_timer.cancel()
        self._pump_timer = self._loop.call_later(delay, self._pump_on_time)

    def _pump_on_time(self) -> None:
        self._pump_timer = None
        self.pump()

    def _track(self, cargo: Piece | Post | int, size: int, overhead: int, now: float) -> None:
        self._sent_bytes += size + overhead
        self.unconfirmed.append(Sent(self._sent_bytes, now, cargo))
        self.lane.sent(size, now, overhead)
        if self._silence_timer is None and not self.connection.closed.is_set():
            self._watch_silence(self.lane.stall_seconds)

    def _receive(self, frame: Frame) -> None:
        if type(frame) is Ack:
            self._confirm(frame.received)
        elif type(frame) is not Ping:
            self.session.receive(frame)

    def _confirm(self, received: int) -> None:
        if not self.lane.confirmed_bytes < received <= self._sent_bytes:
            raise WireError("a confirmation does not match what was sent")
        self.lane.confirm(received - self.lane.confirmed_bytes, time.monotonic())
        while self.unconfirmed and self.unconfirmed[0].end <= received:
            cargo = self.unconfirmed.popleft().cargo
            if isinstance(cargo, Piece):
                self.delivered_bytes += cargo.flow.confirm(cargo)
            elif isinstance(cargo, int):
                self.delivered_bytes += cargo
        if self.stalled:
            self.stalled = False
            self.lane.forget_stretch()
            self._watch_silence(self.lane.stall_seconds)
            self._on_stall(False)
            self.session.kick()
        self.pump()

    def _watch_silence(self, delay: float, second_look: bool = False) -> None:
        if self._silence_timer is not None:
            self._silence_timer.cancel()
        self._silence_timer = self._loop.call_later(max(delay, TIMER_STEP), self._check_silence, second_look)

    def _check_silence(self, second_look: bool) -> None:
        self._silence_timer = None
        if not self.unconfirmed:
            return
        silence, patience = self.lane.silence(time.monotonic()), self.lane.stall_seconds
        if self.stalled:
            patience = max(DEAD_STALLS * patience, SHORTEST_DEATH)
        if silence < patience:
            self._watch_silence(min(patience - silence, self.lane.stall_seconds))
        elif not second_look:
            self._watch_silence(SECOND_LOOK, second_look=True)
        elif self.stalled:
            self.connection.close(f"no confirmations for {silence:.1f} s")
        else:
            self.stalled = True
            self._watch_silence(patience)
            self._on_stall(True)
            self._give_back()

    def _give_back(self) -> None:
        cargo = [sent.cargo for sent in self.unconfirmed if not sent.given_back]
        for sent in self.unconfirmed:
            sent.given_back = True
        self._picker.drop_copies()
        self.session.give_back(
            [each for each in cargo if isinstance(each, Piece)],
            [each for each in cargo if isinstance(each, Post)],
        )

    def _closed(self) -> None:
        for timer in (self._pump_timer, self._silence_timer):
            if timer is not None:
                timer.cancel()
        self.session.subflows.remove(self)
        self._give_back()
        self.unconfirmed.clear()
