"""Sends items to `splitter receive`, each file striped over all links.

A file is opened at the receiver, which answers with the ranges that it already holds. The rest is read once,
in order, hashed on the way, and kept in memory only until confirmed. Many files are under way at once, so
that these round trips overlap.
"""

import hashlib
import os
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager

import anyio
from anyio import to_thread

from splitter.common.batches import Batches
from splitter.common.ranges import Ranges
from splitter.common.text import printable
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import Carrier, DeliveryError, Item, Receipt
from splitter.send.socket.link import SocketLink
from splitter.send.socket.session import SenderSession
from splitter.send.source import Source
from splitter.session.flow import Flow
from splitter.wire import frames
from splitter.wire.frames import Abandon, Commit, EarlyCommit, MakeFolder, Open, Ready, Result, Status

BLOCK = 1 << 20
READ_AHEAD = 5 << 20
# Larger files take turns to be read, which bounds memory; a small one never waits behind them.
SMALL_FILE = 64 << 10
LARGE_FILES_AT_ONCE = 4
LONGEST_NAME = 4096


class _Attempt:
    """One item's conversation with the receiver. Its scope ends with the result, or with a restart."""

    def __init__(self, flow: Flow) -> None:
        self.flow = flow
        self.scope = anyio.CancelScope()
        self.ready = anyio.Event()
        self.held = Ranges()
        self.result: Result | None = None
        self.digest = hashlib.sha256()
        self.size = 0
        self.read_all = False

    def read(self, source: Source, wanted: int) -> list[tuple[int, bytes]]:
        """Blocks and their offsets: one, or more for a loop that is too busy to ask often."""
        blocks = []
        for _ in range(1 if source.size is None else 1 + wanted // BLOCK):
            if source.size is None:
                block = source.read_some(BLOCK)
                self.read_all = block == b""
            else:
                block = source.read_at(self.size, min(BLOCK, source.size - self.size))
                self.read_all = self.size + len(block) == source.size
            if block:
                blocks.append((self.size, block))
                self.digest.update(block)
                self.size += len(block)
        return blocks


class SocketCarrier(Carrier):
    concurrency = 400

    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self.session = SenderSession()
        self.session.handle(Ready, self._on_ready)
        self.session.handle(Result, self._on_result)
        self.session.on_reset.append(self._on_reset)
        self._attempts: dict[int, _Attempt] = {}
        self._opening = Batches()
        self._turns = anyio.Semaphore(LARGE_FILES_AT_ONCE)

    def make_link(self, spec: LinkSpec) -> Link:
        return SocketLink(spec, self.context, self.session)

    async def deliver(self, item: Item) -> Receipt:
        name = os.fsencode(item.name)
        if len(name) > LONGEST_NAME:
            raise DeliveryError(f"its name is longer than {LONGEST_NAME} bytes")
        if item.folder:
            return await self._deliver_folder(name)
        with await self._opening.run(lambda: Source(item)) as source:
            return await self._deliver_file(name, source)

    async def _deliver_folder(self, name: bytes) -> Receipt:
        while True:
            with self._attempt() as attempt:
                self.session.post(MakeFolder(attempt.flow.number, name))
                await anyio.sleep_forever()
            if attempt.result:
                return _receipt(attempt.result, 0)

    async def _deliver_file(self, name: bytes, source: Source) -> Receipt:
        damaged_before = False
        while True:
            with self._attempt() as attempt:
                await self._send(attempt, name, source)
            result = attempt.result
            repeatable = source.size is not None or not attempt.size
            if result is None:
                if not repeatable:
                    raise DeliveryError("the receiver restarted, and standard input cannot be read again")
            elif result.status == Status.DAMAGED and repeatable and not damaged_before:
                damaged_before = True
            else:
                return _receipt(result, attempt.size)

    @contextmanager
    def _attempt(self) -> Iterator[_Attempt]:
        attempt = _Attempt(self.session.open_flow())
        number = attempt.flow.number
        self._attempts[number] = attempt
        try:
            with attempt.scope:
                yield attempt
        except BaseException as error:
            if number in self._attempts:
                self.session.post(Abandon(number, keep_partial=not isinstance(error, DeliveryError)))
            raise
        finally:
            attempt.flow.close()
            self._attempts.pop(number, None)

    async def _send(self, attempt: _Attempt, name: bytes, source: Source) -> None:
        flow, status = attempt.flow, source.stat
        small = source.size is not None and source.size <= SMALL_FILE
        if source.size is None:
            self.session.post(Open(flow.number, frames.UNKNOWN_SIZE, 0, 0o666, source.version, name))
        else:
            modified = min(max(status.st_mtime_ns, -(2**63)), 2**63 - 1)
            self.session.post(
                Open(flow.number, source.size, modified, status.st_mode & 0o777, source.version, name)
            )
        await attempt.ready.wait()
        async with AsyncExitStack() as turn:
            if source.size is not None and not small:
                await turn.enter_async_context(self._turns)
            while not attempt.read_all:
                wanted = READ_AHEAD - flow.unsent_bytes if attempt.size else 0
                # A small file was fetched from disk when it was opened, and a thread would cost more than it.
                if small:
                    blocks = attempt.read(source, wanted)
                else:
                    blocks = await to_thread.run_sync(attempt.read, source, wanted)
                for offset, block in blocks:
                    for start, end in attempt.held.gaps(offset, offset + len(block)):
                        flow.write(start, memoryview(block)[start - offset : end - offset])
                await flow.wait_sent(all_but=READ_AHEAD)
            flow.finishing = True
            await flow.wait_sent()
        if not self.session.takes_early_commit:
            await flow.wait_confirmed()
        source.check_unchanged()
        commit = EarlyCommit if self.session.takes_early_commit else Commit
        self.session.post(commit(flow.number, attempt.size, attempt.digest.digest()))
        await anyio.sleep_forever()

    def _on_ready(self, message: Ready) -> None:
        if attempt := self._attempts.get(message.flow):
            attempt.held = Ranges(frames.unpack_ranges(message.held_ranges))
            attempt.ready.set()
        else:
            # Our Abandon may have overtaken our Open.
            self.session.post(Abandon(message.flow, keep_partial=True))

    def _on_result(self, message: Result) -> None:
        if attempt := self._attempts.pop(message.flow, None):
            attempt.result = message
            if message.status in (Status.STORED, Status.ALREADY_THERE):
                self.session.settle(attempt.flow)
            attempt.scope.cancel()

    def _on_reset(self) -> None:
        while self._attempts:
            _, attempt = self._attempts.popitem()
            attempt.flow.close()
            attempt.scope.cancel()


def _receipt(result: Result, size: int) -> Receipt:
    if result.status in (Status.STORED, Status.ALREADY_THERE):
        return Receipt(size, already_there=result.status == Status.ALREADY_THERE)
    reason = printable(result.reason[:500].decode(errors="replace"))
    raise DeliveryError(reason, retry=result.status != Status.REFUSED)
