"""Making a set of files and folders: all of them or none, and never over one that exists."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from splitter.common.errors import SplitterError, UsageError, describe

PUBLIC, SECRET, FOLDER = 0o644, 0o600, 0o755


@dataclass(frozen=True)
class Entry:
    path: Path
    content: bytes | None = field(default=None, repr=False)
    """None for a folder."""
    mode: int = PUBLIC
    for_service: bool = False
    """The services' user must own it."""


def missing(entries: Iterable[Entry]) -> list[Entry]:
    """Those that are not there yet. Raises UsageError if something else is in the place of any."""
    absent, taken = [], []
    for entry in entries:
        if not os.path.lexists(entry.path):
            absent.append(entry)
        elif not _matches(entry):
            taken.append(str(entry.path))
    if taken:
        raise UsageError(
            f"nothing was written, because other content is in the way: {', '.join(taken)}; "
            "move it away, or choose another folder"
        )
    return absent


def describe_plan(entries: Iterable[Entry], absent: list[Entry]) -> Iterator[str]:
    for entry in entries:
        verb = "keep" if entry not in absent else "make" if entry.content is None else "write"
        yield f"{verb:<5} {entry.path}{'/' * (entry.content is None)}"


def create(entries: Iterable[Entry]) -> None:
    with ExitStack() as undo:
        for entry in entries:
            try:
                for folder in reversed([each for each in entry.path.parents if not os.path.lexists(each)]):
                    _create(Entry(folder, mode=FOLDER), undo)
                _create(entry, undo)
            except OSError as error:
                raise SplitterError(
                    f"cannot make {entry.path}: {describe(error)}; nothing was written"
                ) from None
        undo.pop_all()


def _create(entry: Entry, undo: ExitStack) -> None:
    if entry.content is None:
        entry.path.mkdir(entry.mode, exist_ok=True)
        undo.callback(_remove, entry)
    else:
        with open(os.open(entry.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, entry.mode), "wb") as file:
            undo.callback(_remove, entry)
            file.write(entry.content)
            file.flush()
            os.fsync(file.fileno())
    # Root's umask may be one that would shut the services out.
    entry.path.chmod(entry.mode)


def _remove(entry: Entry) -> None:
    with suppress(OSError):
        (os.rmdir if entry.content is None else os.unlink)(entry.path)


def _matches(entry: Entry) -> bool:
    if entry.content is None:
        return entry.path.is_dir()
    try:
        return entry.path.is_file() and entry.path.read_bytes() == entry.content
    except OSError as error:
        raise UsageError(f"cannot read {entry.path}: {describe(error)}") from None
