"""A versioned JSON file in the state folder, which several processes read and replace."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Generic, TypeVar

from splitter.common.errors import SplitterError, describe
from splitter.common.locks import locked
from splitter.common.state import write_atomically

T = TypeVar("T")
VERSION = 1


class Unwritable(SplitterError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"cannot keep monthly usage in {path}: {cause}; fix that or set STATE_DIRECTORY to another folder"
        )


class StateFile(Generic[T]):
    def __init__(self, path: Path, parse: Callable[[Any], T], empty: Callable[[], T], loss: str) -> None:
        """`loss` completes "delete it to"."""
        self.path, self._parse, self._empty, self._loss = path, parse, empty, loss
        self._read_at: tuple[int, int, int] | None = None

    @property
    def changed(self) -> bool:
        """Whether it was replaced since `read`. Cheap enough for every round."""
        return self._stamp() != self._read_at

    def read(self) -> T:
        stamp = self._stamp()
        content = self._empty() if stamp is None else self._load()
        self._read_at = stamp
        return content

    def _load(self) -> T:
        try:
            stored = json.loads(self.path.read_bytes())
            if stored["version"] > VERSION:
                raise SplitterError(
                    f"{self.path} has format {stored['version']}, and this splitter reads {VERSION}: "
                    "upgrade splitter"
                )
            return self._parse(stored)
        except OSError as error:
            raise SplitterError(f"cannot read {self.path}: {describe(error)}") from error
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise SplitterError(
                f"{self.path} is damaged: restore it, or delete it to {self._loss}"
            ) from error

    @contextmanager
    def locked(self) -> Iterator[None]:
        """For a `read` and the `write` that follows from it."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            # The lock is on the folder because each write replaces the file.
            with locked(os.open(self.path.parent, os.O_RDONLY)):
                yield
        except OSError as error:
            raise Unwritable(self.path, describe(error)) from error

    def write(self, content: dict[str, Any]) -> None:
        write_atomically(self.path, json.dumps({"version": VERSION, **content}, indent=1).encode())

    def check_writable(self) -> None:
        with self.locked():
            if not os.access(self.path.parent, os.W_OK):
                raise Unwritable(self.path, "the folder is read-only")

    def _stamp(self) -> tuple[int, int, int] | None:
        try:
            found = os.stat(self.path)
        except OSError:
            return None
        return found.st_ino, found.st_mtime_ns, found.st_size


def checked(value: object, kind: type[T]) -> T:
    """For a parser: the value, if it is of that kind and not negative."""
    if not isinstance(value, kind) or (isinstance(value, int) and value < 0):
        raise ValueError(value)
    return value
