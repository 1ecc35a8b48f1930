"""One file, written in order to a descriptor such as standard output."""

import hashlib
import os
import select
import stat

import anyio

from splitter.common.digests import DigestCheck
from splitter.common.errors import describe
from splitter.common.ranges import Ranges
from splitter.receive.arrival import Abandoned, Arrival
from splitter.receive.buffer import PIECE_OVERHEAD
from splitter.receive.disk.store import Pieces, Store, StoreResult
from splitter.receive.landing import Landing, OnReady
from splitter.receive.rejection import Rejection
from splitter.wire.frames import Status

# The most that may wait in memory for an earlier byte.
MOST_AHEAD = 256 << 20
# A write to a full pipe looks up this often, so that its thread never outlives a Ctrl-C.
PIPE_POLL_SECONDS = 0.2


class Output(Landing):
    """What is written cannot be taken back, so another try must bring the rest of the same version."""

    def __init__(self, fd: int) -> None:
        super().__init__()
        self.fd = fd
        self.written = 0
        self.digest = hashlib.sha256()
        self.check: DigestCheck | None = None
        self._key = ""

    async def receive(self, arrival: Arrival, ready: OnReady) -> StoreResult:
        if self.written and arrival.request.key != self._key:
            raise Rejection("it changed after its start had been written out")
        self._key = arrival.request.key
        self.check = self.check if self.written else arrival.request.check
        failure: Exception
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(_abandon_when_cancelled, arrival)
            try:
                return await self._fill(arrival, _InOrder(self, arrival), ready)
            except (Rejection, OSError, Abandoned) as error:
                # Raised here, it would come out in a group.
                failure = error
            finally:
                tasks.cancel_scope.cancel()
        raise failure


async def _abandon_when_cancelled(arrival: Arrival) -> None:
    """Writes are shielded from cancellation, and one to a full pipe would never end."""
    try:
        await anyio.sleep_forever()
    finally:
        arrival.abandon()


class _InOrder(Store):
    def __init__(self, output: Output, arrival: Arrival) -> None:
        super().__init__(output.fd, Ranges([(0, output.written)]), output.check)
        self._output, self._arrival = output, arrival
        self._digest, self.hashed = output.digest, output.written
        self._ahead: dict[int, bytes] = {}
        self._ahead_bytes = 0

    def write(self, pieces: Pieces) -> None:
        self._ahead.update(pieces)
        self._ahead_bytes += sum(len(data) + PIECE_OVERHEAD for _, data in pieces)
        while data := self._ahead.pop(self.hashed, b""):
            self._ahead_bytes -= len(data) + PIECE_OVERHEAD
            self._put(memoryview(data))
        self.held = Ranges([(0, self.hashed)])
        if self._ahead_bytes > MOST_AHEAD:
            raise Rejection(f"more than {MOST_AHEAD >> 20} MiB of it came ahead of a byte that is missing")

    def _put(self, data: memoryview) -> None:
        try:
            while data:
                count = self._write_some(data)
                self._hash(data[:count])
                self._output.written = self.hashed
                data = data[count:]
        except OSError as error:
            raise Rejection(f"cannot write it out: {describe(error)}") from None

    def _write_some(self, data: memoryview) -> int:
        if stat.S_ISREG(os.fstat(self._fd).st_mode):
            return os.write(self._fd, data)
        waiting = select.poll()
        waiting.register(self._fd, select.POLLOUT)
        while not waiting.poll(PIPE_POLL_SECONDS * 1000):
            if self._arrival.failed:
                raise Rejection("nothing reads the output", Status.TRY_LATER)
        try:
            return os.pwritev(self._fd, [data], -1, os.RWF_NOWAIT)
        except (OSError, AttributeError):
            # Other processes share the descriptor, so it must stay blocking. This much never blocks.
            return os.write(self._fd, data[: select.PIPE_BUF])

    def hash_towards(self, end: int) -> None:
        """It is hashed as it is written."""

    def finish(self, size: int, sha256: bytes) -> StoreResult:
        if mismatch := self._mismatch(size, sha256):
            raise Rejection(f"what was written out is damaged: {mismatch}")
        return StoreResult(Status.STORED)

    def close(self, *, keep: bool) -> None:
        self._ahead.clear()
