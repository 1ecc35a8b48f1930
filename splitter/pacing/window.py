"""How many bytes a link may have in flight: enough to fill it, and no more queue than that takes.

    window = capacity × (base round trip + target queue)

The capacity is the rate at which bytes have lately been delivered. On a full link that is the truth, and the
queue settles at the target. On a link with room, the window delivers more than the estimate, which therefore
grows. The estimate falls only while the link is *full*: its queue has stood for longer than jitter would, or
it overflows.

Jitter holds deliveries up and then lets them through together. A plain window would idle the link meanwhile,
or need a queue as long as the jitter. This one uses *dead reckoning*: for as long as the link's jitter
explains a silence, bytes are presumed to go on arriving at nearly the capacity, and sending goes on evenly.

`delay` and `loss` tell what is ours from what is the link's, `drain` makes the experiments that they need,
`target` chooses the queue, and `growth` hastens the way up.
"""

import math
from collections import deque
from dataclasses import dataclass

from splitter.pacing.delay import ENVELOPE_RISE, Delay
from splitter.pacing.drain import Drain, DrainSchedule
from splitter.pacing.growth import FAST_BOOST, FIRST_BOOST, Growth
from splitter.pacing.loss import Loss
from splitter.pacing.target import Target

PACKET = 1448
INITIAL = 10 * PACKET
SMALLEST = 2 * PACKET
LARGEST = 32 << 20
LEAST_CAPACITY = PACKET
SHORTEST_TRIP = 0.015

# A lost packet stays in the window until it has been sent again, so the window grows with the loss.
WINDOW_OF_LOSS = 1.5
# Dead reckoning lasts for this multiple of the jitter.
RECKONING_OF_JITTER = 2.0

# A boost needs more to stop it, since the jitter may not be known yet: this part of the base round trip or
# this many bytes, whichever is less, and on a new link this part of the jitter.
BOOST_QUEUE_OF_BASE = 0.8
BOOST_QUEUE_BYTES = 40 * PACKET
START_QUEUE_OF_JITTER = 0.3
# A boost applies to the base round trip, and to this part of the target.
BOOST_OF_TARGET = 0.3
# One frame with more queue than the jitter explains ends it. On a new link it only pauses, for this part of
# the base round trip.
BOOST_PAUSE_OF_BASE = 0.3
# Beyond the jitter, a queue is certainly our own if it exceeds this multiple of the target and this part of
# the base round trip. On a long path, the delay may wander by less for a whole round trip.
CERTAIN_QUEUE = 2.0
CERTAIN_QUEUE_OF_BASE = 0.4
# For this many round trips after an outage, a queue may be what the outage held up.
UNCERTAIN_TRIPS = 10
# A queue stands once no frame has been calm for this many seconds and this multiple of the jitter; under a
# fast boost, for the jitter itself. One frame counts for so long at most, but more if its queue is long.
STANDING_SECONDS = 0.06
STANDING_OF_JITTER = 3.0
LONGEST_SAMPLE = 0.015

# The capacity is averaged over the longest of these: seconds, part of the round trip, multiple of the jitter.
AVERAGING = 0.02
AVERAGING_OF_RTT = 0.5
AVERAGING_OF_JITTER = 6.0
# A silence this much longer than dead reckoning is a gap, as at a handover. One gap in so many seconds says
# nothing of the capacity.
GAP_SECONDS = 0.03
LONE_GAP_SECONDS = 1.0
# A round trip had room, and so its loss was the link's own, if the capacity then grew by this factor.
CLEARLY_MORE = 1.15
# A window counts as filled with this part of it in flight.
FILLED = 0.7

# A window is spread over its round trip, or it would leave in one bunch and queue behind itself.
SPREAD_GAIN = 1.02
SPREAD_GAIN_OF_BOOST = 0.45
# One frame leaves this part of the capacity at least: it may have waited for TCP's timeout, not for the link.
STEEPEST_OVERFLOW = 0.5
# After an overflow, the pace is only this much above the capacity. That part is lost, or finds new room.
OVERFLOW_GAIN = 1.03

# During a drain, the window is this part of what the link holds without a queue. A drain lasts this many
# seconds, this multiple of the jitter and, to measure loss, this many bytes, up to a limit.
DRAIN_WINDOW = 0.6
DRAIN_SECONDS = 0.01
DRAIN_OF_JITTER = 2.0
DRAIN_BYTES_FOR_LOSS = 150 * PACKET
LONGEST_DRAIN = 0.3
# A drain is repeated if the base has fallen by this part.
STEEP_FALL = 0.2


@dataclass(slots=True)
class Departure:
    """What was known when a frame left."""

    at: float
    presumed: float
    presumed_at: float
    in_flight: float
    delivered: int
    lost: int
    alone: bool
    filled_window: bool
    """If not, the sender and not the link may be why little arrives."""


@dataclass(slots=True)
class _Trip:
    began: float
    delivered: int
    lost: int
    lowest_rtt: float = math.inf
    limited: bool = False


class Window:
    def __init__(self, budget: float | None, least_queue: float) -> None:
        self.delay, self.loss, self.growth = Delay(), Loss(), Growth()
        self.capacity = 0.0
        self.size = self._initial = float(INITIAL)
        self.target = Target(budget, least_queue)
        self.full = False
        self.drain: Drain | None = None
        self.delivered = 0
        self._schedule = DrainSchedule()
        self._lost = self._due_bytes = 0
        self._departures: deque[tuple[float, int]] = deque()
        self._presumed = self._presumed_at = self._sampled_at = 0.0
        self._gap_at = self._steady_from = -math.inf
        self._boost_from = -math.inf
        self._gap_end = (-math.inf, 0.0)
        self._queued_seconds = self._reckoning = 0.0
        self._trip = _Trip(-math.inf, 0, 0)
        self._last_trip: tuple[int, int, float] | None = None

    @property
    def draining(self) -> bool:
        """Whether the window is held down. `drain` stays set until its frames have arrived."""
        return self.drain is not None and self.drain.last_sent == math.inf

    @property
    def settled(self) -> bool:
        """Whether the window lets through about all that the link carries, going by the newest frame."""
        return self.growth.boost <= (FAST_BOOST if self._queued_seconds else FIRST_BOOST)

    def pace(self, rtt: float) -> float:
        """The highest rate at which to send."""
        if self.draining:
            return DRAIN_WINDOW * self.capacity
        pace = (SPREAD_GAIN + SPREAD_GAIN_OF_BOOST * self.growth.boost) * self.size / max(rtt, 1e-4)
        return min(pace, OVERFLOW_GAIN * self.capacity / (1 - self.loss.own)) if self.growth.wary else pace

    def presumed(self, now: float) -> float:
        """The bytes that have probably arrived by now, which is at least those known to have."""
        reckoned = self._presumed + (1 - ENVELOPE_RISE) * self.capacity * (now - self._presumed_at)
        return min(reckoned, self.delivered + self.capacity * self._reckoning, self._due(now))

    def _due(self, now: float) -> int:
        """The bytes that have had time to arrive. A silence that echoes our own pause is not jitter."""
        while self._departures and self._departures[0][0] <= now - self.delay.route:
            self._due_bytes = self._departures.popleft()[1]
        return max(self._due_bytes, self.delivered)

    def start_with(self, connections: int) -> None:
        """Each connection brings a first window of its own."""
        if self.growth.starting:
            self._initial = float(connections * INITIAL)
            self.size = max(self.size, self._initial)

    def limit(self) -> None:
        """The window has held the sender back. Only then has it earned growth."""
        self._trip.limited = True

    def depart(self, sent: int, now: float, *, alone: bool) -> Departure:
        """A frame leaves, which ends at `sent` bytes. `alone` says that nothing else is in flight."""
        if alone:
            self._presumed, self._presumed_at = self.delivered, now
        if self.drain and self.draining:
            self.drain.frame_sent(now)
            self._resize()
        if sent > (self._departures[-1][1] if self._departures else self._due_bytes):
            self._departures.append((now, sent))
        in_flight = sent - self.presumed(now)
        filled = in_flight >= FILLED * self.size
        return Departure(
            now, self._presumed, self._presumed_at, in_flight, self.delivered, self._lost, alone, filled
        )

    def advance(self, delivered: int, lost: int, sent: int, now: float) -> None:
        """The running totals of bytes that have arrived, been lost, and been sent."""
        self.loss.count(lost - self._lost, delivered - self.delivered, now - self._presumed_at)
        self._presumed = min(max(self._presumed, self.presumed(now), delivered), sent)
        self.delivered, self._lost, self._presumed_at = delivered, lost, now

    def skip(self, now: float) -> None:
        """What is in flight now will say nothing of the link, because of an outage or a closed connection."""
        self._steady_from = self._sampled_at = self._presumed_at = now
        self._presumed = self.delivered
        self._trip, self.drain = _Trip(now, self.delivered, self._lost), None
        self._resize()

    def arrived(self, frame: Departure, now: float) -> None:
        """After `advance`: this is the newest frame that has wholly arrived."""
        self._judge_queue(frame, now)
        if self.drain and frame.at >= self.drain.first_sent:
            self._sample_drain(self.drain, frame, now)
        elif frame.presumed_at >= self._steady_from:
            self._sample_rate(frame, now)
            if self.loss.overflowing:
                self.growth.overflowed(self.delay.base)
            elif self.full:
                self.growth.found_full()
            trip = self._trip
            trip.lowest_rtt = min(trip.lowest_rtt, now - frame.at)
            if frame.at >= trip.began and now - trip.began >= SHORTEST_TRIP and not self.drain:
                self._end_trip(trip, now)
        self._sampled_at = now
        self._resize()

    def arrived_light(self, frame: Departure, now: float) -> None:
        """In place of `arrived`, for a frame on an idle link. It can only show that the link carries more."""
        if frame.presumed_at >= self._steady_from:
            known = self.capacity
            self._sample_rate(frame, now)
            self.capacity = max(self.capacity, known)
        self._sampled_at = now
        self._resize()

    def _judge_queue(self, frame: Departure, now: float) -> None:
        jitter, queue, silence = self.delay.jitter, now - frame.at - self.delay.base, now - self._sampled_at
        if queue > self.target.queue + jitter and not frame.alone:
            if self.growth.starting:
                self._boost_from = now + BOOST_PAUSE_OF_BASE * self.delay.base
            else:
                self.growth.found_full()
        if self.delay.queue > self._certain_queue(now) and not self.growth.boost:
            self.growth.forget_boost()
        if queue < self._calm_queue():
            self._queued_seconds = 0.0
        elif not frame.alone:
            self._queued_seconds += min(silence, LONGEST_SAMPLE) * max(
                queue / (self.target.queue + jitter), 1
            )
        patience = jitter if self.growth.boost >= FAST_BOOST else STANDING_OF_JITTER * jitter
        self.full = self._queued_seconds > max(STANDING_SECONDS, patience) or self.loss.overflowing
        if min(queue, silence - RECKONING_OF_JITTER * jitter) > GAP_SECONDS and not self.growth.starting:
            if now - self._gap_at > LONE_GAP_SECONDS:
                # What was presumed to arrive meanwhile did not, and would stay on as a queue.
                self._presumed = self.delivered
                self._gap_end = now, self._presumed
            self._gap_at = now

    def _certain_queue(self, now: float) -> float:
        if now - self._steady_from < UNCERTAIN_TRIPS * self.delay.base:
            return math.inf
        least = max(CERTAIN_QUEUE * self.target.queue, CERTAIN_QUEUE_OF_BASE * self.delay.base)
        return least + self.delay.jitter

    def _calm_queue(self) -> float:
        calm, growth = self.target.calm, self.growth
        if growth.boost:
            bytes_seconds = BOOST_QUEUE_BYTES / (self.capacity or 1)
            calm += growth.boost * min(BOOST_QUEUE_OF_BASE * self.delay.base, bytes_seconds)
        return calm + START_QUEUE_OF_JITTER * self.delay.jitter if growth.starting else calm

    def _sample_rate(self, frame: Departure, now: float) -> None:
        delay = self.delay
        if self.growth.boost >= FAST_BOOST:
            # An average would lag behind. On a very short path, a token bucket's burst must not count.
            rtt = max(now - frame.at, delay.base + self.target.frame)
            self.capacity = max(self.capacity, frame.in_flight / rtt)
        since, presumed_then = max((frame.presumed_at, frame.presumed), self._gap_end)
        if (seconds := now - since) <= 0:
            return
        rate = (self._presumed - presumed_then) / seconds
        if rate > self.capacity and since > frame.presumed_at:
            # What a gap held up may come in a bunch.
            return
        if self.loss.overflowing:
            if self._presumed > self.delivered + self.capacity * self._reckoning:
                # More was presumed than is allowed now, so the presumption stands still while bytes arrive.
                arriving = (self.delivered - frame.delivered) / (now - frame.presumed_at)
                rate = max(rate, min(arriving, self.capacity))
            # Loss explains a fall of no more than the share lost. The rest comes of our own pauses.
            lost = self._lost - frame.lost
            rate = max(rate, self.capacity * max(1 - lost / (lost + rate * seconds + 1), STEEPEST_OVERFLOW))
        if rate > self.capacity or (self.full and frame.filled_window) or self.loss.overflowing:
            averaging = max(
                AVERAGING,
                AVERAGING_OF_RTT * delay.base,
                0 if self.loss.flooding else AVERAGING_OF_JITTER * delay.jitter,
            )
            weight = 1 - math.exp(-min(now - self._sampled_at, seconds) / averaging)
            self.capacity = max(self.capacity + weight * (rate - self.capacity), LEAST_CAPACITY)

    def _end_trip(self, trip: _Trip, now: float) -> None:
        delay, queue = self.delay, trip.lowest_rtt - self.delay.base
        lost, delivered = self._lost - trip.lost, self.delivered - trip.delivered
        if self._last_trip and self.capacity > CLEARLY_MORE * self._last_trip[2]:
            self.loss.count_own(*self._last_trip[:2])
        self._last_trip = lost, delivered, max(self.capacity, (lost + delivered) / (now - trip.began))
        if self.growth.starting and queue > self._certain_queue(now):
            self.growth.found_full()
        fill = (queue - self.target.frame) / (self._calm_queue() - self.target.frame)
        self.growth.end_trip(self.capacity, fill, limited=trip.limited, full=self.full)
        self.growth.review_reserve(self.capacity, now - trip.began, delay.base)
        # A base that is too low by less than the target also stops every boost, and the window shrinks.
        troubled = queue > min(max(self.target.calm, self.target.least), self.target.queue)
        self._schedule.end_trip(self.capacity, now, troubled=troubled or self.loss.overflowing)
        if trip.limited and self._schedule.is_due(
            delay.base + self.target.least,
            delay.jitter,
            now,
            cross_queue=delay.cross_queue > 0,
            overflow=self.loss.overflowing,
        ):
            for_loss = self.loss.overflowing * DRAIN_BYTES_FOR_LOSS / self.capacity
            seconds = max(DRAIN_SECONDS, DRAIN_OF_JITTER * delay.jitter, for_loss)
            self.drain = Drain(delay.base, min(seconds, LONGEST_DRAIN))
        self._trip = _Trip(now, self.delivered, self._lost)

    def _sample_drain(self, drain: Drain, frame: Departure, now: float) -> None:
        drain.lowest_rtt = min(drain.lowest_rtt, now - frame.at)
        lost, delivered = drain.totals_at_first = drain.totals_at_first or (self._lost, self.delivered)
        if frame.at < drain.last_sent:
            return
        self.loss.count_own(self._lost - lost, self.delivered - delivered)
        delay, change = self.delay, drain.lowest_rtt - drain.base_before
        # A steep rise may be a fade of the link, and a base that is too high would mean a long queue. After a
        # steep fall, the drain was too shallow to see the end of it.
        doubted_rise = change > self.target.queue and not drain.repeat and not delay.cross_queue
        if doubted_rise or -change > max(delay.noise, STEEP_FALL * drain.base_before):
            self.drain = Drain(delay.base, drain.seconds, repeat=True, lowest_rtt=drain.lowest_rtt)
            return
        base_rose = drain.lowest_rtt > self.delay.base + self.delay.noise
        self.delay.drained(drain.lowest_rtt)
        if base_rose:
            # The window shrank for a queue that was not ours.
            self.capacity = max(self.capacity, self._schedule.capacity_before_doubt)
        self._schedule.drained(self.capacity, now, base_rose=base_rose)
        # A rate is taken over a round trip of deliveries, and those of the last one show the drain.
        self.skip(now)

    def _resize(self) -> None:
        if not self.capacity:
            return
        base = self.delay.base
        self.target.review(self.delay, self.loss, self.growth)
        target = self.target.queue
        if self.draining:
            self.size, self._reckoning = DRAIN_WINDOW * self.capacity * self.delay.route, 0.0
            return
        self._reckoning = 0.0 if self.loss.flooding else RECKONING_OF_JITTER * self.delay.jitter
        seconds = (base + target) * (1 + WINDOW_OF_LOSS * self.loss.recent)
        if self._sampled_at >= self._boost_from:
            seconds += self.growth.boost * (base + BOOST_OF_TARGET * target)
        least = self._initial if self.growth.starting else SMALLEST
        self.size = min(max(self.capacity * seconds, least), LARGEST)
