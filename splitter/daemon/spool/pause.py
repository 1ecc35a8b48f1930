"""Trouble at the destination pauses the destination, so that it is not paid for again with every file.

Only files at least as large as one that failed wait. They are tried one at a time, less and less often, until
one gets through.
"""

import math
import time
from collections import deque
from collections.abc import Callable

import anyio

from splitter.daemon.spool.backlog import Signal, SpoolBacklog
from splitter.daemon.spool.file import SpoolFile
from splitter.send.carrier import SizeCeiling

# A try that has not failed by now is probably going well, and another may start.
TRIAL_SECONDS = 10.0
LOOK_SECONDS = 0.02


class Pause:
    def __init__(self, backlog: SpoolBacklog, retry_delay: Callable[[int], float]) -> None:
        self._backlog, self._retry_delay = backlog, retry_delay
        self._ceiling = SizeCeiling()
        self._until = 0.0
        self._failures = 0
        self._on_trial = False
        self._waiting: deque[SpoolFile] = deque()
        self._news = Signal()

    def admits(self, file: SpoolFile, size: int) -> bool:
        """Whether the file may be sent now. If not, it is kept here and rescheduled when its turn comes."""
        if not self._ceiling.bars(size):
            return True
        if (now := time.monotonic()) >= self._until:
            self._until, self._on_trial = now + TRIAL_SECONDS, True
            return True
        self._waiting.append(file)
        self._news.set()
        return False

    def failed(self, size: int) -> None:
        # The many files that were under way together count as one try.
        if self._on_trial or not self._failures:
            self._failures, self._on_trial = self._failures + 1, False
            self._until = time.monotonic() + self._retry_delay(self._failures)
        self._ceiling.lower(size)
        self._news.set()

    def succeeded(self, size: int) -> None:
        if self._ceiling.bars(size) and self._on_trial:
            self.lift()

    def lift(self) -> None:
        self._ceiling, self._failures, self._on_trial = SizeCeiling(), 0, False
        while self._waiting:
            self._backlog.schedule(self._waiting.popleft(), 0)

    async def run(self) -> None:
        while True:
            wait = self._until - time.monotonic() if self._waiting else math.inf
            if wait > 0:
                with anyio.move_on_after(wait):
                    await self._news.wait()
            else:
                self._backlog.schedule(self._waiting.popleft(), 0)
                await anyio.sleep(LOOK_SECONDS)
