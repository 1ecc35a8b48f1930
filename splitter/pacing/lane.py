"""Makes a real link behave like the paper's channel: offered q, it delivers min(q, c) and queues nothing.

The quota is paced inside a window on confirmed bytes, so an overshoot stays unsent. There is no I/O and no
clock here. A sender loops:

    while size := lane.allowance(now):
        write up to `size` bytes and call lane.sent(written, now), or call lane.starve(now) and stop

It comes back after `lane.delay` seconds unless that is None, and in any case after `confirm`, after `offer`,
and when payload arrives.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from splitter.engine.channel import Measurement
from splitter.pacing.meter import Activity, Mark, Meter
from splitter.pacing.pacer import Pacer
from splitter.pacing.window import PACKET, SMALLEST, Window

DEFAULT_DELAY_BUDGET = 0.010
LARGEST_FRAME = 256 << 10
TINY_FRAME = 64
# A frame takes this part of the delay budget to send: few enough frames for the CPU, none that is a queue.
FRAME_PART = 0.3
# At a quota of a few packets a round, frames shrink below a packet so that rounds can still be measured.
LONGEST_FRAME_SECONDS = 0.05
# How late a timer may be without costing any of the quota.
CATCH_UP_SECONDS = 0.05
# A window is spread over its round trip, or it would leave in one bunch, whose head sees no queue.
SPREAD_GAIN = 1.02
SPREAD_GAIN_AT_START = 1.5
SPREAD_BURST_SECONDS = 0.005
RTT_SMOOTHING = 1 / 8
# After a rest this long, the delay of a past queue or stall is forgotten at the first better sample.
REST_SECONDS = 0.5
SHORTEST_STALL = 0.25
UNMEASURED_STALL = 1.0
STALL_TRIPS = 3


class _Flight(NamedTuple):
    end: int
    size: int
    in_flight: int
    mark: Mark
    drain_probe: bool


class Lane:
    def __init__(
        self,
        delay_budget: float = DEFAULT_DELAY_BUDGET,
        smallest_frame: int = TINY_FRAME,
        on_payload: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_payload` is called when payload is sent after there was none."""
        self._on_payload = on_payload
        self._smallest_frame = smallest_frame
        self.window = Window(delay_budget)
        self.delay: float | None = None
        """After an allowance of 0: seconds until there will be one, or None if no timer can bring it."""
        self.rtt: float | None = None
        self.confirmed_bytes = 0
        self._sent_bytes = 0
        self._quota = Pacer(CATCH_UP_SECONDS)
        self._spread = Pacer(SPREAD_BURST_SECONDS)
        self._spread.rate = 1e12
        self._meter = Meter()
        self._flights: deque[_Flight] = deque()
        self._progress_at = 0.0
        self._rested = False
        self._payload_end = 0
        self._starving = self._starved = False

    @property
    def quota(self) -> float:
        return self._quota.rate

    @property
    def in_flight(self) -> int:
        return self._sent_bytes - self.confirmed_bytes

    @property
    def base_rtt(self) -> float | None:
        return None if math.isinf(self.window.base.rtt) else self.window.base.rtt

    @property
    def rate(self) -> float:
        """Roughly the bytes a second that the quota and the window let through."""
        return min(self._quota.rate, self.window.size / max(self.rtt or UNMEASURED_STALL, 1e-4))

    def expect_rtt(self, rtt: float, now: float) -> None:
        """Spread the first window too. In one burst it would queue behind itself, and end the doubling."""
        if self.base_rtt is None:
            self._spread.set_rate(SPREAD_GAIN_AT_START * self.window.size / max(rtt, 1e-4), now)

    def offer(self, rate: float, now: float) -> None:
        self._quota.set_rate(rate, now)
        self._meter.set_rate(rate, now)

    def allowance(self, now: float) -> int:
        """The size of the frame that may be sent now, or 0."""
        self.delay = None
        window = self.window
        if not self._quota.rate:
            self._starving = False
            return 0
        if wait := self._quota.wait(now):
            self.delay = wait
            self._meter.set_activity(Activity.PACED, now)
            return 0
        if window.drain_until is not None:
            self._meter.set_activity(Activity.EXCUSED, now)
            if self._drained(now):
                return TINY_FRAME
            self.delay = None if math.isinf(window.drain_until) else window.drain_until - now
            return 0
        frame = self._frame_size()
        full = self.in_flight + frame // 2 > window.size
        if full or (wait := self._spread.wait(now)):
            self.delay = None if full else wait
            window.limited = True
            self._meter.set_activity(Activity.EXCUSED if window.starting else Activity.HELD, now)
            return 0
        return frame

    def _drained(self, now: float) -> bool:
        until = self.window.drain_until
        return until is not None and (now >= until or self._payload_end <= self.confirmed_bytes)

    def _frame_size(self) -> int:
        base, size = self.window.base, self.window.size
        frame = min(self.rate * FRAME_PART * base.budget, size / 4)
        if base.short_of_cpu:
            frame = self.rate * min(base.slack, self.rtt or 0) / 2
        frame = max(frame, PACKET)
        return int(
            max(min(frame, LARGEST_FRAME, self._quota.rate * LONGEST_FRAME_SECONDS), self._smallest_frame)
        )

    def sent(self, size: int, now: float, overhead: int = 0) -> None:
        """`overhead` is confirmed along with the `size` bytes of payload, but costs none of the quota."""
        if not self._flights:
            self._rested = now - self._progress_at > REST_SECONDS
            self._progress_at = now
        if probe := size > 0 and self._drained(now):
            self.window.probe_sent()
        self._sent_bytes += size + overhead
        self._quota.spend(size, now)
        self._spread.spend(size, now)
        mark = self._meter.sent(size, now)
        self._flights.append(_Flight(self._sent_bytes, size + overhead, self.in_flight, mark, probe))
        if size:
            if self._starving:
                self._on_payload()
            self._payload_end = self._sent_bytes
            self._starving = False
            self._meter.set_activity(Activity.PACED, now)

    def starve(self, now: float) -> None:
        """There was an allowance and no payload for it."""
        self._starving = self._starved = True
        self._meter.set_activity(Activity.EXCUSED, now)

    def confirm(self, amount: int, now: float) -> None:
        """The far end has the next `amount` bytes, overhead included."""
        self.confirmed_bytes = min(self.confirmed_bytes + amount, self._sent_bytes)
        if amount:
            self._progress_at = now
        window, flights = self.window, self._flights
        while flights and flights[0].end <= self.confirmed_bytes:
            _, size, in_flight, mark, drain_probe = flights.popleft()
            rtt = now - mark.at
            self.rtt = rtt if self.rtt is None else self.rtt + RTT_SMOOTHING * (rtt - self.rtt)
            if self._rested:
                self.rtt, self._rested = min(self.rtt, rtt), False
            if drain_probe:
                window.probe_confirmed(rtt, now)
            else:
                window.confirmed(size, mark.at, in_flight, now)
            self._meter.confirmed(mark, rtt - window.base.rtt > window.base.allowed_queue / 2, now)
        if not math.isinf(window.base.rtt):
            gain = SPREAD_GAIN_AT_START if window.starting else SPREAD_GAIN
            # In a shared queue there is no room for the burst that would follow each drain.
            trip = max(window.base.rtt, self.rtt or 0) if window.base.shared else window.base.rtt
            self._spread.set_rate(gain * window.size / max(trip, 1e-4), now)

    def forget_stretch(self) -> None:
        """After a stall: what was confirmed across it says nothing of the capacity now."""
        self._meter.forget()

    def collect(self) -> tuple[Measurement | None, bool]:
        """For the round's report: the newest measurement, and whether payload ran out."""
        starved, self._starved = self._starved, self._starving
        return self._meter.take(), starved

    def latency(self, now: float) -> float:
        """How long a small frame sent now would take to be confirmed."""
        waited = now - self._flights[0].mark.at if self._flights else 0.0
        return max(UNMEASURED_STALL if self.rtt is None else self.rtt, waited)

    @property
    def stall_seconds(self) -> float:
        """A silence this long is no longer explained by the link's round trip."""
        if self.rtt is None:
            return UNMEASURED_STALL
        # The smallest window is what crosses in one round trip; a frame from a faster past takes longer.
        stretch = self._flights[0].size / max(self.window.size, SMALLEST) if self._flights else 0
        return max(SHORTEST_STALL, STALL_TRIPS * self.rtt * max(stretch, 1))

    def silence(self, now: float) -> float:
        """Seconds for which bytes have been in flight with none confirmed."""
        return now - self._progress_at if self._flights else 0.0
