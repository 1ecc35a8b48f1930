"""When a server that offers to join parts gets whole files all the same."""

import time

from splitter.send.register import Record, Register, place_of

# How long a failure of parts keeps other files whole. Only a refusal is remembered for later runs.
THIS_FILE = 0.0
AFTER_TROUBLE = 3600.0
AFTER_REFUSAL = 30 * 86400.0

REFUSES_PARTS = "refuses parts"
JOINS_BY_REFERENCE = "joins by reference"


class PartsFailed(Exception):
    """The file cannot be sent in parts, but perhaps whole."""

    def __init__(self, reason: str, seconds: float, finding: str = REFUSES_PARTS) -> None:
        super().__init__(reason)
        self.seconds = seconds
        self.finding = finding


class Fallback:
    """A failure counts for other files only once the server takes that file whole, so parts are to blame."""

    def __init__(self, register: Register, identity: str) -> None:
        self._register = register
        # A file's place is made of two words, so none has this one.
        self._place = place_of(identity, "parts", "refused")
        self._until = 0.0

    @property
    def active(self) -> bool:
        return time.time() < self._until

    def check(self) -> None:
        if self.active:
            raise PartsFailed("another file's parts failed at this server", THIS_FILE)

    async def recall(self) -> str | None:
        """Take up what an earlier run found, and return it."""
        record = await self._register.recall(self._place)
        if record is None or not 0 <= time.time() - record.size < AFTER_REFUSAL:
            return None
        self._until = max(self._until, record.size + AFTER_REFUSAL)
        return record.validator

    def whole_begun(self, failure: PartsFailed) -> None:
        self._hold(min(failure.seconds, AFTER_TROUBLE))

    async def whole_stored(self, failure: PartsFailed) -> None:
        self._hold(failure.seconds)
        if failure.seconds == AFTER_REFUSAL:
            await self._register.note(self._place, Record(failure.finding, int(time.time()), b""))

    def _hold(self, seconds: float) -> None:
        if seconds:
            self._until = max(self._until, time.time() + seconds)
