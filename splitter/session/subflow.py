"""One link's part in a session: it pulls data as its lane allows, and remembers it until it is confirmed.

It usually has one connection. Where one TCP connection cannot fill the link, several share the lane.
It runs on the event loop's callbacks, not in a task, because it acts on every frame and confirmation.
"""

import asyncio
import time
from collections.abc import Callable, Iterator
from functools import partial

from splitter.pacing.lane import LARGEST_FRAME, Lane
from splitter.pacing.pacer import Pacer
from splitter.pacing.target import SMOOTH_LOSS
from splitter.session.connection import Connection
from splitter.session.flow import Piece
from splitter.session.outbox import Outbox, Sent
from splitter.session.picker import Picker
from splitter.session.session import Session
from splitter.wire.codec import DATA_OVERHEAD
from splitter.wire.frames import FILLER_FLOW, Ack, Frame, Ping, Post

# Hurried pieces pass the window, so they are held to this part of the link's rate.
HURRIED_PART = 0.25
HURRIED_BURST_SECONDS = 0.2
# On a busy CPU, a longer turn would leave the other links idle and their confirmations unread.
LONGEST_TURN = 0.001
# The event loop's timers are no finer than this.
TIMER_STEP = 0.001
# A second look, so that our own late loop is not taken for the link's silence.
SECOND_LOOK = 0.02
# A connection that is silent for this many stall times, while another on the same link is not, is closed.
STUCK_STALLS = 4
# On a smooth link the kernel has nothing to add to the confirmations, and is asked only this often.
SMOOTH_SURVEY_SECONDS = 0.05
# More connections are wanted if, of this many frames, more than this part had to wait for TCP.
JUDGED_FRAMES = 20
MOST_CRAMPED = 0.2
# With this part of the window in the far end's kernel, it is the receiver that holds the link back.
MOSTLY_UNREAD = 0.8
_FILLER = memoryview(bytes(2 * LARGEST_FRAME))


class Subflow:
    def __init__(self, session: Session, lane: Lane, priority: int, on_change: Callable[[], None]) -> None:
        """`on_change` is called when it stalls, when confirmations come again, and when it closes."""
        self.session = session
        self.lane = lane
        self.priority = priority
        self.outboxes: list[Outbox] = []
        self.trusted = True
        """If not, it carries only copies of what others carry."""
        self.filling = False
        self.stalled = False
        self.close_reason: str | None = None
        """Set once its last connection has closed."""
        self.rested_seconds = 0.0
        """For how long nothing had been heard before the frames that are now unanswered were sent."""
        self.delivered_bytes = 0
        self.resent_bytes = 0
        self._on_change = on_change
        self._surveyed_at = 0.0
        self._frames = self._cramped_frames = 0
        self._loop = asyncio.get_running_loop()
        self._picker = Picker(self)
        self._hurried = Pacer(HURRIED_BURST_SECONDS)
        self._pump_timer: asyncio.TimerHandle | None = None
        self._silence_timer: asyncio.TimerHandle | None = None

    def add(self, connection: Connection) -> None:
        now = time.monotonic()
        if info := connection.tcp_info():
            self.lane.expect(info.min_rtt, len(self.outboxes) + 1, now)
        if first := not self.outboxes:
            self.session.subflows.append(self)
        self.outboxes.append(outbox := Outbox(connection))
        connection.deliver_to(partial(self._receive, outbox), partial(self._closed, outbox))
        if first:
            self.ping()
        self.session.kick()

    def close(self, reason: str) -> None:
        for outbox in list(self.outboxes):
            outbox.connection.close(reason)

    @property
    def usable(self) -> bool:
        return self.trusted and not self.stalled and any(each.connection.writable for each in self.outboxes)

    @property
    def heard_at(self) -> float:
        return max((outbox.connection.heard_at for outbox in self.outboxes), default=0.0)

    def newest_unconfirmed(self) -> Iterator[Sent]:
        return (sent for outbox in self.outboxes for sent in reversed(outbox.frames))

    def wants_connections(self) -> bool:
        """Whether loss has lately kept TCP's own windows too small for the lane's."""
        if self._frames < JUDGED_FRAMES:
            return False
        cramped, self._frames, self._cramped_frames = self._cramped_frames / self._frames, 0, 0
        window = self.lane.window
        return cramped > MOST_CRAMPED and window.loss.share > SMOOTH_LOSS and not window.growth.wary

    def ping(self) -> None:
        if self.outboxes:
            outbox = self.outboxes[0]
            self._track(outbox, 0, 0, outbox.connection.send(Ping()), time.monotonic())

    def send_post(self, post: Post) -> None:
        outbox = self._outbox_for(0)
        self._track(outbox, post, 0, outbox.connection.send(post), time.monotonic())

    def may_hurry(self) -> bool:
        now = time.monotonic()
        self._hurried.set_rate(HURRIED_PART * self.lane.rate, now)
        return not self._hurried.wait(now)

    def hurry(self, piece: Piece) -> None:
        """Send it now. The quota and the window pay for it afterwards."""
        now = time.monotonic()
        self._hurried.spend(len(piece.payload), now)
        self._send_piece(self._outbox_for(len(piece.payload)), piece, now)

    def _outbox_for(self, size: int) -> Outbox:
        """The first with room, so that each connection's window is used, and a spare one falls idle."""
        if len(self.outboxes) == 1:
            return self.outboxes[0]
        for outbox in self.outboxes:
            if outbox.room >= size and not self.lane.window.growth.starting and outbox.connection.writable:
                return outbox
        return max(self.outboxes, key=lambda outbox: (outbox.connection.writable, outbox.room))

    def _send_piece(self, outbox: Outbox, piece: Piece, now: float) -> None:
        self.resent_bytes += piece.repeat and len(piece.payload)
        self._track(outbox, piece, len(piece.payload), DATA_OVERHEAD, now)
        outbox.connection.send_data(piece.flow.number, piece.offset, piece.payload)

    def pump(self) -> None:
        """Send all that may be sent now, and set a timer for the rest."""
        lane, picker, began = self.lane, self._picker, time.monotonic()
        while self.outboxes and not self.stalled:
            if (now := time.monotonic()) - began > LONGEST_TURN:
                self._loop.call_soon(self._survey_and_pump)
                return
            if not (size := lane.allowance(now)):
                if lane.wait is not None:
                    self.pump_after(lane.wait)
                return
            outbox = self._outbox_for(size)
            connection = outbox.connection
            if not connection.writable:
                return
            size = connection.payload_for(size)
            self._frames += 1
            self._cramped_frames += outbox.room < size // 2
            connection.congestion.pace(lane.pacing_rate)
            if self.filling:
                self._track(outbox, size, size, DATA_OVERHEAD, now)
                connection.send_data(FILLER_FLOW, 0, _FILLER[:size])
            elif piece := (self.trusted and picker.take(size, now)) or picker.take_copy(size, now):
                self._send_piece(outbox, piece, now)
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
        self._survey_and_pump()

    def _survey_and_pump(self) -> None:
        self._survey(time.monotonic())
        self.pump()

    def _survey(self, now: float) -> None:
        self._surveyed_at = now
        in_flight = lost = unsent = unread = 0
        backlog = None
        for outbox in self.outboxes:
            lost += outbox.survey(now)
            in_flight += outbox.in_flight
            unsent += outbox.unsent
            unread += outbox.unread if outbox.in_flight == outbox.unconfirmed else 0
            backlog = outbox.unsent if backlog is None else min(backlog, outbox.unsent)
        self.lane.update(now, in_flight, lost, unsent, backlog)
        self.lane.receiver_lags = unread > MOSTLY_UNREAD * in_flight

    def _track(self, outbox: Outbox, cargo: Piece | Post | int, size: int, overhead: int, now: float) -> None:
        if not self.lane.in_flight:
            self.rested_seconds = now - self.heard_at
        outbox.add(cargo, size + overhead, now)
        self.lane.sent(size, now, overhead)
        if self._silence_timer is None:
            self._watch_silence(self.lane.stall_seconds)

    def _receive(self, outbox: Outbox, frame: Frame) -> None:
        if type(frame) is Ack:
            self._confirm(outbox, frame.received)
        elif type(frame) is not Ping:
            self.session.receive(frame)

    def _confirm(self, outbox: Outbox, received: int) -> None:
        now = time.monotonic()
        for sent in outbox.confirm(received, now):
            if isinstance(cargo := sent.cargo, Piece):
                self.delivered_bytes += cargo.flow.confirm(cargo)
            elif isinstance(cargo, int):
                self.delivered_bytes += cargo
        self.rested_seconds = 0.0
        if self.stalled:
            self._resume(now)
        if (
            self.lane.window.target.smooth
            and len(self.outboxes) == 1
            and now - self._surveyed_at < SMOOTH_SURVEY_SECONDS
            and not outbox.unsent
        ):
            self.lane.update(now, outbox.unconfirmed)
        else:
            self._survey(now)
        # The confirmation has come first, so the timer that stood in for it would be a wake-up for nothing.
        if self._pump_timer is not None:
            self._pump_timer.cancel()
            self._pump_timer = None
        self.pump()

    def _resume(self, now: float) -> None:
        self.stalled = False
        self.lane.skip_flight(now)
        self._survey(now)
        # What no other link has taken over is under way again, and need not be sent twice.
        untaken = self.session.take_back(sent.cargo for sent in self.newest_unconfirmed())
        for sent in self.newest_unconfirmed():
            sent.given_back &= id(sent.cargo) not in untaken
        for outbox in self.outboxes:
            outbox.progress_at = now
        self._watch_silence(self.lane.stall_seconds)
        self._on_change()
        self.session.kick()

    def _watch_silence(self, delay: float, second_look: bool = False) -> None:
        if self._silence_timer is not None:
            self._silence_timer.cancel()
        self._silence_timer = self._loop.call_later(max(delay, TIMER_STEP), self._check_silence, second_look)

    def _check_silence(self, second_look: bool) -> None:
        self._silence_timer = None
        if self.stalled or not any(outbox.frames for outbox in self.outboxes):
            return
        self._survey(now := time.monotonic())
        silence, patience = self.lane.silence(now), self.lane.stall_seconds
        if silence < patience:
            self._watch_silence(patience - silence)
            self._close_stuck(now - STUCK_STALLS * patience)
        elif not second_look:
            self._watch_silence(SECOND_LOOK, second_look=True)
        else:
            self.stalled = True
            self._on_change()
            self._give_back(self.outboxes)

    def _close_stuck(self, long_ago: float) -> None:
        for outbox in list(self.outboxes):
            if len(self.outboxes) > 1 and outbox.frames and outbox.progress_at < long_ago:
                outbox.connection.close("it fell silent")

    def _give_back(self, outboxes: list[Outbox]) -> None:
        cargo = []
        for sent in (sent for outbox in outboxes for sent in outbox.frames if not sent.given_back):
            sent.given_back = True
            cargo.append(sent.cargo)
        self._picker.drop_copies()
        self.session.give_back(
            [each for each in cargo if isinstance(each, Piece)],
            [each for each in cargo if isinstance(each, Post)],
        )

    def _closed(self, outbox: Outbox) -> None:
        self.outboxes.remove(outbox)
        if not self.outboxes:
            for timer in (self._pump_timer, self._silence_timer):
                if timer is not None:
                    timer.cancel()
            self.session.subflows.remove(self)
            self.close_reason = outbox.connection.close_reason
            self._on_change()
        elif outbox.frames:
            self.lane.skip_flight(now := time.monotonic())
            self._survey(now)
        self._give_back([outbox])
