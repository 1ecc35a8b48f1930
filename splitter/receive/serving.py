"""The receiver's answer to a Fetch: it walks and sends what was asked for, just as `splitter send` does."""

import os
import stat
from collections.abc import Callable, Container, Sequence
from contextlib import closing
from dataclasses import dataclass

import anyio
from anyio import to_thread
from anyio.abc import TaskGroup

from splitter.common.errors import SplitterError, describe
from splitter.common.log import log
from splitter.common.text import printable
from splitter.receive.disk.shelf import Shelf
from splitter.receive.rejection import Rejection
from splitter.receive.stats import ReceiverStats
from splitter.send.carrier import Item, Listing, Receipt
from splitter.send.exclusions import Exclusions
from splitter.send.existing import deliver_under_free_name
from splitter.send.socket.courier import EXISTING_BY_CODE, SessionCourier
from splitter.send.socket.turns import Turns
from splitter.send.transfer import Choices, Transfer
from splitter.send.walk import Root, Symlinks, Walk
from splitter.session.session import Session
from splitter.wire import frames
from splitter.wire.codec import decode
from splitter.wire.conversation import Conversation
from splitter.wire.extensions import Extension
from splitter.wire.frames import Cancel, Expect, Fetch, Fetched, Unsent, WireError, Within
from splitter.wire.listings import Presence

MOST_FETCHES_OF_ONE_SENDER = 64


@dataclass(frozen=True)
class Reading:
    """What the fetches of all sessions share."""

    shelf: Shelf
    open_files: anyio.Semaphore


class Serving:
    def __init__(
        self,
        session: Session,
        tasks: TaskGroup,
        reading: Reading | None,
        stats: ReceiverStats,
        on_change: Callable[[bool], None],
    ) -> None:
        """`on_change` is told whether there is anything to send."""
        self._session, self._tasks, self._reading = session, tasks, reading
        self._stats, self._on_change = stats, on_change
        self._fetches: dict[int, tuple[Conversation, anyio.CancelScope]] = {}
        self._turns = Turns()
        session.handle(Fetch, self._on_fetch)
        session.handle(Within, self._on_within)
        session.handle(Cancel, self._on_cancel)

    @property
    def busy(self) -> bool:
        return bool(self._fetches)

    def close(self) -> None:
        for _, scope in self._fetches.values():
            scope.cancel()

    def _on_fetch(self, request: Fetch) -> None:
        if request.flow in self._fetches:
            raise WireError("a flow was opened twice")
        talk = Conversation(self._session, request.flow)
        if self._reading is None:
            talk.send_message(Fetched(0, b"the receiver lets nothing be read: start it with --allow-read"))
        elif len(self._fetches) >= MOST_FETCHES_OF_ONE_SENDER:
            reason = f"the receiver is at its limit of {MOST_FETCHES_OF_ONE_SENDER} fetches of one sender"
            talk.send_message(Fetched(0, reason.encode()))
        else:
            self._fetches[request.flow] = talk, anyio.CancelScope()
            self._on_change(True)
            self._tasks.start_soon(self._answer, request, self._reading)

    def _on_within(self, message: Within) -> None:
        if message.flow in self._fetches:
            self._fetches[message.flow][0].act_on(decode(message.message))

    def _on_cancel(self, message: Cancel) -> None:
        if message.flow in self._fetches:
            self._fetches[message.flow][1].cancel()

    async def _answer(self, request: Fetch, reading: Reading) -> None:
        talk, scope = self._fetches[request.flow]
        try:
            with scope:
                talk.send_message(Fetched(await self._send(request, talk, reading), b""))
        except OSError as error:
            talk.send_message(Fetched(0, f"cannot read it: {describe(error)}".encode(errors="replace")))
        except (Rejection, SplitterError) as error:
            talk.send_message(Fetched(0, str(error).encode(errors="replace")))
        finally:
            del self._fetches[request.flow]
            self._on_change(self.busy)

    async def _send(self, request: Fetch, talk: Conversation, reading: Reading) -> int:
        """Return how many things have failed."""
        name, *patterns = request.names.split(b"\0")
        if request.when_taken not in EXISTING_BY_CODE:
            raise Rejection("the receiver does not know that way of treating a taken name")
        exclusions = await to_thread.run_sync(Exclusions, list(map(os.fsdecode, patterns)))
        tree, path = await to_thread.run_sync(reading.shelf, name)
        with closing(tree):
            mode = (await to_thread.run_sync(tree.lstat, path)).st_mode
            if request.one_file and not stat.S_ISREG(mode):
                raise Rejection("it is not a regular file, which --sha256 and --into - are for")
            log.debug("fetch", name=printable(os.fsdecode(name)))
            top = os.fsdecode(frames.arrival_name(name))
            root = Root(top, path, len(top) + 1 if top else 0, listed_parts=1)
            transfer = Transfer(
                Walk([root], exclusions, Symlinks.KEEP, tree),
                Choices(EXISTING_BY_CODE[request.when_taken]),
                lambda name, reason: talk.send_message(Unsent(os.fsencode(f"{name}\0{reason}"))),
                lambda size: talk.send_message(Expect(min(size, frames.UNKNOWN_SIZE))),
            )
            await transfer.carry(_Return(self._session, talk, self._turns, reading, self._stats))
        return len(transfer.tally.failed)


class _Return(SessionCourier):
    """Delivers items to the sender that asked for them."""

    def __init__(
        self, session: Session, talk: Conversation, turns: Turns, reading: Reading, stats: ReceiverStats
    ) -> None:
        super().__init__(session, talk, turns)
        self._reading, self._stats = reading, stats

    async def _extensions(self) -> Container[int]:
        return (Extension.EARLY_COMMIT, Extension.FILE_OPTIONS)

    async def survey(self, files: Listing) -> Sequence[Presence]:
        """The sender counts its files as they are offered, so none is passed over beforehand."""
        return [Presence.UNKNOWN] * len(files)

    async def deliver(self, item: Item) -> Receipt:
        async with self._reading.open_files:
            receipt = await deliver_under_free_name(super().deliver, item)
        if not (item.folder or receipt.already_there):
            self._stats.files_served += 1
            self._stats.served_bytes += receipt.size - item.progress.resumed
        return receipt
