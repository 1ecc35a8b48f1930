"""One file in the spool, as a state machine.

    SETTLING ──▶ SENDING ──▶ DELIVERED ──▶ removed or archived
       ▲  │         │            │
       │  └─────────┴──▶ REFUSED ┼──▶ set aside
       └── a failure, or a change ┘

CLAIMED is a file that a crash left in mid-removal. It is put back, and then found as a new one.
"""

import time
from dataclasses import dataclass, field
from enum import Enum, auto

from splitter.common.fingerprint import Stamp
from splitter.send.removal import Delivered

# A file that changes while it is sent must then stay unchanged for twice as long as it had been. These bound,
# in seconds, the pause that is doubled and the wait that results.
LONGEST_FIRST_GAP = 10.0
LONGEST_QUIET_SECONDS = 3600.0


class FileState(Enum):
    SETTLING = auto()
    """It waits until it is finished, or for its next try."""
    SENDING = auto()
    DELIVERED = auto()
    REFUSED = auto()
    CLAIMED = auto()
    GONE = auto()


@dataclass(slots=True)
class SpoolFile:
    name: str
    state: FileState = FileState.SETTLING
    stamp: Stamp | None = None
    stamped_at: float = 0.0
    """When the file came to be as its stamp says, on the monotonic clock."""
    quiet: float = 0.0
    """How long it must stay unchanged, if that is longer than the settle time."""
    delivered: Delivered | None = field(default=None, repr=False)
    delivered_to: int = 0
    """Counts the spool's changes of destination."""
    attempts: int = 0
    strikes: int = 0
    """Failed attempts that were this file's own fault."""
    delivered_at_failure: int = 0
    reason: str = ""
    """Why it is refused."""
    renewed: bool = False
    """Something arrived under this name since the file was last looked at."""

    def observe(self, stamp: Stamp, age: float) -> None:
        """`age` is the seconds since its last change, as far as they are known."""
        if self.stamp is None or not stamp.looks_like(self.stamp):
            # The content is new, so nothing that happened to the old one counts.
            self.quiet = self.quiet if self.stamp and self.stamp.inode == stamp.inode else 0.0
            self.state, self.attempts, self.strikes = FileState.SETTLING, 0, 0
        if stamp != self.stamp:
            self.stamp, self.stamped_at = stamp, time.monotonic() - age

    def unsettled_for(self, settle: float) -> float:
        return self.stamped_at + max(settle, self.quiet) - time.monotonic()

    def changed_too_soon(self) -> None:
        """It was taken for finished and was not. Each such try costs bytes, so they get rarer."""
        self.state = FileState.SETTLING
        self.quiet = min(
            2 * max(self.quiet, min(time.monotonic() - self.stamped_at, LONGEST_FIRST_GAP)),
            LONGEST_QUIET_SECONDS,
        )

    def refuse(self, reason: str) -> None:
        self.state, self.reason = FileState.REFUSED, reason
