"""How many bytes a link may have in flight: enough to fill it, and no more queue than that takes.

    window = capacity × (base round trip + target queue)

The capacity is the rate at which bytes have lately been delivered. On a full link that is the truth, and the
queue settles at the target. On a link with room, the window delivers more than the estimate, which therefore
grows. Three things are added to that rule.

*Dead reckoning.* Jitter holds deliveries up and then lets them through together. A plain window would idle
the link meanwhile, or need a queue as long as the jitter. So for as long as the link's jitter explains a
silence, bytes are presumed to go on arriving at nearly the capacity, and sending goes on evenly.

*Growth.* Each round trip that shows no queue doubles a boost on the window, up to a doubling of the window
itself. A link starts at that, which is TCP's slow start. Any queue ends it.

*Drains.* Delay and loss may be the link's own or somebody else's, and shrinking the window cures neither. When
they last although the window shrinks, and now and then anyway, we send well below the capacity for a moment.
What remains then is not ours: see `delay` and `loss`.
"""

import math
from dataclasses import dataclass

from splitter.pacing.delay import ENVELOPE_RISE, Delay
from splitter.pacing.loss import Loss

PACKET = 1448
INITIAL = 10 * PACKET
SMALLEST = 2 * PACKET
LARGEST = 32 << 20

# The target queue is this many seconds on a smooth link, plus this part of the jitter.
LEAST_QUEUE = 0.010
QUEUE_OF_JITTER = 0.5
# A flow's share of a link is its share of the queue, so somebody else's is matched, up to about half of all.
QUEUE_OF_CROSS_QUEUE = 1.5
MOST_CROSS_QUEUE_OF_BASE = 1.1
# With less than this part of the target in use, the link has room.
CALM = 0.6
FIRST_BOOST = 0.03
FAST_BOOST = 0.2
FLAT_TRIPS = 3
MOST_WEIGHT = 3
LONGEST_SAMPLE = 0.015
BOOST_QUEUE_OF_BASE = 0.8
BOOST_QUEUE_BYTES = 40 * PACKET
RECKONING_OF_JITTER = 2.0
WARY_TRIPS = 16
DOUBT_TRIPS_OF_LOSS = 10
QUEUE_OF_LOSS = 1.5
STANDING_SECONDS = 0.06
STANDING_OF_JITTER = 3.0
SHORTEST_TRIP = 0.004
# A trip had room if a later one delivers this many times as fast.
CLEARLY_MORE = 1.15
# A window is spread over its round trip, or it would leave in one bunch and queue behind itself.
SPREAD_GAIN = 1.02
SPREAD_GAIN_OF_BOOST = 0.45
# On an overflowing link, the pace is only this much above the capacity. That part is lost, and finds new room.
OVERFLOW_GAIN = 1.03

# The capacity is averaged over the longest of these: seconds, part of the round trip, multiple of the jitter.
AVERAGING = 0.02
AVERAGING_OF_RTT = 0.5
AVERAGING_OF_JITTER = 4.0

# During a drain, the window is this part of what the link holds without a queue.
DRAIN_WINDOW = 0.6
DRAIN_SECONDS = 0.01
DRAIN_OF_JITTER = 2.0
DRAIN_FOR_LOSS_BYTES = 150 * PACKET
# Seconds and round trips between drains: as a routine, beside somebody else's queue, and when in doubt.
ROUTINE_GAP = (15.0, 100)
CROSS_TRAFFIC_GAP = (1.5, 20)
DOUBT_GAP = (0.25, 4)
# A queue is in doubt once it has outlasted this many trips, in which the capacity has fallen to this part.
DOUBT_TRIPS = 3
DOUBT_FALL = 0.9


@dataclass(slots=True)
class Departure:
    """What was known when a frame left."""

    at: float
    presumed: float
    presumed_at: float
    in_flight: float
    alone: bool


@dataclass(slots=True)
class _Trip:
    began: float
    delivered: int
    lost: int
    lowest_rtt: float = math.inf
    limited: bool = False


@dataclass(slots=True)
class _Drain:
    seconds: float
    first_sent: float = math.inf
    last_sent: float = math.inf
    """Infinite while the window is still held down."""
    lowest_rtt: float = math.inf
    counts_at_first: tuple[int, int] | None = None


class Window:
    def __init__(self, budget: float | None = None, least_queue: float = LEAST_QUEUE) -> None:
        """A `budget` fixes the target queue, in seconds. Without one it is `least_queue` or more."""
        self.delay = Delay()
        self.loss = Loss()
        self.capacity = 0.0
        self.size = self.initial = float(INITIAL)
        self.target = budget or least_queue
        self.boost = 1.0
        self.delivered = 0
        self._budget = budget
        self._least_queue = least_queue
        self._next_boost = 1.0
        self._lost = 0
        self._presumed = self._presumed_at = 0.0
        self._sampled_at = 0.0
        self._last_trip: tuple[int, int, float] | None = None
        self._limited_at = -math.inf
        self._queued_seconds = 0.0
        self.full = False
        self._wary_trips = 0
        self.starting = True
        self._flat_trips = 0
        self._grown_to = 0.0
        self._trip = _Trip(-math.inf, 0, 0)
        self._queued_trips = 0
        self._capacity_before_queue = 0.0
        self._drain: _Drain | None = None
        self._drained_at: float | None = None
        self._vain_drains = 0
        self._steady_from = -math.inf

    @property
    def drain_under_way(self) -> bool:
        return self._drain is not None

    @property
    def draining(self) -> bool:
        return self._drain is not None and self._drain.last_sent == math.inf

    def pace(self, rtt: float) -> float:
        """The highest rate at which to send."""
        pace = (SPREAD_GAIN + SPREAD_GAIN_OF_BOOST * self.boost) * self.size / max(rtt, 1e-4)
        if self.loss.overflowing or self._wary_trips:
            return min(pace, OVERFLOW_GAIN * self.capacity / (1 - self.loss.own))
        return pace

    @property
    def cramped(self) -> bool:
        """Whether the user's budget is well below the queue that the link calls for."""
        return self._budget is not None and self._budget < CALM * self._needed_queue()

    def start_with(self, connections: int) -> None:
        """Each connection brings a first window of its own."""
        if self.starting:
            self.initial = float(connections * INITIAL)
            self.size = max(self.size, self.initial)

    def presumed(self, now: float) -> float:
        """The bytes that have probably arrived by now, which is at least those known to have."""
        reckoned = self._presumed + (1 - ENVELOPE_RISE) * self.capacity * (now - self._presumed_at)
        return min(reckoned, self.delivered + RECKONING_OF_JITTER * self.capacity * self.delay.jitter)

    def limit(self, now: float) -> None:
        """The window has held the sender back. Only then do deliveries show what it lets through."""
        self._trip.limited, self._limited_at = True, now

    def depart(self, sent: int, now: float, *, idle: bool) -> Departure:
        """A frame leaves. `idle` says that nothing was in flight."""
        if idle:
            self._presumed, self._presumed_at = self.delivered, now
        if (drain := self._drain) and self.draining:
            drain.first_sent = min(drain.first_sent, now)
            if now - drain.first_sent >= drain.seconds:
                self._end_drain(drain, now)
        return Departure(now, self._presumed, self._presumed_at, sent - self.presumed(now), idle)

    def advance(self, delivered: int, lost: int, sent: int, now: float) -> None:
        """The running totals of bytes that have arrived, been lost, and been sent."""
        self.loss.count(lost - self._lost, delivered - self.delivered, now - self._presumed_at)
        self._presumed = min(max(self.presumed(now), delivered), sent)
        self.delivered, self._lost, self._presumed_at = delivered, lost, now

    def skip(self, now: float) -> None:
        """What is in flight now will say nothing of the link, because of an outage or a closed connection."""
        self._steady_from = self._sampled_at = now
        self._trip = _Trip(now, self.delivered, self._lost)
        self._drain = None
        self._resize()

    def arrived(self, frame: Departure, now: float) -> None:
        """After `advance`: this is the newest frame that has wholly arrived."""
        rtt = now - frame.at
        if rtt - self.delay.base < self._calm_queue():
            self._queued_seconds = 0.0
        elif not frame.alone:
            weight = min(max((rtt - self.delay.base) / (self.target + self.delay.jitter), 1), MOST_WEIGHT)
            self._queued_seconds += weight * min(now - self._sampled_at, LONGEST_SAMPLE)
        standing = self._queued_seconds > max(STANDING_SECONDS, STANDING_OF_JITTER * self.delay.jitter)
        self.full = standing or self.loss.overflowing
        if self._drain and frame.at >= self._drain.first_sent:
            self._sample_drain(self._drain, frame, now)
        elif frame.presumed_at >= self._steady_from:
            self._sample_rate(frame, now)
            if self.full and self.boost:
                self.boost, self._next_boost, self.starting = 0.0, self.boost / 2, False
            trip = self._trip
            trip.lowest_rtt = min(trip.lowest_rtt, rtt)
            if frame.at >= trip.began and now - trip.began >= SHORTEST_TRIP and not self._drain:
                self._end_trip(trip, now)
        self._sampled_at = now
        self._resize()

    def _calm_queue(self) -> float:
        return (
            CALM * self.target
            + self.boost
            * min(BOOST_QUEUE_OF_BASE * self.delay.base, BOOST_QUEUE_BYTES / (self.capacity or 1))
            + self.starting * self.delay.jitter
        )

    def _sample_rate(self, frame: Departure, now: float) -> None:
        delay = self.delay
        seconds = max(now - frame.presumed_at, 1e-6)
        arrived = self._presumed - frame.presumed
        if self.boost >= FAST_BOOST:
            # On a very short path, a token bucket's burst would pass for a huge capacity.
            self.capacity = max(
                self.capacity, frame.in_flight / max(now - frame.at, delay.base + CALM * self.target)
            )
        rate = arrived / seconds
        if rate > self.capacity or (self._limited_at >= frame.presumed_at - seconds and self.full):
            averaging = max(AVERAGING, AVERAGING_OF_RTT * delay.base, AVERAGING_OF_JITTER * delay.jitter)
            weight = 1 - math.exp(-min(now - self._sampled_at, seconds) / averaging)
            self.capacity += weight * (rate - self.capacity)

    def _end_trip(self, trip: _Trip, now: float) -> None:
        queue = trip.lowest_rtt - self.delay.base
        lost, delivered = self._lost - trip.lost, self.delivered - trip.delivered
        if self._last_trip and self.capacity > CLEARLY_MORE * self._last_trip[2]:
            self.loss.count_own(*self._last_trip[:2])
        self._last_trip = lost, delivered, max(self.capacity, (lost + delivered) / (now - trip.began))
        if self.boost < FAST_BOOST or self.capacity > (1 + self.boost / 4) * self._grown_to:
            self._flat_trips, self._grown_to = 0, self.capacity
        elif trip.limited:
            self._flat_trips += 1
        self._wary_trips = WARY_TRIPS if self.loss.overflowing else max(self._wary_trips - 1, 0)
        if self._flat_trips >= FLAT_TRIPS or self._wary_trips:
            self.boost, self._next_boost, self.starting = 0.0, 0.0, False
        elif self.full:
            # Jitter may pass for a queue once, so the boost that was reached is not forgotten at once.
            self._next_boost /= 4
        elif trip.limited and queue < self._calm_queue():
            self.boost = max(self._next_boost, FIRST_BOOST)
            self._next_boost = min(2 * self.boost, 1.0)
        if queue > self.target or self.loss.overflowing:
            self._queued_trips += 1
        else:
            self._queued_trips, self._capacity_before_queue = 0, self.capacity
        if trip.limited and self._drain_is_due(now):
            self._begin_drain()
        self._trip = _Trip(now, self.delivered, self._lost)

    def _drain_is_due(self, now: float) -> bool:
        if self._drained_at is None:
            self._drained_at = now
        rtt = self.delay.base + self.target
        gaps = [ROUTINE_GAP]
        if self.delay.cross_queue:
            gaps.append(CROSS_TRAFFIC_GAP)
        shrinking = self.capacity < DOUBT_FALL * self._capacity_before_queue
        if self._queued_trips >= (DOUBT_TRIPS_OF_LOSS if self._wary_trips else DOUBT_TRIPS) and shrinking:
            patience = 2**self._vain_drains
            gaps.append((patience * DOUBT_GAP[0], patience * DOUBT_GAP[1]))
        return any(now - self._drained_at >= max(seconds, trips * rtt) for seconds, trips in gaps)

    def _begin_drain(self) -> None:
        seconds = max(DRAIN_SECONDS, DRAIN_OF_JITTER * self.delay.jitter)
        if self.loss.overflowing:
            seconds = max(seconds, min(DRAIN_FOR_LOSS_BYTES / self.capacity, 1.0))
        self._drain = _Drain(seconds)

    def _end_drain(self, drain: _Drain, now: float) -> None:
        drain.last_sent = now
        self._resize()

    def _sample_drain(self, drain: _Drain, frame: Departure, now: float) -> None:
        drain.lowest_rtt = min(drain.lowest_rtt, now - frame.at)
        drain.counts_at_first = drain.counts_at_first or (self._lost, self.delivered)
        if frame.at < drain.last_sent:
            return
        lost, delivered = drain.counts_at_first
        self.loss.count_own(self._lost - lost, self.delivered - delivered)
        risen = drain.lowest_rtt > self.delay.base + self.delay.noise
        self.delay.drained(drain.lowest_rtt)
        if risen:
            # The window shrank for a queue that was not ours.
            self.capacity = max(self.capacity, self._capacity_before_queue)
        self._vain_drains = 0 if risen else min(self._vain_drains + 1, 3)
        self._drain, self._drained_at, self._queued_trips = None, now, 0
        self._capacity_before_queue = self.capacity
        # A rate is taken over a round trip of deliveries, and those of the last one show the drain.
        self._steady_from = now
        self._trip = _Trip(now, self.delivered, self._lost)

    def _needed_queue(self) -> float:
        delay = self.delay
        matched = min(QUEUE_OF_CROSS_QUEUE * delay.cross_queue, MOST_CROSS_QUEUE_OF_BASE * delay.base)
        return self._least_queue + max(QUEUE_OF_JITTER * delay.jitter, matched)

    def _resize(self) -> None:
        if not self.capacity:
            return
        self.target = self._budget or self._needed_queue()
        if self.draining:
            size = DRAIN_WINDOW * self.capacity * self.delay.base
        else:
            size = (
                (1 + self.boost + QUEUE_OF_LOSS * self.loss.recent)
                * self.capacity
                * (self.delay.base + self.target)
            )
        least = self.initial if self.starting else SMALLEST
        self.size = min(max(size, least), LARGEST)
