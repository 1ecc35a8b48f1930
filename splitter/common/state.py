"""Where durable state lives, and how to write it so that a crash leaves the old file or the new."""

import os
from pathlib import Path

from splitter.common.errors import UsageError
from splitter.common.files import sync_folder


def state_directory() -> Path:
    """The folder may not exist yet: whoever writes creates it."""
    # systemd joins several StateDirectory= entries with colons.
    if given := os.environ.get("STATE_DIRECTORY", "").partition(":")[0]:
        return Path(given).absolute()
    base = Path(os.environ.get("XDG_STATE_HOME", ""))
    if base.is_absolute():
        return base / "splitter"
    try:
        return Path.home() / ".local/state/splitter"
    except RuntimeError:
        raise UsageError("this user has no home folder: set STATE_DIRECTORY to a folder for state") from None


def sync_directory(directory: Path) -> None:
    """Make the names in a folder durable."""
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        sync_folder(descriptor)
    finally:
        os.close(descriptor)


def write_atomically(path: Path, data: bytes, mode: int = 0o644) -> None:
    """Replace `path` durably, creating its folder. Blocks; on OSError the old content stands."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{os.urandom(8).hex()}.tmp")
    try:
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise
    sync_directory(path.parent)
