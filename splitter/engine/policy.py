"""What the user asks of the engine."""

from collections.abc import Sequence
from dataclasses import dataclass

from splitter.common.errors import UsageError
from splitter.engine.channel import Terms
from splitter.protocols.base import Feedback, Problem, Protocol
from splitter.protocols.registry import find_protocol

HEADROOM = 0.03


@dataclass(frozen=True)
class Policy:
    """Rates are bytes a second; a `rate` of None asks for all that the channels can carry."""

    rate: float | None = None
    protocol: str = "adaptive"
    feedback: Feedback | None = None
    """None takes the first kind that the protocol supports."""
    total: float | None = None
    """The promise that the capacities sum to at least this."""
    round_seconds: float = 0.1
    patience: int = 20
    """Rounds for which `adaptive` trusts an upper bound before it probes above it."""
    headroom: float = HEADROOM
    """The part of a known capacity that `adaptive` leaves unused while other channels have room."""
    measuring: bool = False
    """Under `max`, the capacity itself is wanted, and not a demand below it for a paper protocol to split."""

    @property
    def protocol_class(self) -> type[Protocol]:
        return find_protocol(self.protocol)

    @property
    def feedback_kind(self) -> Feedback:
        return self.feedback or self.protocol_class.feedbacks[0]

    def check(self, terms: Sequence[Terms]) -> None:
        """Raise UsageError, with the reason, if this policy makes no sense on channels with these terms."""
        if self.total is not None and self.rate is not None and self.total < self.rate:
            raise UsageError("the promised total is below the rate: raise the total or leave it out")
        tiers = [each.priority for each in terms]
        if self.total is not None and len(set(tiers)) > 1:
            raise UsageError("a promised total needs all links to have the same priority")
        for priority in set(tiers):
            total = None if self.total is None else 1
            self.protocol_class(Problem(tiers.count(priority), 1, self.feedback_kind, total))
