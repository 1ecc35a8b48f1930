"""The one logger: structlog, loaded by the first line that is written.

Loading it is a tenth of the start-up time, and a send that goes well logs nothing.
"""

from collections.abc import Callable
from typing import Any


class Log:
    def __init__(self) -> None:
        self._set_up: Callable[[], None] | None = None
        self.verbose = True

    def configure(self, set_up: Callable[[], None], *, verbose: bool) -> None:
        """`set_up` runs before the next line is written."""
        self._set_up, self.verbose = set_up, verbose

    def debug(self, event: str, **fields: object) -> None:
        if self.verbose:
            self._logger().debug(event, **fields)

    def info(self, event: str, **fields: object) -> None:
        self._logger().info(event, **fields)

    def warning(self, event: str, **fields: object) -> None:
        self._logger().warning(event, **fields)

    def error(self, event: str, **fields: object) -> None:
        self._logger().error(event, **fields)

    def _logger(self) -> Any:
        if set_up := self._set_up:
            set_up()
            self._set_up = None
        import structlog

        return structlog.get_logger()


log = Log()
