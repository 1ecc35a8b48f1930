"""What the engine needs from whatever it splits a demand among: a link, a peer or a torrent."""

from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from typing import NamedTuple, Protocol


class State(StrEnum):
    """Only a channel that is UP gets a quota."""

    CONNECTING = "connecting"
    UP = "up"
    PROVING = "proving"
    STALLED = "stalled"
    DOWN = "down"
    CAPPED = "capped"


class Outcome(Enum):
    CARRIED = auto()
    """The channel delivered its quota."""
    FULL = auto()
    """It delivered less, and the channel was the limit: that is its capacity."""
    UNTESTED = auto()
    """It delivered less for the sender's own reasons, which gives a lower bound only."""


@dataclass(frozen=True, slots=True)
class Measurement:
    """How a stretch of sending ended, known once its bytes are confirmed. Rates are bytes a second."""

    started: float
    seconds: float
    offered: float
    delivered: float
    outcome: Outcome


class Limit(StrEnum):
    """What keeps a link from carrying more."""

    PAYLOAD = "payload"
    """There is nothing more to send."""
    QUOTA = "quota"
    """The protocol asks no more of it, for the rate, a limit or a priority."""
    CAPACITY = "capacity"
    """The link is full."""
    RAMP = "ramp"
    """The window is still growing."""
    LOSS = "loss"
    """Lost packets make the kernel's TCP hold data back."""
    RECEIVER = "receiver"
    """The far end reads no faster."""
    BUDGET = "budget"
    """The user's delay budget is too short for the link's jitter, or beside other traffic."""
    CPU = "cpu"
    """This process cannot keep up."""


@dataclass(frozen=True, slots=True)
class Condition:
    """What a link's pacing has learned of it. Times are seconds."""

    jitter: float
    """The longest that deliveries have lately been held up, apart from our own queue."""
    loss: float
    """The share of the bytes sent in the last few seconds that had to be sent again."""
    queue: float
    """The delay that our own bytes add."""
    limit: Limit
    capacity: float = 0.0
    target: float = 0.0
    """The queue that the window aims for. docs/pacing.md explains this and the rest."""
    boost: float = 0.0
    draining: bool = False
    wary: bool = False


class Report(NamedTuple):
    """A channel's account of itself at the end of a round."""

    state: State = State.UP
    reason: str = ""
    measurement: Measurement | None = None
    """The newest finished measurement; each is reported once."""
    delivered_bytes: int = 0
    """Payload confirmed since the channel was made, each byte counted once."""
    starved: bool = False
    """It could have sent more this round, but had no payload."""
    resent_bytes: int = 0
    rtt: float | None = None
    base_rtt: float | None = None
    used_bytes: int | None = None
    """What the link's provider will bill for this period."""
    cap_bytes: int | None = None
    condition: Condition | None = None
    """None until the link has been measured."""
    received_bytes: int = 0
    """Payload that came the other way, copies included."""


class Terms(NamedTuple):
    """What the user decided about a channel."""

    priority: int = 1
    limit: float | None = None
    weight: float = 1.0


class Channel(Protocol):
    """Neither method may block. `now` is in seconds on the engine's clock, `time.monotonic`."""

    @property
    def name(self) -> str: ...

    @property
    def terms(self) -> Terms: ...

    def offer(self, rate: float, now: float) -> None:
        """Set the quota, in bytes a second. It stands until the next offer."""

    def report(self, now: float) -> Report:
        """Called once at the end of each round."""
