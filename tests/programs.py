"""Finding the programs that tests run."""

import os
import shutil
import socket
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(sys.executable).parent
SPLITTER = str(SCRIPTS / "splitter")
# An audit event, for quick.py.
PROGRAM_NEEDED = "tests.programs.need"


def need(program):
    """The program's path; skips the test, naming it, if it is missing."""
    sys.audit(PROGRAM_NEEDED, program)
    path = shutil.which(
        program, path=os.pathsep.join([str(SCRIPTS), *os.get_exec_path(), "/usr/sbin", "/sbin"])
    )
    if path is None:
        pytest.skip(f"{program} is not installed")
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
