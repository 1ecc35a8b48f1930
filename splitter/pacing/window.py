"""How many bytes a link may have in flight: enough to fill it, and no more queue than that takes.

    window = capacity × (base round trip + target queue) × (1 + boost)

The capacity is the rate at which bytes have lately been delivered. On a full link that is the truth, and the
queue settles at the target. On a link with room, the window delivers more than the estimate, which therefore
grows. The estimate falls only while the link is *full*: its queue has stood for longer than jitter would, or
it overflows.

`delay` and `loss` tell what is ours from what is the link's, `drain` makes the experiments that they need,
`reckoning` bridges jitter, `target` chooses the queue, and `growth` hastens the way up.
"""

import math
from dataclasses import dataclass

from splitter.pacing.delay import MEMORY, WANDER_MEMORY, Delay
from splitter.pacing.drain import Drain, DrainSchedule
from splitter.pacing.growth import PROBING_GAIN, Growth
from splitter.pacing.loss import MOST_CONCESSION, Loss
from splitter.pacing.reckoning import Reckoning
from splitter.pacing.target import SMOOTH_JITTER, Target

PACKET = 1448
INITIAL = 10 * PACKET
SMALLEST = 2 * PACKET
LARGEST = 32 << 20
# Several connections have a first window for each so many seconds of the round trip, and at least two. On a
# thin link that would be seconds of queue, so they are earned as the first one arrives without a queue.
RTT_OF_INITIAL = 0.05
# A lost packet stays in the window until it is resent, so the window grows with loss. It is not sensitive.
WINDOW_OF_LOSS = 2.0
# A window counts as filled with this part of it in flight.
FILLED = 0.7

# Nothing is judged over less than this many seconds.
MOMENT = 0.02
# A rate is averaged over a moment, this part of the round trip, or this multiple of the jitter.
AVERAGING_OF_RTT = 0.5
AVERAGING_OF_JITTER = 8.0
# A queue stands once no frame has been calm for this many seconds, and for the span of the jitter.
STANDING_SECONDS = 0.06

# A boost queues behind itself, so more counts as calm: its share of the base, or of this many bytes,
# which are not sensitive.
BOOST_QUEUE_BYTES = 40 * PACKET
# A window is spread over its round trip, or it would leave in one bunch. A boost adds this part of itself.
SPREAD_OF_BOOST = 0.5


@dataclass(slots=True)
class Departure:
    """What was known when a frame left."""

    at: float
    news_at: float
    presumed_then: float
    in_flight: float
    alone: bool
    filled_window: bool
    """If not, the sender and not the link may be why little arrives."""


@dataclass(slots=True)
class _Trip:
    began: float
    lowest_rtt: float = math.inf
    limited: bool = False
    queue_at_loss: float | None = None


class Window:
    def __init__(self, budget: float | None, least_queue: float) -> None:
        self.delay, self.loss, self.growth = Delay(), Loss(), Growth()
        self.reckoning, self.target = Reckoning(self.delay), Target(budget, least_queue)
        self.capacity = self._highest = 0.0
        self.size = self._initial = float(INITIAL)
        self._first_windows = 1.0
        self.full = False
        self.drain: Drain | None = None
        self._schedule = DrainSchedule()
        self._sampled_at = self._queued_seconds = 0.0
        self._steady_from = -math.inf
        self._boost_suspended = False
        self._trip = _Trip(-math.inf)

    @property
    def draining(self) -> bool:
        """Whether the window is held down. `drain` stays set until its frames have arrived."""
        return self.drain is not None and self.drain.last_sent == math.inf

    @property
    def settled(self) -> bool:
        """Whether the window lets through about all that the link carries, going by the newest frame."""
        return not self.growth.fast if self._queued_seconds else self.growth.boost <= PROBING_GAIN

    @property
    def _wandering(self) -> bool:
        return self.delay.wander > self.target.noise

    def pace(self, rtt: float) -> float:
        """The highest rate at which to send."""
        if self.drain and self.draining:
            return self.drain.part * self.capacity
        pace = (1 + PROBING_GAIN + SPREAD_OF_BOOST * self.growth.boost) * self.size / max(rtt, 1e-4)
        if self.loss.wary and self.capacity:
            return min(pace, (1 + PROBING_GAIN) * self.capacity / (1 - self.loss.own))
        return pace

    def start_with(self, connections: int, rtt: float, *, together: bool) -> None:
        """TCP gives each connection a first window of its own. They start `together` if none has sent yet."""
        self._first_windows = min(max(rtt / RTT_OF_INITIAL, 2), connections)
        if together:
            self.size = self._initial = INITIAL * self._first_windows

    def limit(self) -> None:
        """The window has held the sender back."""
        self._trip.limited = True

    def depart(self, start: int, end: int, now: float, *, alone: bool) -> Departure:
        """A frame leaves, between these running totals. `alone` says that nothing else is in flight."""
        reckoning = self.reckoning
        if alone:
            reckoning.restart(now)
        # A call's packets pass the window, and would take what is left of our queue for the base.
        if self.drain and self.draining and start - reckoning.delivered <= self.size:
            self.drain.frame_sent(now)
            self._resize()
        reckoning.depart(end, now)
        in_flight = end - reckoning.presumed(now)
        return Departure(
            now, reckoning.at, reckoning.presumed_then, in_flight, alone, in_flight >= FILLED * self.size
        )

    def advance(self, delivered: int, lost: int, now: float) -> None:
        """`delivered` is a running total, and `lost` what has been lost since the last call."""
        if lost and self._trip.queue_at_loss is None:
            self._trip.queue_at_loss = self.delay.queue
        self.loss.count(lost, delivered - self.reckoning.delivered, now - self.reckoning.at, now)
        if self.reckoning.delivered < INITIAL and not self._boost_suspended:
            earned = (self._first_windows - 1) * (min(delivered, INITIAL) - self.reckoning.delivered)
            self._initial = min(self._initial + earned, self._first_windows * INITIAL)
        self.reckoning.advance(delivered, now)

    def skip(self, now: float) -> None:
        """What is in flight now will say nothing of the capacity."""
        self._steady_from = self._sampled_at = now
        self.reckoning.restart(now)
        self._trip, self.drain, self._queued_seconds = _Trip(now), None, 0.0
        self._resize()

    def arrived(self, frame: Departure, now: float) -> None:
        """After `advance`: this is the newest frame that has wholly arrived."""
        self._judge_queue(frame, now)
        if self.drain and frame.at >= self.drain.first_sent:
            self._sample_drain(self.drain, frame, now)
        elif frame.news_at >= self._steady_from:
            shows_capacity = (self.full and frame.filled_window) or self.loss.overflowing
            self._sample_rate(frame, now, may_fall=shows_capacity)
            if self.full:
                self.growth.stop()
            trip = self._trip
            trip.lowest_rtt = min(trip.lowest_rtt, now - frame.at)
            if frame.at >= trip.began and now - trip.began >= MOMENT and not self.drain:
                self._end_trip(trip, now)
        self._sampled_at = now
        self._resize()

    def arrived_light(self, frame: Departure, now: float) -> None:
        """In place of `arrived`, for a frame on an idle link. It can only show that the link carries more."""
        if frame.news_at >= self._steady_from:
            self._sample_rate(frame, now, may_fall=False)
        self._sampled_at = now
        self._resize()

    def _judge_queue(self, frame: Departure, now: float) -> None:
        delay = self.delay
        queue, explained = now - frame.at - delay.base, self.target.queue + delay.jitter
        of_boost = self.growth.boost * min(delay.base, BOOST_QUEUE_BYTES / (self.capacity or 1))
        if queue < self.target.calm + of_boost:
            self._queued_seconds = 0.0
        elif not frame.alone:
            # One frame counts for a moment at most, but for more if its queue is long.
            self._queued_seconds += min(now - self._sampled_at, MOMENT) * max(queue / explained, 1)
        self._boost_suspended = queue > explained and not frame.alone
        patience = delay.jitter if self.growth.fast else delay.span
        self.full = self._queued_seconds > max(STANDING_SECONDS, patience) or self.loss.overflowing

    def _sample_rate(self, frame: Departure, now: float, *, may_fall: bool) -> None:
        delay = self.delay
        if self.growth.fast:
            # An average would lag behind. A lucky round trip, or a token bucket's burst, must not count.
            rtt = max(now - frame.at, delay.base + self.target.queue)
            self.capacity = max(self.capacity, frame.in_flight / rtt)
        if (seconds := now - frame.news_at) <= 0:
            return
        rate = (self.reckoning.presumed_then - frame.presumed_then) / seconds
        if self.loss.overflowing:
            # Loss explains a fall of no more than the share lost. The rest comes of our own pauses.
            rate = max(rate, self.capacity * (1 - self.loss.excess))
        if rate > self.capacity or may_fall:
            averaging = max(MOMENT, AVERAGING_OF_RTT * delay.base, AVERAGING_OF_JITTER * delay.jitter)
            # A fall must show in several frames, since one long silence may be a host that stood still.
            counted = min(now - self._sampled_at, seconds, MOMENT if rate < self.capacity else math.inf)
            weight = 1 - math.exp(-counted / averaging)
            self.capacity = max(self.capacity + weight * (rate - self.capacity), PACKET)

    def _end_trip(self, trip: _Trip, now: float) -> None:
        delay, loss, growth, seconds = self.delay, self.loss, self.growth, now - trip.began
        short = trip.lowest_rtt - delay.base < (self.target.empty if growth.boost else self.target.calm)
        growth.end_trip(self.capacity, limited=trip.limited, calm=short and not (self.full or loss.yielding))
        self._highest = max(self.capacity, self._highest * math.exp(-seconds / MEMORY))
        self._trip = _Trip(now)
        if growth.starting:
            delay.highest_base = delay.base
            return
        delay.forget(math.exp(-seconds / WANDER_MEMORY))
        if trip.queue_at_loss is not None:
            standing = trip.queue_at_loss - self.target.frame
            # A link that holds far more than we could concede has no short queue.
            loss.blame(now, queued=max(delay.jitter - SMOOTH_JITTER, 0) < standing < 2 * MOST_CONCESSION)
        if loss.wary:
            growth.stop()
        due = self._schedule.is_due(self.capacity, delay.base, now, full=self.full, wandering=self._wandering)
        if due and trip.limited:
            self.drain = Drain.begin(delay, loss, self.capacity, self.target.least)

    def _sample_drain(self, drain: Drain, frame: Departure, now: float) -> None:
        drain.trips.append(now - frame.at)
        totals = self.loss.total, self.reckoning.delivered
        lost, delivered = drain.totals_at_first = drain.totals_at_first or totals
        if frame.at < drain.last_sent:
            return
        self.loss.measure_own(totals[0] - lost, totals[1] - delivered)
        base = drain.base(self.delay.jitter)
        if base_rose := base > self.delay.base + self.target.noise:
            self.growth.hasten()
        # Doubt about the base goes to the link's speed, or to the user's budget if there is one.
        self.delay.drained(base if base_rose or not self.target.budget else 0.0, self.target.noise)
        self._schedule.drained(self.capacity, now, base_rose=base_rose)
        # A rate is taken over a round trip of deliveries, and those of the last one show the drain.
        self.skip(now)

    def _resize(self) -> None:
        if not self.capacity:
            return
        delay, growth = self.delay, self.growth
        fall = 1 - self.capacity / max(self._highest, self.capacity)
        self.target.review(delay, self.loss, fall, starting=growth.starting)
        if self.drain and self.draining:
            # Beside somebody else's queue, only a window for the bare route takes ours out of it.
            route = delay.lowest_base if self._wandering else delay.base
            self.size, self.reckoning.rate = self.drain.part * self.capacity * route, 0.0
            return
        self.reckoning.rate = self.capacity
        seconds = (delay.base + self.target.queue) * (1 + WINDOW_OF_LOSS * self.loss.recent)
        if not self._boost_suspended:
            seconds *= 1 + growth.boost
        self.size = min(max(self.capacity * seconds, self._initial if growth.starting else SMALLEST), LARGEST)
