"""Reading a pairing code from a terminal, where no end of file says that a paste of several lines is over."""

import os
import select
import sys
import termios

from splitter.common.errors import UsageError
from splitter.install import pairing

MOST_PASTED_BYTES = 1 << 16
# The lines of one paste follow each other faster than this.
PAUSE_SECONDS = 0.3
_LOCAL_MODES = 3


def read_code() -> bytes:
    if sys.stdin is None:
        return b""
    if not sys.stdin.isatty():
        return sys.stdin.buffer.read(MOST_PASTED_BYTES)
    terminal = sys.stdin.fileno()
    before, silent = termios.tcgetattr(terminal), termios.tcgetattr(terminal)
    silent[_LOCAL_MODES] &= ~termios.ECHO
    termios.tcsetattr(terminal, termios.TCSAFLUSH, silent)
    try:
        _prompt("Paste the pairing code, which is not shown, and press Enter: ")
        return _read_lines(terminal)
    finally:
        # Flushing keeps the rest of a paste from the shell and its history.
        termios.tcsetattr(terminal, termios.TCSAFLUSH, before)
        _prompt("\n")


def _read_lines(terminal: int) -> bytes:
    pasted, asked = b"", False
    while len(pasted) < MOST_PASTED_BYTES and (line := os.read(terminal, MOST_PASTED_BYTES)):
        pasted += line
        paused = not select.select([terminal], [], [], PAUSE_SECONDS)[0]
        if paused and ((asked and not line.strip()) or not _lacks_more(pasted)):
            break
        if asked := paused:
            _prompt("\nPaste the rest, or press Enter if that was all: ")
    return pasted


def _lacks_more(pasted: bytes) -> bool:
    try:
        pairing.decode(pasted)
    except UsageError as error:
        return isinstance(error, pairing.Incomplete)
    return False


def _prompt(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)
