"""Files that wait for the disk space that files under way will free.

Only the first in line tries again when a file ends, so a long line costs little. The first is the one that
adds least to the disk, since a file that only adds could take the room that the replacements pass on.
"""

from collections.abc import Awaitable, Callable

from splitter.receive.arrival import Arrival, Writers
from splitter.receive.disk.room import NoRoomYet
from splitter.receive.disk.store import Store

# Each also tries this often, since the first may be stuck, and room also comes from other programs.
RETRY_SECONDS = 2.0


class RoomQueue:
    def __init__(self) -> None:
        self._growths: dict[Arrival, int] = {}

    async def open(
        self, arrival: Arrival, attempt: Callable[[], Awaitable[Store]], writers: Writers
    ) -> Store:
        """Call `attempt` until it has found room, or has given up on it."""
        try:
            while True:
                try:
                    return await attempt()
                except NoRoomYet as lack:
                    if arrival not in self._growths:
                        self._growths[arrival] = lack.growth
                        # A file may have ended since the attempt, when there was nobody to wake.
                        self.wake_first()
                    if not await writers.end_orphans(lack.predecessors):
                        await arrival.pause(RETRY_SECONDS)
                # A sender that is gone would keep the room from others until its session ends.
                while not arrival.connected():
                    await arrival.pause(RETRY_SECONDS)
        finally:
            if self._growths.pop(arrival, None) is not None:
                self.wake_first()

    def wake_first(self) -> None:
        if waiting := [each for each in self._growths if each.connected()]:
            min(waiting, key=self._growths.__getitem__).wake()
