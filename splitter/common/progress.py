"""How much of one item the far end holds. It is for display, and proves nothing."""

from splitter.common.ranges import Ranges


class Progress:
    def __init__(self) -> None:
        self.resumed = 0
        """The bytes that an earlier run left there, and that need no sending."""
        self._begun = False
        self._counted = 0
        self._confirmed = Ranges()

    @property
    def arrived(self) -> int:
        return self._counted + self._confirmed.total

    def begin(self, held: int = 0, confirmed: Ranges | None = None) -> None:
        """A try starts with `held` bytes there. What it sends is told by `add`, or appears in `confirmed`."""
        # What a later try finds beyond that was sent by this run.
        self.resumed = min(self.resumed, held) if self._begun else held
        self._begun, self._counted = True, held
        self._confirmed = Ranges() if confirmed is None else confirmed

    def add(self, size: int, *, resumed: bool = False) -> None:
        self._counted += size
        self.resumed += size * resumed
