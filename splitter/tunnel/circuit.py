"""What the two ends of a tunnel hold in common under one flow number: a stream, a UDP flow or a port."""

import time

import anyio

from splitter.common.errors import SplitterError
from splitter.wire.frames import Refused


class Unreachable(SplitterError):
    """A target was never reached."""

    def __init__(self, reason: str, cause: Refused = Refused.OTHER) -> None:
        super().__init__(reason)
        self.cause = cause


class Circuit:
    def __init__(self, number: int) -> None:
        self.number = number
        self.opened_at = time.monotonic()
        self.waiting = anyio.CancelScope()
        """Its owner waits in this scope, which is cancelled if the circuit breaks."""
        self.accepted = anyio.Event()
        self.failure: str | None = None
        self.refused = Refused.NO
        self.far_end_holds_it = False
        self.quiet = False
        """A target that fails is no news, as when a browser mistypes a name."""

    def on_reset(self, reason: str, refused: Refused = Refused.NO) -> None:
        """The far end has let go of it."""
        self.far_end_holds_it = False
        self._break(reason, refused)

    def abort(self, reason: str, refused: Refused = Refused.NO) -> None:
        self._break(reason, refused)

    def _break(self, reason: str, refused: Refused) -> None:
        if self.failure is None:
            self.failure, self.refused = reason, refused
        self.waiting.cancel()

    def close(self) -> None:
        """Called once, when its owner has finished."""
