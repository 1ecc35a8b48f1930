"""Running the real command."""

import json
import os
import pty
import subprocess
import threading
import time
import urllib.request
from collections import deque
from contextlib import contextmanager, suppress

from tests.programs import SPLITTER

TIMEOUT = 60


def splitter(*arguments, program=None, **options):
    return subprocess.run(
        [program or SPLITTER, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=TIMEOUT,
        **options,
    )


@contextmanager
def started(*arguments, program=None, under=(), **options):
    """The running command, which is killed at the end if it has not ended."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(
        [*under, program or SPLITTER, *map(str, arguments)], text=True, **pipes | options
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def logged(process, event):
    """Read the process's log up to this event."""
    seen = []
    for line in process.stderr:
        seen.append(line)
        if line.startswith("{") and (entry := json.loads(line))["event"] == event:
            return entry
    raise AssertionError(f"the log ended without {event!r}: {seen}")


def on_a_terminal(*command):
    """The exit status, and everything that the command wrote to its terminal."""
    ours, theirs = pty.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(list(map(str, command)), stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        screen = b""
        with suppress(OSError):
            while chunk := os.read(ours, 65536):
                screen += chunk
    os.close(ours)
    return process.returncode, screen.decode()


def fetch(url):
    with urllib.request.urlopen(url, timeout=TIMEOUT) as reply:
        return reply.read().decode()


def until(condition):
    deadline = time.monotonic() + TIMEOUT
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


@contextmanager
def receiving(folder, *arguments, listen="tcp://127.0.0.1:0", drain=False, **options):
    """A real receiver, with the URL that it listens on as `.url`. With `drain`, its log is thrown away."""
    with started("receive", "--listen", listen, "--dir", folder, *arguments, **options) as process:
        process.url = logged(process, "listening")["url"]
        if drain:
            threading.Thread(target=deque, args=(process.stderr, 0), daemon=True).start()
        yield process


def only_line(result, status):
    """The one line that a failing command is allowed."""
    assert result.returncode == status, result.stderr
    (line,) = result.stderr.splitlines()
    return line
