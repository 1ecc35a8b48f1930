"""Bytes that are confirmed and wait in memory for the disk.

Confirming them at once keeps a slow disk from looking like dead links. Senders are asked to hold off while
too many wait. One that goes on, as release 0.1.0 does, is no longer read from.
"""

from collections.abc import Callable

HOLD_FROM = 16 << 20
# For one user's own download, whose memory should not depend on how long the disk has once paused.
HOLD_ONE_FROM = 3 << 20
MOST_WAITING = 96 << 20
# The memory that Python spends on a piece, besides its bytes.
PIECE_OVERHEAD = 128


class WriteBuffer:
    def __init__(self, hold_from: int) -> None:
        self._hold_from = hold_from
        self.waiting = 0
        self._on_relief: dict[Callable[[], None], None] = {}

    @property
    def crowded(self) -> bool:
        return self.waiting > self._hold_from

    @property
    def full(self) -> bool:
        return self.waiting > MOST_WAITING

    def call_on_relief(self, callback: Callable[[], None]) -> None:
        """Call back once when the buffer has drained, however often the same callback is added meanwhile."""
        self._on_relief[callback] = None

    def release(self, count: int) -> None:
        self.waiting -= count
        if self._on_relief and self.waiting <= self._hold_from // 2:
            callbacks, self._on_relief = self._on_relief, {}
            for callback in callbacks:
                callback()
