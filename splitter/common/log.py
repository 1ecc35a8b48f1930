"""The one logger.

A command configures it, and it then writes through structlog, which the first line loads: that is a tenth of
the start-up time, and a send that goes well logs nothing. In somebody else's program, lines go to the
standard library's logger `splitter`.
"""

import logging
from collections.abc import Callable

_IN_A_PROGRAM = logging.getLogger("splitter")


class Log:
    def __init__(self) -> None:
        self._set_up: Callable[[], None] | None = None
        self._configured = False
        self.verbose = True

    def configure(self, set_up: Callable[[], None], *, verbose: bool) -> None:
        """`set_up` runs before the next line is written."""
        self._set_up, self._configured, self.verbose = set_up, True, verbose

    def debug(self, event: str, **fields: object) -> None:
        if self.verbose:
            self._write("debug", event, fields)

    def info(self, event: str, **fields: object) -> None:
        self._write("info", event, fields)

    def warning(self, event: str, **fields: object) -> None:
        self._write("warning", event, fields)

    def error(self, event: str, **fields: object) -> None:
        self._write("error", event, fields)

    def _write(self, level: str, event: str, fields: dict[str, object]) -> None:
        if self._configured:
            if set_up := self._set_up:
                set_up()
                self._set_up = None
            import structlog

            getattr(structlog.get_logger(), level)(event, **fields)
        # Without any handler, the standard library would print warnings itself.
        elif (
            _IN_A_PROGRAM.isEnabledFor(number := getattr(logging, level.upper()))
            and _IN_A_PROGRAM.hasHandlers()
        ):
            _IN_A_PROGRAM.log(
                number, " ".join([event, *(f"{key}={value!r}" for key, value in fields.items())])
            )


log = Log()
