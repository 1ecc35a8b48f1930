"""The first release, built from git history."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.programs import need

COMMIT = "ede4239"
LAUNCHER = """#!{python}
import sys
sys.path.insert(0, {folder!r})
import splitter.transfer  # only the release has it, so this is not the checkout
from splitter.cli.main import main
main()
"""


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The path of its `splitter` command."""
    folder = tmp_path_factory.mktemp("released")
    archive = subprocess.run(
        [need("git"), "archive", COMMIT, "splitter"], cwd=Path(__file__).parents[1], capture_output=True
    )
    if archive.returncode:
        pytest.skip(f"commit {COMMIT} is not in this checkout's history")
    subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
    command = folder / "command"
    command.write_text(LAUNCHER.format(python=sys.executable, folder=str(folder)))
    command.chmod(0o755)
    return str(command)
