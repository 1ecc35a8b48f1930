"""The earlier releases, built from git history."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.programs import need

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
    return build("ede4239", tmp_path_factory.mktemp("released"))


@pytest.fixture(scope="session")
def second_release(tmp_path_factory):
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
