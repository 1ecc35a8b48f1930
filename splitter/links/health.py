"""Whether a link may be trusted with data, and when to try it again. No I/O and no clock.

A link that goes silent and loses its connection earns a strike. It is readmitted only after a probation that
doubles with each strike, so a flapping link ends up waiting out its flaps.
"""

from collections.abc import Callable

from splitter.engine.channel import State

FIRST_PROBATION = 0.5
LONGEST_PROBATION = 8.0
FORGIVE_SECONDS = 15.0
SHORTEST_PATIENCE = 2.5
PATIENCE_STALLS = 4
# After a link has recovered from a long silence, we wait SPIKE_MARGIN times that long before calling it down.
# Each later, shorter silence shrinks the remembered one by SPIKE_MEMORY.
SPIKE_MARGIN = 1.5
SPIKE_MEMORY = 0.95
LONGEST_SPIKE = 10.0
FIRST_RETRY = 0.1
# A connection attempt costs a packet, so a path that is merely down is tried often.
LONGEST_RETRY = 1.5
LONGEST_RETRY_WHEN_REFUSED = 30.0


class Health:
    def __init__(self, on_change: Callable[[State], None]) -> None:
        """`on_change` is given the previous state."""
        self._on_change = on_change
        self.state = State.CONNECTING
        self.reason = ""
        self.refused = False
        """The far end turned us away, as with a wrong token or certificate; waiting is unlikely to help."""
        self.ever_up = False
        self._strikes = 0
        self._failures = 0
        self._since = 0.0
        self._proven_at: float | None = None
        self._longest_spike = 0.0

    def patience(self, stall_seconds: float) -> float:
        """The silence after which the link counts as down."""
        return max(SHORTEST_PATIENCE, PATIENCE_STALLS * stall_seconds, SPIKE_MARGIN * self._longest_spike)

    def connected(self, now: float) -> None:
        self.refused, self.ever_up = False, True
        self._since = now
        if self._strikes:
            self._proven_at = now + min(FIRST_PROBATION * 2 ** (self._strikes - 1), LONGEST_PROBATION)
            self._become(State.PROVING, "on probation after a failure")
        else:
            self._proven_at = None
            self._become(State.UP)

    def prove(self, now: float, *, needed: bool = False) -> None:
        """End a probation that has been served, or at once if no other link is left."""
        if self.state is State.PROVING and (needed or now >= (self._proven_at or now)):
            self._proven_at = None
            self._become(State.UP)

    def stalled(self) -> None:
        if self.state in (State.UP, State.PROVING):
            self._become(State.STALLED, "no confirmations")

    def resumed(self, now: float, silence: float = 0.0) -> None:
        """Confirmations came again on the same connection, after `silence` seconds."""
        self._longest_spike = min(max(SPIKE_MEMORY * self._longest_spike, silence), LONGEST_SPIKE)
        if self.state is State.DOWN:
            self._strikes, self._proven_at = max(self._strikes - 1, 0), None
            self._become(State.UP)
        elif self.state is State.STALLED:
            if self._proven_at is not None:
                self.connected(now)
            else:
                self._become(State.UP)

    def failed(self, reason: str, now: float, *, strike: bool = False, refused: bool = False) -> None:
        if self.state in (State.UP, State.PROVING, State.STALLED):
            lasted = now - self._since
            self._strikes = min(max(self._strikes - int(lasted / FORGIVE_SECONDS), 0) + strike, 8)
            if lasted > LONGEST_RETRY:
                self._failures = 0
        self._failures += 1
        self.refused = refused
        self._become(State.DOWN, reason)

    @property
    def retry_delay(self) -> float:
        longest = LONGEST_RETRY_WHEN_REFUSED if self.refused else LONGEST_RETRY
        return float(min(FIRST_RETRY * 2 ** min(self._failures - 1, 16), longest))

    def _become(self, state: State, reason: str = "") -> None:
        previous = self.state
        self.state, self.reason = state, reason
        if state is not previous:
            self._on_change(previous)
