"""The earlier releases, built from git history."""

import subprocess
import sys
from pathlib import Path

import pytest

from splitter.common.release import RELEASE
from tests.programs import need

UNTOLD = "older than 0.3.0 and does not tell its version"
UNTOLD_AND_OURS = f"it is {UNTOLD}; this splitter is {RELEASE}"
LAUNCHER = """#!{python}
import sys
sys.path.insert(0, {folder!r})
import splitter
assert splitter.__file__.startswith({folder!r})
from splitter.cli.main import main
main()
"""


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """0.1.0"""
    return build("ede4239", tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
    """0.2.0, which calls itself 0.1.0."""
    return build("9e375b0", tmp_path_factory.mktemp("released"))


def build(commit, folder):
    """The path of its `splitter` command."""
    archive = subprocess.run(
        [need("git"), "archive", commit, "splitter"], cwd=Path(__file__).parents[1], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"commit {commit} is not in this checkout's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    command = folder / "command"
    command.write_text(LAUNCHER.format(python=sys.executable, folder=str(folder)))
    command.chmod(0o755)
    return str(command)
