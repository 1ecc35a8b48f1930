"""What the metrics port reads. The hub starts the port, so the port knows it only by this."""

from collections.abc import Iterable, Mapping
from typing import Protocol

from splitter.telemetry.series import Series


class Observed(Protocol):
    @property
    def has_engine(self) -> bool: ...

    @property
    def searches(self) -> Mapping[int, int]:
        """How many searches took each number of rounds."""

    def series(self) -> Iterable[Series]: ...

    def status(self) -> Mapping[str, object]: ...

    def history(self) -> Iterable[Mapping[str, object]]: ...

    def problems(self) -> list[str]: ...
