"""Turns confirmations into the engine's measurements.

Each frame carries the meter's running totals from the moment it was sent. The difference between two
confirmed frames then describes a stretch of sending, however late its confirmations came: bytes are credited
to the quota that sent them.
"""

from enum import Enum, auto
from typing import NamedTuple

from splitter.engine.channel import Measurement, Outcome

FEWEST_FRAMES = 3
SHORTEST_STRETCH = 0.05
TOLERANCE = 0.025
# Parts of a stretch.
MOSTLY = 0.5
EXCUSED_AT_MOST = 0.05
DRAINING_BELOW = 0.85


class Activity(Enum):
    PACED = auto()
    HELD = auto()
    """By the window."""
    EXCUSED = auto()
    """No payload, or the window is doubling or draining. The link is not to blame for this time."""


class Mark(NamedTuple):
    at: float
    sent_bytes: int
    offered_bytes: float
    held_seconds: float
    excused_seconds: float


class Meter:
    def __init__(self) -> None:
        self._rate = 0.0
        self._activity = Activity.PACED
        self._updated = 0.0
        self._sent = 0
        self._offered = self._held = self._excused = 0.0
        self._first: tuple[Mark, float] | None = None
        self._last: tuple[Mark, float] | None = None
        self._frames = self._queued_frames = 0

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

    def sent(self, size: int, now: float) -> Mark:
        self._advance(now)
        self._sent += size
        return Mark(now, self._sent, self._offered, self._held, self._excused)

    def confirmed(self, mark: Mark, queued: bool, now: float) -> None:
        self._last = (mark, now)
        if self._first is None:
            self._first = self._last
        else:
            self._frames += 1
            self._queued_frames += queued

    def forget(self) -> None:
        self._first, self._frames, self._queued_frames = None, 0, 0

    def take(self) -> Measurement | None:
        """The stretch confirmed since the last one taken, if it is long enough to mean something."""
        if self._first is None or self._last is None or self._frames < FEWEST_FRAMES:
            return None
        (start, first_confirmed), (end, last_confirmed) = self._first, self._last
        seconds = end.at - start.at
        if seconds < SHORTEST_STRETCH:
            return None
        size = end.sent_bytes - start.sent_bytes
        offered = (end.offered_bytes - start.offered_bytes) / seconds
        # Bytes can be written faster than they arrive, and confirmed in a bunch faster than they were sent.
        confirming = last_confirmed - first_confirmed
        delivered = size / max(seconds, confirming)
        queued = self._queued_frames > MOSTLY * self._frames
        held = end.held_seconds - start.held_seconds > MOSTLY * seconds
        excused = end.excused_seconds - start.excused_seconds > EXCUSED_AT_MOST * seconds
        self._first, self._frames, self._queued_frames = self._last, 0, 0
        enough = (1 - TOLERANCE) * offered
        # While a queue drains, the link delivers more than is sent, and what is sent says too little of it.
        draining = confirming < DRAINING_BELOW * seconds
        if queued and not excused and not draining and (delivered < enough or (held and delivered < offered)):
            # A full link sets the pace of its confirmations, which is the better reading of its capacity.
            return Measurement(start.at, seconds, offered, min(size / confirming, offered), Outcome.FULL)
        if delivered >= enough:
            return Measurement(start.at, seconds, offered, offered, Outcome.CARRIED)
        return Measurement(start.at, seconds, offered, delivered, Outcome.UNTESTED)
