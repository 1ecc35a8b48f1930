"""What a link is like. link.py builds it."""

from dataclasses import dataclass, replace

from tests.lab.medium import FRAME_BYTES, Way


@dataclass(frozen=True)
class Nat:
    idle_seconds: int
    """It forgets a TCP connection that has been silent for this long, and drops what the far host sends."""
    resets: bool = False
    """The sender's next packet gets a new port, so the far host resets it. Otherwise it is dropped too."""


@dataclass(frozen=True)
class Path:
    """The kernel shapes the upload to `mbit`, or the emulator to `up`."""

    mbit: float | None = None
    rtt_ms: float = 0.0
    """All of it is added on the way back, where packets are fewer."""
    loss: float = 0.0
    queue_ms: float = 200.0
    offload: bool = False
    """The sender hands its device whole batches, as with a network card. Needs a fixed rate and no loss."""
    up: Way | None = None
    down: Way | None = None
    nat: Nat | None = None

    def __post_init__(self):
        if self.up is None and self.mbit is None:
            raise ValueError("a path needs `mbit` or `up`")
        if self.up and (self.mbit or self.loss or self.offload or self.queue_ms != Path.queue_ms):
            raise ValueError("`up` takes the place of `mbit`, `loss`, `queue_ms` and `offload`")

    @property
    def ways(self):
        """(up, down), however the path was given."""
        up, down = self.up or Way(self.mbit, queue_ms=self.queue_ms, loss=self.loss), self.down or Way()
        return up, replace(down, delay_ms=down.delay_ms + self.rtt_ms)


def mean_mbit(way):
    """None if nothing limits the rate."""
    if way.trace:
        return len(way.trace) * FRAME_BYTES * 8e-3 / way.trace[-1]
    return min(filter(None, (way.mbit, way.policer_mbit)), default=None)
