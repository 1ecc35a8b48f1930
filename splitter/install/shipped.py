"""The units, sample config and monitoring files that come with splitter, made to fit this installation."""

import os
import sys
from collections.abc import Iterator
from pathlib import Path

from splitter.common.errors import UsageError

PLACEHOLDER = b"/usr/local/bin/splitter"
# What ProtectHome= and PrivateTmp= hide from the services.
HIDDEN_FOLDERS = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def shipped_files() -> Iterator[tuple[Path, bytes]]:
    """Each file's path below deploy/, and its content."""
    for path in sorted(_folder().rglob("*")):
        if path.is_file() and path.suffix not in (".py", ".pyc"):
            name = path.relative_to(_folder())
            yield name, shipped(str(name))


def shipped(name: str) -> bytes:
    content = (_folder() / name).read_bytes()
    return content.replace(PLACEHOLDER, _command_line().encode()) if name.endswith(".service") else content


def _folder() -> Path:
    """A wheel carries a copy of deploy/, and a checkout has the original."""
    here = Path(__file__).parent
    return here / "deploy" if (here / "deploy").is_dir() else here.parents[1] / "deploy"


def _command() -> list[str]:
    script = Path(sys.argv[0])
    return [sys.executable, "-m", "splitter"] if script.suffix == ".py" else [str(script.resolve())]


def _command_line() -> str:
    program, *arguments = _command()
    if not program.isprintable() or any(each in program for each in "\"'\\"):
        raise UsageError(f"systemd cannot run {program}: install splitter in a folder with a plainer name")
    return " ".join([unit_word(program), *arguments])


def unit_word(text: str) -> str:
    """`text` as one word of a unit's setting, in which systemd expands no specifier."""
    escaped = text.replace("%", "%%").replace("\\", "\\\\").replace('"', '\\"')
    return f'"{escaped}"' if any(each in text for each in " \"'\\") else escaped


def hidden_by(path: str | Path) -> str | None:
    """The folder above `path` that the services cannot see."""
    ways = (Path(os.path.abspath(path)), Path(os.path.realpath(path)))
    return next((each for each in HIDDEN_FOLDERS for way in ways if way.is_relative_to(each)), None)


def installation_problem() -> str | None:
    """Why the services could not run this installation."""
    for path in (_command()[0], sys.executable):
        if folder := hidden_by(path):
            return (
                f"the services cannot see {folder}, and so cannot run {path}: "
                "install splitter with the system's Python, in a folder such as /opt/splitter"
            )
    return None
