"""One link's part in a session: it pulls data as its lane allows, and remembers it until it is confirmed.

It usually has one connection. Where one TCP connection cannot fill the link, several share the lane. So do
its datagrams, which are never sent again.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence

from splitter.datagrams import lateness
from splitter.datagrams.pieces import Datagram, Reassembly, pack
from splitter.pacing.lane import LARGEST_FRAME, Lane
from splitter.pacing.pacer import Pacer
from splitter.pacing.target import SMOOTH_LOSS
from splitter.session.backlog import Backlog
from splitter.session.deadline import Deadline
from splitter.session.flow import Piece
from splitter.session.outbox import Outbox, Sent
from splitter.session.path import UdpPath
from splitter.wire.codec import DATA_OVERHEAD, LARGEST_BODY
from splitter.wire.frames import FILLER_FLOW, Datagrams, Ping, ReliableMessage

# Hurried pieces pass the window, so they are held to this part of the link's rate.
HURRIED_PART = 0.25
HURRIED_BURST_SECONDS = 0.2
# Light datagrams pass the window too, until they have added this many seconds to the link's queue and jitter.
RUSHED_QUEUE = 0.05
# Their own queue can pass for jitter, and would then excuse itself.
MOST_RUSHED_JITTER = 0.08
# With UDP beside it, TCP may be silent for this many stall times. It has no SACKs to show for a lost packet.
TCP_STALLS_BESIDE_UDP = 2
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
    def __init__(self, backlog: Backlog, lane: Lane, priority: int, on_change: Callable[[], None]) -> None:
        """`on_change` is called when it stalls, when confirmations come again, and when it closes."""
        self.lane = lane
        self.priority = priority
        self.outboxes: list[Outbox] = []
        self.path: UdpPath | None = None
        self.reassembly = Reassembly()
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
        self.received_bytes = 0
        """Payload that came the other way, copies included."""
        self.copies: deque[Piece] = deque()
        """Pieces of other subflows that this one is to race."""
        self.next_send, self.next_check = Deadline(), Deadline()
        self._backlog = backlog
        self._on_change = on_change
        self._second_look = False
        self._surveyed_at = 0.0
        self._frames = self._cramped_frames = 0
        self._hurried, self._rushed = Pacer(HURRIED_BURST_SECONDS), Pacer(HURRIED_BURST_SECONDS)
        self._doubted = False

    def add(self, outbox: Outbox, now: float) -> None:
        if info := outbox.connection.tcp_info():
            self.lane.expect(info.min_rtt, len(self.outboxes) + 1, now)
        self.outboxes.append(outbox)
        if len(self.outboxes) == 1:
            self.ping(now)

    def remove(self, outbox: Outbox, now: float) -> None:
        self.outboxes.remove(outbox)
        if not self.outboxes:
            self.next_send.clear()
            self.next_check.clear()
            self.path = None
            self.close_reason = outbox.connection.close_reason
            self._on_change()
        elif outbox.frames:
            self.lane.skip_flight(now)
            self._survey(now)
        self._give_back([outbox])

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
        return cramped > MOST_CRAMPED and window.loss.share > SMOOTH_LOSS and not window.loss.wary

    def ping(self, now: float) -> None:
        if self.outboxes:
            outbox = self.outboxes[0]
            self._track(outbox, 0, 0, outbox.connection.send(Ping()), now, rushed=True)

    def send_message(self, message: ReliableMessage, now: float) -> None:
        outbox = self._outbox_for(0)
        self._track(outbox, message, 0, outbox.connection.send(message), now, rushed=True)

    def may_hurry(self, now: float) -> bool:
        self._hurried.set_rate(HURRIED_PART * self.lane.rate, now)
        return not self._hurried.wait(now)

    def hurry(self, piece: Piece, now: float) -> None:
        """Send it now. The quota and the window pay for it afterwards."""
        self._hurried.spend(len(piece.payload), now)
        self.send_piece(self._outbox_for(len(piece.payload)), piece, now, rushed=True)

    def is_silent(self, now: float) -> bool:
        heard_at = max(self.heard_at, self.path.heard_at if self.path else -math.inf)
        return self._doubted or lateness.is_silent(self.lane, heard_at, now)

    def is_late(self, now: float) -> bool:
        window = self.lane.window
        usual = window.delay.base + window.target.queue + min(2 * window.delay.jitter, MOST_RUSHED_JITTER)
        return self.lane.latency(now) > usual + RUSHED_QUEUE or self.is_silent(now)

    def may_rush(self, now: float, *, copy: bool = False) -> bool:
        """Copies leave half of a burst, so that they never take the quota from originals."""
        self._rushed.set_rate(self.lane.quota, now)
        return self._rushed.saved_seconds(now) >= copy * HURRIED_BURST_SECONDS / 2

    def rush(self, datagram: Datagram, now: float, *, copy: bool = False) -> None:
        self._rushed.spend(len(datagram.payload), now)
        self.send_datagrams([datagram], now, rushed=True, copy=copy)

    def send_datagrams(
        self, datagrams: Sequence[Datagram], now: float, *, rushed: bool = False, copy: bool = False
    ) -> None:
        size = sum(len(each.payload) for each in datagrams)
        self.resent_bytes += size * copy
        if self.path and self.path.is_open(now):
            framed = self.path.send(datagrams, 0 if copy else size, now)
        else:
            outbox = self._outbox_for(size)
            framed = sum(outbox.connection.send(Datagrams(body)) for body in pack(datagrams, LARGEST_BODY))
            outbox.add(0 if copy else size, framed, now, self._udp_bytes)
        self._count(size, framed - size, now, rushed=rushed)

    @property
    def _udp_bytes(self) -> int:
        return self.path.sent_bytes if self.path else 0

    def _outbox_for(self, size: int) -> Outbox:
        """The first with room, so that each connection's window is used, and a spare one falls idle."""
        if len(self.outboxes) == 1:
            return self.outboxes[0]
        for outbox in self.outboxes:
            if outbox.room >= size and not self.lane.window.growth.starting and outbox.connection.writable:
                return outbox
        return max(self.outboxes, key=lambda outbox: (outbox.connection.writable, outbox.room))

    def opening(self, now: float) -> tuple[Outbox, int] | None:
        """Where a frame may be sent now, and with how much payload."""
        lane = self.lane
        if not self.outboxes or self.stalled:
            return None
        if not (size := lane.allowance(now)):
            if lane.wait is not None:
                self.next_send.bring_forward(lane.wait, now)
            return None
        outbox = self._outbox_for(size)
        connection = outbox.connection
        if not connection.writable:
            return None
        size = connection.payload_for(size)
        self._frames += 1
        self._cramped_frames += outbox.room < size // 2
        connection.pace(lane.pacing_rate)
        return outbox, size

    def send_piece(self, outbox: Outbox, piece: Piece, now: float, *, rushed: bool = False) -> None:
        self.resent_bytes += piece.repeat and len(piece.payload)
        self._track(outbox, piece, len(piece.payload), DATA_OVERHEAD, now, rushed=rushed)
        # On probation it is a copy, and the original is another link's to give back.
        outbox.frames[-1].given_back = not self.trusted
        outbox.connection.send_data(piece.flow.number, piece.offset, piece.payload)

    def send_filler(self, outbox: Outbox, size: int, now: float) -> None:
        self._track(outbox, size, size, DATA_OVERHEAD, now)
        outbox.connection.send_data(FILLER_FLOW, 0, _FILLER[:size])

    def wake(self, now: float) -> None:
        self.next_send.clear()
        self._survey(now)

    def _survey(self, now: float, held: float = 0.0) -> None:
        self._surveyed_at = now
        in_flight = unsent = unread = 0
        lost = self.path.take_loss() if self.path else 0
        backlog = None
        for outbox in self.outboxes:
            lost += outbox.survey(now)
            in_flight += outbox.in_flight
            unsent += outbox.unsent
            unread += outbox.unread if outbox.in_flight == outbox.unconfirmed else 0
            backlog = outbox.unsent if backlog is None else min(backlog, outbox.unsent)
        in_flight += self._udp_in_flight(now)
        self.lane.update(now, in_flight, lost, unsent, backlog, held)
        self.lane.receiver_lags = unread > MOSTLY_UNREAD * in_flight

    def _udp_in_flight(self, now: float) -> int:
        """A packet overtakes the frames that wait in the kernel, and must not be taken for one of them.

        So it counts until they have arrived too, unless they seem lost.
        """
        if (path := self.path) is None or not path.sent_bytes:
            return 0
        recent = now - 2 * (self.lane.rtt or math.inf)
        oldest = [
            each.frames[0] for each in self.outboxes if each.frames and each.in_flight == each.unconfirmed
        ]
        return max(
            [path.in_flight, *(path.sent_bytes - each.udp_before for each in oldest if each.at > recent)]
        )

    def _track(
        self,
        outbox: Outbox,
        cargo: Piece | ReliableMessage | int,
        size: int,
        overhead: int,
        now: float,
        *,
        rushed: bool = False,
    ) -> None:
        outbox.add(cargo, size + overhead, now, self._udp_bytes)
        self._count(size, overhead, now, rushed=rushed)

    def _count(self, size: int, overhead: int, now: float, *, rushed: bool = False) -> None:
        if not self.lane.in_flight:
            self.rested_seconds = now - self.heard_at
        self.lane.sent(size, now, overhead, rushed=rushed)
        if not self.next_check.is_set:
            self._watch_silence(self.lane.stall_seconds, now)

    def confirm(self, outbox: Outbox, received: int, now: float) -> None:
        for sent in outbox.confirm(received, now):
            if isinstance(cargo := sent.cargo, Piece):
                self.delivered_bytes += cargo.flow.confirm(cargo)
            elif isinstance(cargo, int):
                self.delivered_bytes += cargo
            if self.path:
                self.path.overtaken(sent.udp_before, overdue=sent.at - self.lane.stall_seconds)
        self.rested_seconds, self._doubted = 0.0, False
        if self.stalled:
            self._resume(now)
        if (
            self.lane.window.target.smooth
            and len(self.outboxes) == 1
            and now - self._surveyed_at < SMOOTH_SURVEY_SECONDS
            and not outbox.unsent
        ):
            self.lane.update(now, outbox.unconfirmed + self._udp_in_flight(now))
        else:
            self._survey(now)
        # The confirmation has come first, so the timer that stood in for it would be a wake-up for nothing.
        self.next_send.clear()

    def confirm_packets(self, path: UdpPath, now: float) -> None:
        """After the path has taken reports that end some of its flights."""
        self.delivered_bytes += path.take_delivered()
        self._survey(now, path.held)

    def _resume(self, now: float) -> None:
        self.stalled = False
        self.lane.skip_flight(now)
        self._survey(now)
        # What no other link has taken over is under way again, and need not be sent twice.
        untaken = self._backlog.take_back(sent.cargo for sent in self.newest_unconfirmed())
        for sent in self.newest_unconfirmed():
            sent.given_back &= id(sent.cargo) not in untaken
        for outbox in self.outboxes:
            outbox.progress_at = now
        self._watch_silence(self.lane.stall_seconds, now)
        self._on_change()
        self._backlog.announce()

    def _watch_silence(self, delay: float, now: float, *, second_look: bool = False) -> None:
        self._second_look = second_look
        self.next_check.set(delay, now)

    def check_silence(self, now: float) -> None:
        """A subflow that has been silent for too long stalls, and gives back what it has in flight."""
        self.next_check.clear()
        waiting = [outbox.progress_at for outbox in self.outboxes if outbox.frames]
        if self.stalled or not (waiting or (self.path and self.path.in_flight)):
            return
        self._survey(now)
        silence, patience = self.lane.silence(now), self.lane.stall_seconds
        if self.path and self.path.heard_at > max(waiting, default=now):
            silence = max(silence, (now - max(waiting)) / TCP_STALLS_BESIDE_UDP)
        if silence < patience:
            self._watch_silence(patience - silence, now)
            self._close_stuck(now - STUCK_STALLS * patience)
        elif not self._second_look:
            self._watch_silence(SECOND_LOOK, now, second_look=True)
        elif self.path and self.path.in_flight and now - min(waiting, default=now) < patience:
            self._doubt_path(self.path, now)
        else:
            self.stalled = True
            self._on_change()
            self._give_back(self.outboxes)

    def _doubt_path(self, path: UdpPath, now: float) -> None:
        """The last packets were lost, or UDP is blocked, or the link is dead. TCP can tell which."""
        path.close()
        self._doubted = True
        self.lane.skip_flight(now)
        self._survey(now)
        self.ping(now)

    def _close_stuck(self, long_ago: float) -> None:
        for outbox in list(self.outboxes):
            if len(self.outboxes) > 1 and outbox.frames and outbox.progress_at < long_ago:
                outbox.connection.close("it fell silent")

    def _give_back(self, outboxes: list[Outbox]) -> None:
        cargo = []
        for sent in (sent for outbox in outboxes for sent in outbox.frames if not sent.given_back):
            sent.given_back = True
            cargo.append(sent.cargo)
        self.copies.clear()
        self._backlog.give_back(cargo)
