"""The folders that a daemon needs, and keeping a second daemon out of them."""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from splitter.common.errors import SplitterError, describe
from splitter.common.files import names_file
from splitter.common.locks import locked
from splitter.daemon.config import Config

LOCK_NAME = "daemon.lock"
_TAKEN = "another splitter daemon is already running on"


def configured_folders(config: Config) -> dict[str, Path]:
    """The folders that the daemon writes to, each under its config key."""
    if config.spool is None:
        return {}
    folders = {"source.spool": config.spool.folder, "source.archive": config.spool.archive}
    return {key: folder for key, folder in folders.items() if folder is not None}


def folder_problem(folder: Path) -> str | None:
    """Why this user could neither use the folder nor create it."""
    nearest = next(each for each in (folder, *folder.parents) if os.path.exists(each))
    if nearest.is_dir() and os.access(nearest, os.R_OK | os.W_OK | os.X_OK):
        return None
    return (
        f"cannot {'write to' if nearest == folder else 'create'} {folder}: make it a folder that this user "
        "may write to, and under systemd list it in ReadWritePaths="
    )


def prepare_folders(config: Config) -> None:
    for key, folder in configured_folders(config).items():
        if problem := folder_problem(folder):
            # Not a UsageError, whose status the unit takes as final: the folder may be mounted later.
            raise SplitterError(f"{config.path}: {key}: {problem}")
        folder.mkdir(parents=True, exist_ok=True)


@contextmanager
def lock_state(folder: Path) -> Iterator[None]:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / LOCK_NAME, os.O_RDONLY | os.O_CREAT, 0o644)
    except OSError as error:
        raise SplitterError(
            f"cannot use the state folder {folder}: {describe(error)}; set STATE_DIRECTORY to a writable one"
        ) from None
    with locked(descriptor, f"{_TAKEN} the state folder {folder}: stop it, or set another STATE_DIRECTORY"):
        yield


class SpoolLock:
    """The lock is on the folder itself, so a folder that has been put in its place needs a new one."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._held = ExitStack()
        self._renewing = threading.Lock()
        self._descriptor = self._take()

    def renew(self) -> None:
        """Blocks. Raises SplitterError if another daemon has got there first."""
        # A missing folder is reported by the census.
        with self._renewing, suppress(OSError):
            if not names_file(self._folder, self._descriptor):
                self._descriptor = self._take()

    def close(self) -> None:
        self._held.close()

    def _take(self) -> int:
        descriptor, held = os.open(self._folder, os.O_RDONLY), ExitStack()
        refusal = f"{_TAKEN} the spool {self._folder}: stop it, or choose another spool"
        held.enter_context(locked(descriptor, refusal))
        self._held.close()
        self._held = held
        return descriptor
