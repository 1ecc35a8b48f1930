"""Turns deliveries into the engine's measurements.

Each frame carries the meter's running totals from the moment it was sent. The difference between two
delivered frames then describes a stretch of sending, however late they arrived: bytes are credited to the
quota that sent them.

A stretch stays open until it is long enough to judge. Jitter blurs the moments at which it starts and ends,
so a jittery link needs a longer one. A link that seems to have lost capacity needs longer still, because one
handover or radio retry looks just the same for a moment.
"""

import operator
from enum import Enum, auto
from typing import NamedTuple

from splitter.engine.channel import Measurement, Outcome

FEWEST_FRAMES = 3
SHORTEST_STRETCH = 0.05
STRETCH_OF_JITTER = 5
LONGEST_STRETCH = 1.5
# A rate below this part of the last one takes a stretch this many times as long, and so may a slow link's.
SURPRISE = 0.9
DOUBTFUL_STRETCHES = 3
TOLERANCE = 0.025
# Links deliver whole packets, and shapers let a few through early. On a slow link that could hide a quota
# that is too high, so a stretch proves a rate only once so many bytes are within the tolerance.
BLUR_BYTES = 3000
# A link is full once it is its jitter behind its quota, or behind for this many stretches.
BLURRED_STRETCHES = 8
# Parts of a stretch's time, or of its frames.
MOSTLY = 0.5
EXCUSED_AT_MOST = 0.05
DRAINING_BELOW = 0.85


class Activity(Enum):
    PACED = auto()
    """Waiting for the quota."""
    HELD = auto()
    """By the window."""
    HELD_BY_TCP = auto()
    """By the kernel's congestion control, or by a far end that does not read."""
    EXCUSED = auto()
    """No payload, or the window is draining. The link is not to blame for this time."""


class Mark(NamedTuple):
    at: float
    sent_bytes: int
    offered_bytes: float
    quota: float
    held_seconds: float
    excused_seconds: float


class Meter:
    def __init__(self) -> None:
        self._rate = 0.0
        self._activity = Activity.PACED
        self._updated = 0.0
        self._sent = 0
        self._offered = self._held = self._tcp = self._excused = 0.0
        self._first: tuple[Mark, float] | None = None
        self._last: tuple[Mark, float] | None = None
        self._frames = self._settled_frames = self._full_frames = 0
        self._highest_quota = 0.0
        self._last_delivered = 0.0
        self._may_restart = True
        self._asked = (0.0, 0.0, 0.0, 0.0)

    def set_rate(self, rate: float, now: float) -> None:
        self._advance(now)
        self._rate = rate

    def set_activity(self, activity: Activity, now: float) -> None:
        if activity is not self._activity:
            self._advance(now)
            self._activity = activity

    def _advance(self, now: float) -> None:
        if (elapsed := now - self._updated) > 0:
            self._updated = now
            self._offered += self._rate * elapsed
            if self._activity is Activity.EXCUSED or not self._rate:
                self._excused += elapsed
            elif self._activity is Activity.HELD:
                self._held += elapsed
            elif self._activity is Activity.HELD_BY_TCP:
                self._tcp += elapsed

    def sent(self, size: int, now: float) -> Mark:
        self._advance(now)
        self._sent += size
        return Mark(now, self._sent, self._offered, self._rate, self._held, self._excused)

    def arrived(self, mark: Mark, frames: int, at: float, *, settled: bool, full: bool) -> None:
        """Frames up to `mark` have arrived; without jitter, the last would have done so `at` that time.

        `settled` says that the window has stopped growing, and `full` that a queue stands.
        """
        self._last = (mark, at)
        new_quota = self._first and abs(mark.quota - self._first[0].quota) > TOLERANCE * mark.quota
        if new_quota and self._may_restart:
            # The last measurement has brought a new quota, and what came before it answers an old question.
            self.forget()
            self._may_restart = False
        if self._first is None:
            self._first = self._last
        else:
            self._frames += frames
            self._settled_frames += frames * settled
            self._full_frames += frames * full
            self._highest_quota = max(self._highest_quota, mark.quota)

    def main_activity(self) -> Activity:
        """What took the most time since the last call."""
        totals = (self._updated, self._held, self._tcp, self._excused)
        (seconds, held, tcp, excused), self._asked = map(operator.sub, totals, self._asked), totals
        if not seconds:
            return self._activity
        shares = {Activity.HELD: held, Activity.HELD_BY_TCP: tcp, Activity.EXCUSED: excused}
        shares[Activity.PACED] = seconds - held - tcp - excused
        return max(shares, key=shares.__getitem__)

    def forget(self) -> None:
        self._first, self._highest_quota = None, 0.0
        self._frames = self._settled_frames = self._full_frames = 0

    def take(self, jitter: float) -> Measurement | None:
        """The stretch delivered since the last one taken, if it is long enough to mean something."""
        if self._first is None or self._last is None or self._frames < FEWEST_FRAMES:
            return None
        needed = min(max(SHORTEST_STRETCH, STRETCH_OF_JITTER * jitter), LONGEST_STRETCH)
        if self._last[0].at - self._first[0].at < needed:
            return None
        measurement = self._judge(*self._first, *self._last)
        if measurement.outcome is Outcome.FULL:
            seconds, delivered = measurement.seconds, measurement.delivered
            surprise = delivered < SURPRISE * self._last_delivered and seconds < DOUBTFUL_STRETCHES * needed
            behind = (1 - TOLERANCE - delivered / measurement.offered) * seconds
            if surprise or (behind < jitter and seconds < min(BLURRED_STRETCHES * needed, LONGEST_STRETCH)):
                return None
            self._last_delivered = delivered
        elif self._is_too_coarse(measurement):
            return None
        else:
            self._last_delivered = max(self._last_delivered, measurement.delivered)
        self._may_restart = True
        self.forget()
        self._first = self._last
        return measurement

    def _is_too_coarse(self, stretch: Measurement) -> bool:
        size = stretch.delivered * stretch.seconds
        return size * TOLERANCE < BLUR_BYTES and stretch.seconds < DOUBTFUL_STRETCHES * SHORTEST_STRETCH

    def _judge(self, start: Mark, first_arrival: float, end: Mark, last_arrival: float) -> Measurement:
        seconds, arriving = end.at - start.at, last_arrival - first_arrival
        size = end.sent_bytes - start.sent_bytes
        offered = (end.offered_bytes - start.offered_bytes) / seconds
        # Bytes can be written faster than they arrive, and arrive in a bunch faster than they were sent.
        delivered = size / max(seconds, arriving)
        held = end.held_seconds - start.held_seconds > MOSTLY * seconds
        full = (self._settled_frames if held else self._full_frames) > MOSTLY * self._frames
        excused = end.excused_seconds - start.excused_seconds > EXCUSED_AT_MOST * seconds
        short = delivered < (1 - TOLERANCE) * offered
        # While a queue drains, the link delivers more than is sent, and what is sent says too little of it.
        draining = arriving < DRAINING_BELOW * seconds
        if full and not excused and not draining and (short or (held and delivered < offered)):
            # A full link sets the pace of its deliveries, which is the better reading of its capacity. If the
            # quota changed within the stretch, only the highest is sure to have been too much.
            capacity = min(size / arriving, offered)
            return Measurement(start.at, seconds, max(offered, self._highest_quota), capacity, Outcome.FULL)
        if short:
            return Measurement(start.at, seconds, offered, delivered, Outcome.UNTESTED)
        return Measurement(start.at, seconds, offered, offered, Outcome.CARRIED)
