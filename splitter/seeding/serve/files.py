"""From a URL's path to an open file, never one outside the served folder."""

import os
import stat
from pathlib import Path
from urllib.parse import unquote_to_bytes

from splitter.common.errors import UsageError, describe


class ServedFolder:
    def __init__(self, path: Path) -> None:
        try:
            self._root = path.resolve(strict=True)
            os.close(os.open(self._root, os.O_RDONLY | os.O_DIRECTORY))
        except (OSError, RuntimeError) as error:
            raise UsageError(f"cannot serve {path}: {describe(error)}") from None

    def open(self, raw_path: str) -> int:
        """A descriptor of the regular file that this percent-encoded path names, or OSError."""
        name = os.fsdecode(unquote_to_bytes(raw_path.encode(errors="surrogateescape")))
        parts = [part for part in name.split("/") if part]
        if "\0" in name or ".." in parts or name.endswith("/"):
            raise FileNotFoundError
        real = Path(os.path.realpath(self._root.joinpath(*parts)))
        if not real.is_relative_to(self._root) or not stat.S_ISREG(real.stat().st_mode):
            raise FileNotFoundError
        descriptor = self._descend(real.relative_to(self._root).parts)
        if not stat.S_ISREG(os.fstat(descriptor).st_mode):
            os.close(descriptor)
            raise FileNotFoundError
        return descriptor

    def _descend(self, parts: tuple[str, ...]) -> int:
        # The path had no symlinks left when it was checked; follow none that has been swapped in since.
        descriptor = os.open(self._root, os.O_RDONLY | os.O_DIRECTORY)
        for part in parts:
            parent = descriptor
            try:
                descriptor = os.open(part, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=parent)
            finally:
                os.close(parent)
        return descriptor
