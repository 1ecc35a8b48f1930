"""Making a set of files and folders: all of them or none, and never over one that exists."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from splitter.common.errors import SplitterError, UsageError, describe

PUBLIC, SECRET, FOLDER = 0o644, 0o600, 0o755


@dataclass(frozen=True)
class PlannedPath:
    path: Path
    content: bytes | None = field(default=None, repr=False)
    """A file's bytes, or None for a folder."""
    mode: int = PUBLIC
    for_service: bool = False
    """The services' user must own it."""


def missing(paths: Iterable[PlannedPath]) -> list[PlannedPath]:
    """The paths that do not exist yet. Raises UsageError if one exists with other content."""
    absent, taken = [], []
    for planned in paths:
        if not os.path.lexists(planned.path):
            absent.append(planned)
        elif not _matches(planned):
            taken.append(str(planned.path))
    if taken:
        raise UsageError(
            f"nothing was written, because other content is in the way: {', '.join(taken)}; "
            "move it away, or choose another folder"
        )
    return absent


def describe_plan(paths: Iterable[PlannedPath], absent: list[PlannedPath]) -> Iterator[str]:
    for planned in paths:
        verb = "keep" if planned not in absent else "make" if planned.content is None else "write"
        yield f"{verb:<5} {planned.path}{'/' * (planned.content is None)}"


def create(paths: Iterable[PlannedPath]) -> None:
    with ExitStack() as undo:
        for planned in paths:
            try:
                for folder in reversed([each for each in planned.path.parents if not os.path.lexists(each)]):
                    _create(PlannedPath(folder, mode=FOLDER), undo)
                _create(planned, undo)
            except OSError as error:
                raise SplitterError(
                    f"cannot make {planned.path}: {describe(error)}; nothing was written"
                ) from None
        undo.pop_all()


def _create(planned: PlannedPath, undo: ExitStack) -> None:
    if planned.content is None:
        planned.path.mkdir(planned.mode, exist_ok=True)
        undo.callback(_remove, planned)
    else:
        with open(os.open(planned.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, planned.mode), "wb") as file:
            undo.callback(_remove, planned)
            file.write(planned.content)
            file.flush()
            os.fsync(file.fileno())
    # Root's umask may be one that would shut the services out.
    planned.path.chmod(planned.mode)


def _remove(planned: PlannedPath) -> None:
    with suppress(OSError):
        (os.rmdir if planned.content is None else os.unlink)(planned.path)


def _matches(planned: PlannedPath) -> bool:
    if planned.content is None:
        return planned.path.is_dir()
    try:
        return planned.path.is_file() and planned.path.read_bytes() == planned.content
    except OSError as error:
        raise UsageError(f"cannot read {planned.path}: {describe(error)}") from None
