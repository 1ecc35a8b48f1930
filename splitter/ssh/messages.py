"""The two lines that cross the ssh connection, each a marker and a JSON object. docs/wire.md lists them."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from splitter.common.errors import SplitterError

VERSION = 1
MARKER = b"splitter-ssh "
LONGEST_LINE = 64 << 10
GOODBYE = b"end\n"


def encode(**fields: object) -> bytes:
    return MARKER + json.dumps({"version": VERSION, **fields}).encode() + b"\n"


def decode(line: bytes) -> dict[str, Any] | None:
    """None for any other line, such as a login script prints."""
    if MARKER not in line:
        return None
    try:
        fields = dict(json.loads(line.partition(MARKER)[2]))
    except (ValueError, TypeError):
        raise SplitterError("a message over ssh is damaged") from None
    if fields.get("version") != VERSION:
        raise SplitterError("the two hosts' versions of splitter do not match: upgrade the older one")
    return fields


@contextmanager
def nameless_file(content: bytes) -> Iterator[Path]:
    """A path to `content`, since OpenSSL wants paths. Nothing is left behind, however the process ends."""
    in_memory = hasattr(os, "memfd_create")
    with open(os.memfd_create("splitter"), "w+b") if in_memory else tempfile.TemporaryFile() as file:
        file.write(content)
        file.seek(0)
        yield Path(f"/dev/fd/{file.fileno()}")
