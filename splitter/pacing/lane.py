"""Makes a real link behave like the paper's channel: offered q, it delivers min(q, c) and queues nothing.

The quota is paced inside a window, so an overshoot stays unsent. There is no I/O and no clock here. Whenever
it wakes, a sender first tells the lane what it knows, and then sends:

    lane.update(now, in_flight, lost, unsent)
    while size := lane.allowance(now):
        write up to `size` bytes and call lane.sent(written, now), or call lane.starve(now) and stop

It comes back after `lane.wait` seconds unless that is None, and in any case after a confirmation, after
`offer`, and when payload arrives.

The lane only counts bytes, so any number of connections may share it. A frame has arrived once as many bytes
have been delivered as had been sent up to its end. Bytes that wait behind a lost packet are delivered too, so
a loss does not pass for a round trip of delay.

A *gap* is a time in which nothing arrives that should have: a fade, a handover, or a pause of either host.
It says nothing of the capacity, and neither does the loss that comes with it. Gaps that recur are jitter.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from splitter.engine.channel import Condition, Limit, Measurement
from splitter.pacing.delay import MEMORY
from splitter.pacing.loss import SLIGHT
from splitter.pacing.meter import Activity, Mark, Meter
from splitter.pacing.pacer import Pacer
from splitter.pacing.target import LEAST_QUEUE, SMOOTH_LOSS
from splitter.pacing.window import INITIAL, PACKET, SMALLEST, Departure, Window

LARGEST_FRAME = 256 << 10
TINY_FRAME = 64
# A frame goes once the window has room for this part of it.
LEAST_FRAME = 0.5
# Frames are this part of their size during a drain.
DRAIN_FRAME = 0.2
# How late a timer may be without costing any of the quota, beside the jitter. No frame takes more of the
# quota than this either, so that rounds can still be measured at a few packets each.
CATCH_UP_SECONDS = 0.05
# The kernel spreads each frame's packets. It is given a little more, so that it is never the limit.
KERNEL_PACING_GAIN = 1.1
# No more is written while TCP holds back this many frames. They could not be given to another link.
MOST_UNSENT_FRAMES = 2
# A full window is looked at again after this many frames' time.
LOOK_FRAMES = 1.3
# A frame that is overdue by this many seconds begins a gap.
GAP_SECONDS = 0.025
# During a gap, frames pass a full window at this part of the capacity. TCP that has lost a whole window would
# wait for its timeout, and then start again from one packet.
GAP_RATE = 1 / 3
RTT_SMOOTHING = 1 / 8
SHORTEST_STALL = 0.25
UNMEASURED_STALL = 1.0
STALL_TRIPS = 3


@dataclass(slots=True)
class _Flight:
    end: int
    size: int
    mark: Mark
    departure: Departure
    light: bool


class Lane:
    def __init__(
        self,
        delay_budget: float | None = None,
        *,
        least_queue: float = LEAST_QUEUE,
        smallest_frame: int = TINY_FRAME,
        on_payload: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_payload` is called when payload is sent after there was none."""
        self._on_payload = on_payload
        self._smallest_frame = smallest_frame
        self.window = Window(delay_budget, least_queue)
        self.wait: float | None = None
        """After an allowance of 0: seconds until there may be one, or None if no timer can bring it."""
        self.rtt: float | None = None
        """Smoothed, with queue and jitter in it."""
        self.receiver_lags = False
        """Set by the sender while bytes wait for the far end to read them. It only names the limit."""
        self._activity = Activity.EXCUSED
        self._sent_bytes = self._lost = self._backlog = 0
        self._skip_until = self._gap_until = self._excused_until = 0
        self._gap_at = self._sent_at = -math.inf
        self._quota = Pacer(CATCH_UP_SECONDS)
        self._spread = Pacer(self.window.target.frame)
        self._spread.rate = 1e12
        self._meter = Meter()
        self._flights: deque[_Flight] = deque()
        self._progress_at = 0.0
        self._load = math.inf
        """The bytes that have waited for an allowance since payload last ran out."""
        self._rested = False
        self._starving = self._starved = False

    @property
    def quota(self) -> float:
        return self._quota.rate

    @property
    def delivered_bytes(self) -> int:
        return self.window.reckoning.delivered

    @property
    def in_flight(self) -> int:
        return self._sent_bytes - self.window.reckoning.delivered

    @property
    def base_rtt(self) -> float | None:
        return None if math.isinf(self.window.delay.base) else self.window.delay.base

    @property
    def rate(self) -> float:
        """Roughly the bytes a second that the quota and the window let through."""
        window = self.window
        return min(self._quota.rate, window.capacity or window.size / (self.rtt or UNMEASURED_STALL))

    @property
    def pacing_rate(self) -> float:
        """The bytes a second at which the kernel should send a frame's packets."""
        # However low the pace falls, what the kernel holds must leave before the link would count as stalled.
        return max(KERNEL_PACING_GAIN * self._spread.rate, self.in_flight / self.stall_seconds)

    def expect(self, rtt: float, connections: int, now: float) -> None:
        """Spread the first window too. In one burst it would queue behind itself, and end the doubling."""
        self.window.start_with(connections, rtt, together=not self._sent_bytes)
        self._spread.set_rate(self.window.pace(self.base_rtt or rtt), now)

    def offer(self, rate: float, now: float) -> None:
        self._quota.set_rate(rate, now)
        self._quota.depth_seconds = min(CATCH_UP_SECONDS + self.window.delay.jitter, SHORTEST_STALL)
        self._meter.set_rate(rate, now)

    def allowance(self, now: float) -> int:
        """The size of the frame that may be sent now, or 0."""
        self.wait = None
        window = self.window
        if not self._quota.rate:
            self._starving = False
            return 0
        if wait := self._quota.wait(now):
            self.wait = wait
            self._meter.set_activity(Activity.PACED, now)
            return 0
        frame = self._frame_size()
        room = window.size - (self._sent_bytes - window.reckoning.presumed(now))
        if self._backlog > MOST_UNSENT_FRAMES * max(frame, PACKET):
            activity, self.wait = Activity.HELD_BY_TCP, self._next_look(frame, now)
        elif room < LEAST_FRAME * frame and self._flights:
            wait = max(GAP_SECONDS - self._overdue(now), self._sent_at + frame / (GAP_RATE * self.rate) - now)
            if wait <= 0 and self.silence(now) < self.stall_seconds:
                return frame
            smooth = window.target.smooth and wait > 0
            activity, self.wait = Activity.HELD, wait if smooth else self._next_look(frame, now)
        elif wait := self._spread.wait(now):
            activity, self.wait = Activity.HELD, wait
        else:
            return frame if frame <= PACKET else int(max(min(room, frame), PACKET))
        window.limit()
        self._meter.set_activity(Activity.EXCUSED if window.draining else activity, now)
        return 0

    def _frame_size(self) -> int:
        window = self.window
        wanted = max(self.rate * (1 + window.growth.boost) * window.target.frame, PACKET)
        # A whole number of frames to the window, or a remainder too small for one would never be used.
        frame = max(window.size / max(round(window.size / wanted), 2), PACKET)
        if window.draining:
            # A frame's own time on the link would pass for a longer route.
            frame *= DRAIN_FRAME
        frame = min(frame, LARGEST_FRAME, self._quota.rate * CATCH_UP_SECONDS)
        return int(max(frame, self._smallest_frame))

    def _next_look(self, frame: int, now: float) -> float:
        """Dead reckoning opens the window without news, and news of bytes behind a loss must be fetched."""
        look = LOOK_FRAMES * min(frame / self.rate, self.window.target.frame)
        silence = self.silence(now)
        return max(look, silence - self.stall_seconds) if silence > SHORTEST_STALL else look

    def _overdue(self, now: float) -> float:
        """Seconds since the oldest frame should have arrived."""
        window = self.window
        if not self._flights or not window.capacity:
            return 0.0
        oldest = self._flights[0]
        due = max(self._progress_at, oldest.departure.at + window.delay.base) + oldest.size / window.capacity
        return now - due

    def sent(self, size: int, now: float, overhead: int = 0, *, rushed: bool = False) -> None:
        """`overhead` is delivered along with the `size` bytes of payload, but costs none of the quota.

        A frame that is `rushed` did not wait for an allowance.
        """
        was_light, self._load = self._load < INITIAL, self._load + (0 if rushed else size)
        # A call or a request must not end the doubling, whatever its delay.
        light = self._load < INITIAL and self.window.growth.starting
        # With more in flight, the light frames may have made a queue of their own.
        if was_light and not light and self.window.growth.starting and self.in_flight < 2 * INITIAL:
            self.window.delay.adopt_envelope()
        if idle := not self._flights:
            self._rested = now - self._progress_at > SHORTEST_STALL
            self._progress_at = now
        start, self._sent_at = self._sent_bytes, now
        self._sent_bytes += size + overhead
        self._quota.spend(size, now)
        self._spread.spend(size, now)
        mark = self._meter.sent(size, now)
        departure = self.window.depart(start, self._sent_bytes, now, alone=idle)
        self._flights.append(_Flight(self._sent_bytes, size + overhead, mark, departure, light))
        if size:
            if self._starving:
                self._on_payload()
            if not rushed:
                self._starving = False
                self._meter.set_activity(Activity.PACED, now)

    def starve(self, now: float) -> None:
        """There was an allowance and no payload for it."""
        self._starving = self._starved = True
        self._load = 0
        self._meter.set_activity(Activity.EXCUSED, now)

    def update(
        self,
        now: float,
        in_flight: int,
        lost: int = 0,
        unsent: int = 0,
        backlog: int | None = None,
        held: float = 0.0,
    ) -> None:
        """Of the bytes sent, `in_flight` have yet to arrive, and `unsent` of those still wait in the kernel.

        `lost` bytes have had to be sent again since the last call. With several connections, `backlog` is
        the least that any one of them has unsent. The far end has `held` this news for so many seconds.
        """
        window, flights = self.window, self._flights
        delivered = self._sent_bytes - max(in_flight, 0)
        lost = self._excuse_gap(lost, max(delivered - self.delivered_bytes, 0), now)
        self._lost += lost
        if lost and window.target.smooth:
            # Nobody was looking behind the lost packet, so the wait for it would pass for jitter.
            self.skip_flight(now)
        self._backlog = unsent if backlog is None else backlog
        if lost and window.loss.overflowing:
            self._spread.spend(lost, now)
        for flight in reversed(flights):
            # The kernel also holds a few bytes that the lane never counted: confirmations and TLS's headers.
            if flight.end <= self._sent_bytes - unsent + PACKET // 2:
                break
            # Time spent in our own kernel is no delay of the link's.
            flight.departure = window.depart(flight.end - flight.size, flight.end, now, alone=False)
        if delivered <= self.delivered_bytes:
            return
        self._progress_at = now
        window.advance(delivered, self._lost, now)
        self._lost = 0
        newest, frames = None, 0
        while flights and flights[0].end <= delivered:
            newest, frames = flights.popleft(), frames + 1
            if newest.end > self._skip_until:
                self._correct_departure(newest.departure, held, now)
                carry_seconds = newest.size / (window.capacity or math.inf)
                window.delay.sample(
                    newest.departure.at,
                    now,
                    carry_seconds,
                    starting=window.growth.starting,
                    dropping=window.loss.excess > SLIGHT,
                )
        if newest is not None and newest.end > self._skip_until:
            self._arrived(newest, frames, now)

    def _excuse_gap(self, lost: int, arrived: int, now: float) -> int:
        """Return the loss that counts."""
        if self.delivered_bytes < self._excused_until:
            return 0
        if (overdue := self._overdue(now)) > GAP_SECONDS:
            # Bytes that arrived behind a lost packet all the while show that there was no fade.
            if overdue - arrived / self.window.capacity > GAP_SECONDS:
                self._gap_until = self._sent_bytes
            if arrived and overdue > GAP_SECONDS + self.window.delay.span:
                if now - self._gap_at > MEMORY:
                    self.skip_flight(now)
                self._gap_at = now
        if lost and self.delivered_bytes < self._gap_until:
            self.skip_flight(now)
            self._excused_until, self._gap_until = self._sent_bytes, 0
            return 0
        return lost

    def _correct_departure(self, departure: Departure, held: float, now: float) -> None:
        """The bytes behind a lost packet are an estimate, which can count a frame before it has arrived.

        A base that is too low starves the link, so there it takes many frames to lower the base by much. A
        confirmation that was held does not lower it at all.
        """
        delay = self.window.delay
        if held:
            departure.at = max(departure.at, min(departure.at + held, now - delay.base))
        if self.window.loss.share > SMOOTH_LOSS and delay.base < math.inf:
            departure.at = min(departure.at, now - (delay.base - self.window.target.noise))

    def _arrived(self, flight: _Flight, frames: int, now: float) -> None:
        window, rtt = self.window, now - flight.departure.at
        self.rtt = rtt if self.rtt is None else self.rtt + RTT_SMOOTHING * (rtt - self.rtt)
        if self._rested:
            # The delay of a past queue or stall is forgotten at the first better sample.
            self.rtt, self._rested = min(self.rtt, rtt), False
        if flight.light:
            window.arrived_light(flight.departure, now)
        else:
            window.arrived(flight.departure, now)
        # A link that loss keeps TCP from filling carries no more than that for us.
        hindered = self._activity is Activity.HELD_BY_TCP and window.loss.share > 0
        full, at = window.full or hindered, flight.departure.at + window.delay.envelope
        self._meter.arrived(flight.mark, frames, at, settled=full or window.settled, full=full)
        self._spread.set_rate(window.pace(window.delay.base), now)

    def skip_flight(self, now: float) -> None:
        """Learn nothing from what is in flight: the link has stalled, or some of it will never arrive."""
        self._skip_until = self._sent_bytes
        self.window.skip(now)
        self.window.delay.skip()
        self._meter.forget()

    def collect(self) -> tuple[Measurement | None, bool]:
        """For the round's report: the newest measurement, and whether payload ran out."""
        starved, self._starved = self._starved, self._starving
        self._activity = self._meter.main_activity()
        return self._meter.take(self.window.delay.jitter), starved

    @property
    def condition(self) -> Condition | None:
        if self.base_rtt is None:
            return None
        window = self.window
        return Condition(
            window.delay.jitter,
            window.loss.share,
            window.delay.queue,
            self._limit(),
            window.capacity,
            window.target.queue,
            window.growth.boost,
            window.drain is not None,
            window.loss.wary,
        )

    def _limit(self) -> Limit:
        window = self.window
        if self._activity is Activity.PACED:
            return Limit.QUOTA
        if self._activity is Activity.EXCUSED and not window.drain:
            return Limit.PAYLOAD if self.quota else Limit.QUOTA
        if self.receiver_lags:
            return Limit.RECEIVER
        if self._activity is Activity.HELD_BY_TCP:
            return Limit.LOSS if window.loss.share else Limit.RAMP
        if window.growth.fast:
            return Limit.RAMP
        return Limit.BUDGET if window.target.cramped else Limit.CAPACITY

    def latency(self, now: float) -> float:
        """How long a small frame sent now would take to be confirmed."""
        waited = now - self._flights[0].mark.at if self._flights else 0.0
        return max(UNMEASURED_STALL if self.rtt is None else self.rtt, waited)

    @property
    def stall_seconds(self) -> float:
        """A silence this long is no longer explained by the link's round trip and jitter."""
        if self.rtt is None:
            return UNMEASURED_STALL
        # The smallest window is what crosses in one round trip; a frame from a faster past takes longer.
        stretch = self._flights[0].size / max(self.window.size, SMALLEST) if self._flights else 0
        return max(
            SHORTEST_STALL, STALL_TRIPS * self.rtt * max(stretch, 1), self.rtt + self.window.delay.span
        )

    def silence(self, now: float) -> float:
        """Seconds for which bytes have been in flight with none delivered."""
        return now - self._progress_at if self._flights else 0.0
