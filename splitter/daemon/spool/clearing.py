"""Taking files out of the spool: deleting them, archiving them or setting them aside. All calls block."""

import errno
import hashlib
import json
import os
import shutil
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from splitter.common.fingerprint import Fingerprint, Stamp
from splitter.common.state import sync_directory, write_atomically
from splitter.daemon.spool.listing import SET_ASIDE_FILES, SET_ASIDE_REASONS
from splitter.send.removal import CLAIM_PREFIX, Removal, move, names_for, remove_delivered

REASON_VERSION = 1
COPY_BYTES = 1 << 20


class Clearer:
    def __init__(self, root: str, checkpoint: Callable[[], None]) -> None:
        self._root = root
        self._checkpoint = checkpoint

    def remove(
        self, name: str, sent: Fingerprint, archive: Path | None, being_written: Callable[[int], bool]
    ) -> Removal:
        """Delete or archive a delivered file, unless it is no longer what was sent."""
        path = f"{self._root}/{name}"
        if archive is None:
            return remove_delivered(path, sent, being_written, self._checkpoint)
        target = _place(archive, name)
        return remove_delivered(
            path, sent, being_written, self._checkpoint, lambda claim: self._archive(claim, target)
        )

    def put_back(self, claim: str) -> None:
        folder, _, base = f"{self._root}/{claim}".rpartition("/")
        move(f"{folder}/{base}", Path(folder, base.removeprefix(CLAIM_PREFIX) or "unnamed"))

    def set_aside(self, name: str, failed: Stamp, reason: str, attempts: int) -> Path | None:
        """Where the file went, or None if it has changed and deserves a new try."""
        path = f"{self._root}/{name}"
        if not Stamp.of(os.lstat(path)).looks_like(failed):
            return None
        files = Path(self._root, SET_ASIDE_FILES)
        target = next(each for each in names_for(_place(files, name)) if not os.path.lexists(each))
        now = datetime.now(UTC).isoformat(timespec="seconds")
        note = {"version": REASON_VERSION, "name": name, "reason": reason, "attempts": attempts, "time": now}
        note_path = _place(Path(self._root, SET_ASIDE_REASONS), str(target.relative_to(files)))
        write_atomically(note_path, json.dumps(note, indent=1).encode() + b"\n")
        return move(path, target)

    def _archive(self, claim: str, target: Path) -> None:
        try:
            move(claim, target)
            return
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
        # One name for each spool, so that what a crash leaves is overwritten by the next try.
        draft = target.with_name(f".splitter-{hashlib.sha256(os.fsencode(self._root)).hexdigest()[:16]}")
        try:
            draft.unlink(missing_ok=True)
            with open(claim, "rb") as source, draft.open("xb") as copy:
                while block := source.read(COPY_BYTES):
                    copy.write(block)
                    self._checkpoint()
                copy.flush()
                with suppress(OSError):
                    shutil.copystat(claim, draft)
                os.fsync(copy.fileno())
            move(str(draft), target)
        finally:
            draft.unlink(missing_ok=True)
        sync_directory(target.parent)
        os.unlink(claim)


def _place(folder: Path, name: str) -> Path:
    """The path for `name` under `folder`, with its parents made."""
    target = folder / name
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        # An earlier file has the name that this one's folder needs.
        return folder / target.name
    return target
