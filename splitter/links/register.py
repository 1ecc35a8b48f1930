"""What the commands on one state folder know together: the uplinks, and the caps of the daemon's config.

This is not in the usage file, because earlier releases rewrite that without the keys that they do not know.
"""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from splitter.common.errors import SplitterError
from splitter.links.identity import Uplink
from splitter.links.state_file import StateFile, Unwritable, checked
from splitter.net.devices import Marks

T = TypeVar("T")
FILE_NAME = "uplinks.json"


@dataclass(frozen=True)
class Cap:
    size: int
    billing_day: int


@dataclass
class Known:
    uplinks: dict[str, Uplink] = field(default_factory=dict)
    named: dict[str, str] = field(default_factory=dict)
    """For each `via`, the uplink that it meant when it first had a cap or a priority."""
    caps: dict[str, Cap] = field(default_factory=dict)
    """By the uplink's key, or by the name of a link that has no uplink."""
    config: str = ""
    """The file that the caps are from."""

    def suspects(self, key: str) -> list[str]:
        return self.uplinks[key].may_be if key in self.uplinks else []

    def accounts(self, key: str) -> set[str]:
        """Those that count against this key's cap: its own, and those of every uplink that may be it."""
        sharing = (each for other, each in self.uplinks.items() if key == other or key in each.may_be)
        return {key, *(account for each in sharing for account in each.accounts)}


class Register:
    def __init__(self, directory: Path | None) -> None:
        """Raises SplitterError if the file is unusable, since it may hold a cap."""
        loss = "forget the uplinks and the config's caps"
        self._file = None if directory is None else StateFile(directory / FILE_NAME, _parse, Known, loss)
        self.known = self._file.read() if self._file else Known()
        self.unsaved = False

    def refresh(self) -> bool:
        """Learn what other processes have written. False if that is nothing."""
        if self._file is None or self.unsaved or not self._file.changed:
            return False
        with suppress(SplitterError):
            self.known = self._file.read()
        return True

    def update(self, change: Callable[[Known], T]) -> T:
        """`change` may be called twice. If the folder is unwritable, its effect is kept in memory."""
        self.refresh()
        before = copy.deepcopy(self.known)
        result = change(self.known)
        if self._file is None or (self.known == before and not self.unsaved):
            return result
        try:
            with self._file.locked():
                if self._file.changed:
                    self.known = self._file.read()
                    result = change(self.known)
                self._file.write(asdict(self.known))
            self.unsaved = False
        except Unwritable:
            self.unsaved = True
        return result


def _parse(stored: Any) -> Known:
    uplinks = {
        key: Uplink(
            checked(each["device"], str),
            Marks(**{kind: checked(each["marks"][kind], str) for kind in asdict(Marks())}),
            list(dict.fromkeys([key, *(checked(name, str) for name in checked(each["accounts"], list))])),
            # An uplink may have been deleted by hand.
            [other for other in checked(each["may_be"], list) if other in stored["uplinks"]],
            checked(each["metered"], bool),
            checked(each["moved"], bool),
        )
        for key, each in stored["uplinks"].items()
    }
    caps = {
        key: Cap(checked(each["size"], int), checked(each["billing_day"], int))
        for key, each in stored["caps"].items()
    }
    if not all(1 <= each.billing_day <= 31 for each in caps.values()):
        raise ValueError(caps)
    named = {via: key for via, key in stored["named"].items() if key in uplinks}
    return Known(uplinks, named, caps, checked(stored["config"], str))
