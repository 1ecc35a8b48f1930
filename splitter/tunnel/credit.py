"""How far a stream may run ahead of the program that reads it at the far end. No I/O and no clock.

The far end reports what its program has taken, and the sending end keeps the books. Credit that the far end
granted could not be taken back, so a few idle connections would sit on the whole pool; this way only bytes
that really wait count against it.
"""

import math
from dataclasses import dataclass

# Every stream may have this much outstanding, whatever the others do.
FLOOR = 32 << 10
POOL = 32 << 20
FIRST_WINDOW = 256 << 10
# The window is about GAIN * MEMORY_SECONDS of the reader's rate: enough to ride out a dead link, and little
# for a reader that is slow from the start.
GAIN = 2
MEMORY_SECONDS = 1.0
LONGEST_GAP = 0.25


@dataclass
class Pool:
    """What the streams of one session share above their floors."""

    free: int = POOL


class CreditAccount:
    def __init__(self, pool: Pool) -> None:
        self.sent = 0
        self._taken = 0
        self._pool = pool
        self._borrowed = 0
        self._recent = 0.0
        self._updated = 0.0

    @property
    def outstanding(self) -> int:
        return self.sent - self._taken

    @property
    def room(self) -> int:
        # A stream borrows no more than it leaves to the others, so the pool never runs dry.
        share = FLOOR + (self._pool.free + self._borrowed) // 2
        return max(min(FIRST_WINDOW + int(GAIN * self._recent), share) - self.outstanding, 0)

    def spend(self, size: int) -> None:
        self.sent += size
        self._settle()

    def taken(self, total: int, now: float) -> None:
        """The far end's program has taken `total` bytes. Reports may come out of order."""
        if total > self._taken:
            kept = math.exp(-min(now - self._updated, LONGEST_GAP) / MEMORY_SECONDS)
            self._recent = kept * self._recent + total - self._taken
            self._taken, self._updated = total, now
            self._settle()

    def close(self) -> None:
        self._taken = self.sent
        self._settle()

    def _settle(self) -> None:
        borrowed = max(self.outstanding - FLOOR, 0)
        self._pool.free -= borrowed - self._borrowed
        self._borrowed = borrowed
