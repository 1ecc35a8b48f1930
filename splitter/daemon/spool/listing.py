"""Which names in the spool count, and walking them in constant memory. Everything here blocks."""

import os
import time
from collections.abc import Callable, Container, Generator
from dataclasses import dataclass, field

from splitter.common.errors import describe
from splitter.send.exclusions import Exclusions
from splitter.send.removal import is_claim

PARTIAL_ENDINGS = (".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", ".download", ".!qb", "~")
SET_ASIDE_FILES = ".set-aside/files"
SET_ASIDE_REASONS = ".set-aside/reasons"


def is_ignored(name: str) -> bool:
    """Whether the spool passes over this name, which is a single part of a path."""
    return name.startswith(".") or name.lower().endswith(PARTIAL_ENDINGS)


def folder_modes(root: str, name: str) -> tuple[int, ...]:
    """The permissions of the folders in a file's name, or none if they are gone."""
    ends = [index for index, character in enumerate(name) if character == "/"]
    try:
        return tuple(os.stat(f"{root}/{name[:end]}").st_mode & 0o777 for end in ends)
    except OSError:
        return ()


def walk(
    root: str,
    exclusions: Exclusions,
    prefix: str = "",
    entering: Callable[[str], object] = lambda prefix: None,
    failed: Callable[[str, OSError], object] = lambda prefix, error: None,
) -> Generator[str, None, None]:
    """Names, relative to `root`, of all that is no folder. A prefix is empty or ends with a slash."""
    if prefix and exclusions.cover(prefix):
        return
    stack = [_list(root, prefix, entering, failed)]
    try:
        while stack:
            name = next(stack[-1], None)
            if name is None:
                stack.pop()
            elif exclusions.match(name) and not is_claim(name):
                continue
            elif name.endswith("/"):
                stack.append(_list(root, name, entering, failed))
            else:
                yield name
    finally:
        for listing in stack:
            listing.close()


def _list(
    root: str, prefix: str, entering: Callable[[str], object], failed: Callable[[str, OSError], object]
) -> Generator[str, None, None]:
    entering(prefix)
    try:
        with os.scandir(f"{root}/{prefix}") as entries:
            for entry in entries:
                if entry.is_dir(follow_symlinks=False):
                    if not is_ignored(entry.name):
                        yield f"{prefix}{entry.name}/"
                elif not is_ignored(entry.name) or is_claim(entry.name):
                    yield prefix + entry.name
    except OSError as error:
        if not (prefix and isinstance(error, FileNotFoundError)):
            failed(prefix, error)


@dataclass(slots=True)
class Census:
    files: int = 0
    size: int = 0
    oldest: float | None = None
    """When the longest-waiting file arrived or last changed, as `time.time` counts."""
    set_aside: int = 0
    unknown: bool = False
    """There are files that the queue has not heard of."""
    trouble: str = ""
    cpu_seconds: float = field(default=0.0, compare=False)


def take_census(
    root: str, exclusions: Exclusions, known: Container[str], checkpoint: Callable[[], None]
) -> Census:
    started = time.thread_time()
    census = Census()

    def failed(prefix: str, error: OSError) -> None:
        census.trouble = census.trouble or f"{root}/{prefix}: {describe(error)}"

    for name in walk(root, exclusions, failed=failed):
        try:
            status = os.lstat(f"{root}/{name}")
        except OSError:
            continue
        census.files += 1
        census.size += status.st_size
        census.oldest = min(census.oldest or status.st_ctime, status.st_ctime)
        census.unknown = census.unknown or name not in known
        if census.files % 1024 == 0:
            checkpoint()
    census.set_aside = sum(1 for _ in walk(f"{root}/{SET_ASIDE_FILES}", Exclusions()))
    census.cpu_seconds = time.thread_time() - started
    return census
