"""The incoming half of one flow: it drops the copies, and puts a heavy flow back in order."""

from collections.abc import Callable

from splitter.datagrams.pieces import NUMBER_SPACE, Datagram
from splitter.datagrams.reorder import Release, Reorderer
from splitter.datagrams.replay import ReplayWindow, unwrap

# A link that is slower than the quickest by more than this carries no part of a heavy flow.
LONGEST_HOLD = 0.2


class Sink:
    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        self._seen = ReplayWindow()
        self._reorderer = Reorderer(LONGEST_HOLD)
        self._release = Release(deliver)

    @property
    def holding(self) -> bool:
        """Whether `expire` has work to come."""
        return bool(len(self._reorderer) or len(self._release))

    def add(self, datagram: Datagram, now: float) -> None:
        number = unwrap(datagram.number, NUMBER_SPACE, self._seen.newest)
        if not self._seen.admit(number):
            return
        if datagram.in_order:
            ready = self._reorderer.add(number, datagram.payload, now)
        else:
            ready = self._reorderer.restart(number + 1) if number >= self._reorderer.next else []
            ready.append(datagram.payload)
        self._release.add(ready, now)

    def expire(self, now: float) -> None:
        self._release.add(self._reorderer.expire(now), now)
