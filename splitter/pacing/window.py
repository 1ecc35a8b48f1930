"""How many unconfirmed bytes a link may have: enough to fill it, too few to queue.

The window doubles each round trip until a queue appears. From then on it is scaled once a trip by
(base RTT + budget) / (lowest RTT of the trip). The lowest, because a standing queue delays every frame,
while a busy CPU or a radio retry delays only some.

A delay that does not fall when the window does is not ours. Shrinking on would starve the link, so the window
asks for a drain, which measures the base again.
"""

import math

from splitter.pacing.baseline import UNTIL_CONFIRMED, Baseline

PACKET = 1448
INITIAL = 10 * PACKET
SMALLEST = 2 * PACKET
LARGEST = 32 << 20
SHORTEST_TRIP = 0.004
# Frames in a row that must see a queue to end fast growth.
QUEUED_TO_SETTLE = 4
# With less than this part of the budget in use, the link has room, and growth speeds up with every trip.
CALM = 0.4
FIRST_BOOST = 0.03
FAST_BOOST = 0.1
# The delay is suspect after this many trips and seconds of real cuts.
SUSPECT_TRIPS = 3
SUSPECT_SECONDS = 0.06
REAL_CUT = 0.985


class Window:
    def __init__(self, budget: float) -> None:
        self.base = Baseline(budget)
        self.size = float(INITIAL)
        self.starting = True
        self.limited = False
        """Set by the sender when the window held it back; only then has the window earned growth."""
        self.drain_until: float | None = None
        """The sender pauses until then, or until all is confirmed, and sends a tiny frame: the probe."""
        self._settling = self._probing = False
        self._trip_began = -math.inf
        self._trip_rtt = math.inf
        self._trip_rate = 0.0
        self._queued_frames = 0
        self._boost = 0.0
        self._cuts = 0
        self._cut_since = 0.0
        self._size_before_cuts = self.size

    def confirmed(self, size: int, sent_at: float, in_flight: int, now: float) -> None:
        """`in_flight` is what was unconfirmed just after this frame was sent."""
        rtt = max(now - sent_at, 1e-6)
        self.base.rtt = min(self.base.rtt, rtt)
        if self._probing or self.drain_until is not None:
            return
        self._trip_rtt = min(self._trip_rtt, rtt)
        self._trip_rate = max(self._trip_rate, in_flight / rtt)
        if (self.starting or self._boost >= FAST_BOOST) and self._overshot(rtt):
            self._settle(in_flight / rtt if self.starting else self._trip_rate, now)
        elif self.starting:
            if not self._queued_frames and 2 * in_flight > self.size:
                self._resize(self.size + size)
        elif sent_at >= self._trip_began and now - self._trip_began >= SHORTEST_TRIP:
            self._adjust(rtt, now)
            suspect = self._cuts >= SUSPECT_TRIPS and now - self._cut_since >= SUSPECT_SECONDS
            self.drain_until = self.base.next_drain(suspect, rtt, now)
            self._begin_trip(now)

    def _begin_trip(self, now: float) -> None:
        self._trip_began, self._trip_rtt, self._trip_rate = now, math.inf, 0.0
        self.limited = False

    def _overshot(self, rtt: float) -> bool:
        """Fast growth cannot wait for a whole trip of delayed frames."""
        over = rtt > self.base.rtt + self.base.allowed_queue
        self._queued_frames = self._queued_frames + 1 if over else 0
        return self._queued_frames >= QUEUED_TO_SETTLE

    def _settle(self, rate: float, now: float) -> None:
        self.starting, self._settling = False, True
        self._boost, self._queued_frames = 0.0, 0
        self._resize(min(self.size, rate * (self.base.rtt + self.base.allowed_queue)))
        self._begin_trip(now)

    def _adjust(self, rtt: float, now: float) -> None:
        target = self.base.rtt + self.base.allowed_queue
        if self._settling:
            # The last growth overfilled the link, so this trip has shown its whole rate.
            self._settling = False
            self._resize(max(self._trip_rate * target, self.size / 2))
            return
        if self._trip_rtt > target:
            self._cut(target, now)
            return
        self._cuts = 0
        self.base.calmed()
        if self.limited:
            calm = self._trip_rtt - self.base.rtt < CALM * self.base.budget and rtt < target
            self._boost = max(2 * self._boost, FIRST_BOOST) if calm else 0.0
            gain = min(max(math.sqrt(target / self._trip_rtt), 1 + self._boost), 2)
            # The last increase has not been felt yet, so growth is also held to what was delivered.
            earned = self._trip_rate * target * (1 + min(self._boost, 1))
            self._resize(max(self.size, min(self.size * gain, earned)))

    def _cut(self, target: float, now: float) -> None:
        # Scale what was in flight then, not the window now, or one queue would be answered twice.
        wanted = max(self._trip_rate * target, self.size / 2)
        if not self._cuts:
            self._cut_since, self._size_before_cuts = now, self.size
        far_over = self._trip_rtt > target + self.base.allowed_queue
        self._cuts = self._cuts + 1 if far_over or wanted < REAL_CUT * self.size else 0
        self._boost = 0.0
        self._resize(min(self.size, wanted))

    def probe_sent(self) -> None:
        self.drain_until, self._probing = None, True

    def probe_confirmed(self, rtt: float, now: float) -> None:
        self._probing = False
        risen = self.base.probed(rtt, now)
        if risen is None:
            self.drain_until = UNTIL_CONFIRMED
            return
        if risen and self._cuts:
            self._resize(self._size_before_cuts)
        self._cuts = 0
        self._begin_trip(now)

    def _resize(self, size: float) -> None:
        self.size = min(max(size, SMALLEST), LARGEST)
