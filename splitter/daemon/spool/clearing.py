"""Where files go from the spool: into the archive, or aside. All calls block."""

import errno
import hashlib
import json
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from anyio import from_thread

from splitter.common.fingerprint import Stamp
from splitter.common.state import sync_directory, write_atomically
from splitter.daemon.spool.listing import SET_ASIDE_FILES, SET_ASIDE_REASONS
from splitter.send.removal import move, names_for

REASON_VERSION = 1
COPY_BYTES = 1 << 20


@dataclass(frozen=True)
class ArchivePlace:
    """One file's place in the archive."""

    archive: Path
    spool: str
    name: str

    def take_by_renaming(self, claim: str) -> bool:
        try:
            move(claim, _place(self.archive, self.name))
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
            return False
        return True

    def copy(self, claim: str) -> None:
        target = _place(self.archive, self.name)
        # One name for each file, so that what a crash leaves is overwritten by the next try.
        key = hashlib.sha256(os.fsencode(f"{self.spool}/{self.name}")).hexdigest()[:16]
        draft = target.with_name(f".splitter-{key}")
        try:
            draft.unlink(missing_ok=True)
            with open(claim, "rb") as source, draft.open("xb") as copy:
                while block := source.read(COPY_BYTES):
                    copy.write(block)
                    from_thread.check_cancelled()
                copy.flush()
                with suppress(OSError):
                    shutil.copystat(claim, draft)
                os.fsync(copy.fileno())
            move(str(draft), target)
        finally:
            draft.unlink(missing_ok=True)
        sync_directory(target.parent)


def set_aside(spool: str, name: str, failed: Stamp, reason: str, attempts: int) -> Path | None:
    """Where the file went, or None if it has changed and deserves a new try."""
    path = f"{spool}/{name}"
    if not Stamp.of(os.lstat(path)).looks_like(failed):
        return None
    files = Path(spool, SET_ASIDE_FILES)
    target = next(each for each in names_for(_place(files, name)) if not os.path.lexists(each))
    now = datetime.now(UTC).isoformat(timespec="seconds")
    note = {"version": REASON_VERSION, "name": name, "reason": reason, "attempts": attempts, "time": now}
    note_path = _place(Path(spool, SET_ASIDE_REASONS), str(target.relative_to(files)))
    write_atomically(note_path, json.dumps(note, indent=1).encode() + b"\n")
    return move(path, target)


def _place(folder: Path, name: str) -> Path:
    """The path for `name` under `folder`, with its parents made."""
    target = folder / name
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        # An earlier file has the name that this one's folder needs.
        return folder / target.name
    return target
