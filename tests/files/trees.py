"""Making and reading trees of files, and sending them with the real command."""

import json
import os
from contextlib import suppress
from pathlib import Path

from tests.command import splitter

MIB = 1 << 20


def plant(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content)


def contents(root):
    """Every regular file by its relative name, hidden ones too. A daemon may remove some meanwhile."""
    found = {}
    for folder, _, names in os.walk(root):
        for path in (Path(folder, name) for name in names):
            with suppress(FileNotFoundError):
                if path.is_file() and not path.is_symlink():
                    found[os.path.relpath(path, root)] = path.read_bytes()
    return found


def send(*arguments, status=0, **options):
    """The JSON report, with the payload that crossed the links as `carried`."""
    done = splitter("send", *arguments, "--json", **options)
    assert done.returncode == status, done.stderr
    report = json.loads(done.stdout)
    return report | {"carried": sum(link["delivered_bytes"] for link in report.get("links", ()))}


def partial_bytes(folder):
    size = 0
    for path in folder.glob(".splitter-*.part"):
        with suppress(FileNotFoundError):
            size += path.stat().st_blocks * 512
    return size


def rewrite_unseen(path, content):
    """New content of the same size, under the old modification time."""
    before = path.stat()
    with path.open("r+b") as file:
        file.write(content)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
