"""What has become of the files that were asked for, and how far the rest have come."""

import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from splitter.common.log import log
from splitter.common.progress import Progress
from splitter.common.text import printable
from splitter.send.transfer import Tally


class Outcomes:
    def __init__(self, on_failure: Callable[[str, str], None] = lambda name, reason: None) -> None:
        self.tally = Tally()
        self._on_failure = on_failure
        self._under_way: dict[Progress, str] = {}

    @property
    def current_file(self) -> str | None:
        """The file that has been under way the longest."""
        return next(iter(self._under_way.values()), None)

    @property
    def done_bytes(self) -> int:
        return self.tally.size + self.tally.passed_size + sum(each.arrived for each in self._under_way)

    @property
    def owner_keeps(self) -> int:
        """What a restored folder still allows its owner. A rerun must be able to add what failed."""
        return stat.S_IRWXU if self.tally.failed else stat.S_IRUSR | stat.S_IXUSR

    def expect(self, size: int) -> None:
        """Add to the total that progress is shown against."""
        self.tally.expected_size = (self.tally.expected_size or 0) + size

    @contextmanager
    def under_way(self, name: str) -> Iterator[Progress]:
        self._under_way[progress := Progress()] = name
        try:
            yield progress
        finally:
            del self._under_way[progress]

    def stored(self, name: str, size: int, resumed: int = 0) -> None:
        self.tally.files += 1
        self.tally.size += size
        self.tally.resumed_bytes += resumed
        log.debug("got", name=printable(name), bytes=size)

    def renamed(self, name: str, stored_as: str) -> None:
        """Besides `stored` or `already_there`, for a file that has a dated name."""
        self.tally.renamed.append({"name": name, "stored_as": stored_as})

    def already_there(self, size: int) -> None:
        self.tally.already_there += 1
        self.tally.passed_size += size

    def skipped(self, size: int) -> None:
        self.tally.skipped += 1
        self.tally.passed_size += size

    def failed(self, name: str, reason: str, size: int = 0) -> None:
        self.tally.failed_size += size
        self.tally.failed.append({"name": name, "reason": reason})
        self._on_failure(name, reason)
