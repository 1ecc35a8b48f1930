"""The only code that removes a source, for `send` and the daemon alike.

It gathers the evidence that `common/proof.py` asks for. Checking a file and then unlinking its name would
delete a newer file renamed there in between. So the file is first renamed to a claim, which no producer
writes to, and checked under that name. A claim that may not go is put back.
"""

import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple, Protocol

import anyio
from anyio import from_thread, to_thread

from splitter.common import proof
from splitter.common.batches import Batches
from splitter.common.files import rename_if_free
from splitter.common.fingerprint import Fingerprint, Stamp
from splitter.common.log import log
from splitter.common.names import dated_name
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Need, Objection, Risks
from splitter.common.text import printable
from splitter.send.carrier import Receipt
from splitter.send.writers import leased

CLAIM_PREFIX = ".splitter-claimed."
SMALL_FILE = 1 << 20
SLOW_REMOVALS_AT_ONCE = 16
CHANGED = Objection(Need.UNCHANGED, NO)


class Archive(Protocol):
    """Where a file goes instead of being deleted."""

    def take_by_renaming(self, claim: str) -> bool:
        """False if the archive is on another file system."""

    def copy(self, claim: str) -> None:
        """Store a durable copy."""


class Delivered(NamedTuple):
    path: str
    sent: Fingerprint
    receipt: Receipt
    seen_closed: Callable[[], Evidence] = lambda: UNKNOWN
    """Whether its writer was seen to finish. It is asked where the kernel does not tell."""


class Remover:
    def __init__(self) -> None:
        self._batches = Batches()
        self._threads = anyio.CapacityLimiter(SLOW_REMOVALS_AT_ONCE)
        self._under_way: set[str] = set()
        self._restoring: dict[str, anyio.Event] = {}

    async def restore(self, claim: str) -> None:
        """Put back what a crash left, but never the claim of a removal that is under way or about to be."""
        if (path := _unclaimed(claim)) in self._under_way:
            return
        self._restoring[path] = anyio.Event()
        try:
            await self._batches.run(lambda: put_back(claim))
        finally:
            self._restoring.pop(path).set()

    async def remove(
        self, file: Delivered, accepted: Risks, archive: Archive | None = None
    ) -> Objection | None:
        """Delete or archive the file, or say why it stays. Raises OSError."""
        work = partial(_remove, file, accepted, archive)
        self._under_way.add(file.path)
        try:
            if restored := self._restoring.get(file.path):
                await restored.wait()
            if file.receipt.still_served is None and file.receipt.size <= SMALL_FILE:
                return await self._batches.run(work)
            # Waiting for the far end, or reading a large file, would hold up a batch.
            return await to_thread.run_sync(work, limiter=self._threads)
        finally:
            self._under_way.discard(file.path)


def _remove(file: Delivered, accepted: Risks, archive: Archive | None) -> Objection | None:
    if file.sent.stamp is None:
        return Objection(Need.UNCHANGED, UNKNOWN)
    status = os.lstat(file.path)
    if stat.S_ISLNK(status.st_mode):
        return _remove_link(file, file.sent.stamp, accepted)
    if not Stamp.of(status).looks_like(file.sent.stamp):
        return CHANGED
    try:
        return _remove_file(file, file.sent.stamp, accepted, archive)
    except _Reopened:
        return Objection(Need.CLOSED, NO)


class _Reopened(Exception):
    """A writer has come, and waits for our lease."""


def _remove_file(file: Delivered, stamp: Stamp, accepted: Risks, archive: Archive | None) -> Objection | None:
    # While it is open, no newer file can get its inode number.
    with leased(file.path) as (descriptor, lease_holds):

        def checkpoint() -> None:
            from_thread.check_cancelled()
            if lease_holds() is NO:
                raise _Reopened

        closed = file.seen_closed() if lease_holds() is UNKNOWN else lease_holds()
        if (archive is None or closed is NO) and (early := proof.objection(Need.CLOSED, closed, accepted)):
            return early
        if not file.sent.vouches_for(descriptor, checkpoint):
            return CHANGED
        with _claimed(file.path) as claim:
            separate = _separate(file, claim)

            def objection(*, by_renaming: bool = False) -> Objection | None:
                return proof.objection_to_removal(
                    accepted,
                    stored=file.receipt.stored,
                    separate=separate,
                    closed=NO if lease_holds() is NO else closed,
                    unchanged=_is_as_sent(stamp, claim),
                    by_renaming=by_renaming,
                )

            if archive and not objection(by_renaming=True) and archive.take_by_renaming(claim):
                return None
            if archive and not objection():
                archive.copy(claim)
            if not (last := objection()):
                os.unlink(claim)
            return last


def _remove_link(file: Delivered, stamp: Stamp, accepted: Risks) -> Objection | None:
    """Only the link goes, whether it was sent itself or as the file that it leads to."""
    with _claimed(file.path) as claim:
        as_sent = YES in (_is_as_sent(stamp, claim), _is_as_sent(stamp, claim, follow=True))
        objection = proof.objection_to_removal(
            accepted,
            stored=file.receipt.stored,
            separate=_separate(file, claim),
            closed=YES,
            unchanged=Evidence.of(as_sent and os.path.islink(claim)),
        )
        if not objection:
            os.unlink(claim)
        return objection


def _is_as_sent(stamp: Stamp, path: str, *, follow: bool = False) -> Evidence:
    try:
        return Evidence.of(Stamp.of(os.stat(path, follow_symlinks=follow)).looks_like(stamp))
    except OSError:
        return UNKNOWN


def _separate(file: Delivered, claim: str) -> Evidence:
    """A far end that still serves the file while ours is out of the way has a copy of its own."""
    if file.receipt.still_served is None:
        return file.receipt.separate
    served = UNKNOWN if claim == file.path else from_thread.run(file.receipt.still_served)
    return file.receipt.separate & served


def is_claim(name: str) -> bool:
    return name.rpartition("/")[2].startswith(CLAIM_PREFIX)


def put_back(claim: str) -> Path:
    """Give a claim that a crash has left its name again, or a dated one. Blocks."""
    return move(claim, Path(_unclaimed(claim)))


def _unclaimed(claim: str) -> str:
    folder, _, base = claim.rpartition("/")
    return f"{folder}/{base.removeprefix(CLAIM_PREFIX) or 'unnamed'}"


@contextmanager
def _claimed(path: str) -> Iterator[str]:
    claim = _claim(path)
    try:
        yield claim
    finally:
        if claim != path and os.path.lexists(claim):
            move(claim, Path(path))


def _claim(path: str) -> str:
    folder, _, base = path.rpartition("/")
    claim = f"{folder}/{CLAIM_PREFIX}{base}"
    try:
        rename_if_free(os.fsencode(path), os.fsencode(claim))
    except FileExistsError:
        log.warning("a file that a crash had left hidden is back", file=printable(str(put_back(claim))))
        return _claim(path)
    except OSError as error:
        # A full disk must still drain, and a name near the limit has no room for the prefix.
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.ENAMETOOLONG):
            return path
        raise
    return claim


def move(source: str, target: Path) -> Path:
    """Rename without replacing: a name that is taken gets the time added."""
    for free in names_for(target):
        try:
            rename_if_free(os.fsencode(source), os.fsencode(free))
        except FileExistsError:
            continue
        break
    return free


def names_for(target: Path) -> Iterator[Path]:
    yield target
    now = time.time_ns()
    for copy in count(1):
        yield target.with_name(dated_name(target.name, now, copy))
