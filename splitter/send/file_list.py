"""A list of the files to send, as `--files-from` takes it."""

import codecs
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from splitter.common.errors import UsageError, describe
from splitter.common.text import MAX_TEXT_BYTES, decode_text, printable
from splitter.send.walk import STANDARD_INPUT, Root, distinct


def read_list(source: str) -> list[str]:
    """One name a line, or NUL after each as `find -print0` writes them. Names need not be UTF-8."""
    shown = "standard input" if source == STANDARD_INPUT else printable(source)
    try:
        with open(
            sys.stdin.fileno() if source == STANDARD_INPUT else source, "rb", closefd=source != STANDARD_INPUT
        ) as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot read {shown}: {describe(error)}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise UsageError(f"{shown} is too large: the limit is {MAX_TEXT_BYTES} bytes")
    if _is_wide(data):
        names = decode_text(data, shown).split("\n")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        names = list(map(os.fsdecode, data.split(b"\0") if b"\0" in data else data.splitlines()))
    return [name for name in names if name.strip()]


def _is_wide(data: bytes) -> bool:
    """UTF-16 or UTF-32, as Windows saves text."""
    marks = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
    return data.startswith(marks) or b"\n\0" in data or b"\0\n" in data or b"\r\0" in data


def with_listed(roots: Sequence[Root], names: Sequence[str]) -> list[Root]:
    """Add the listed names to the roots.

    If one of the roots is a folder, the names choose files from it. Otherwise they are paths, and arrive
    under those paths.
    """
    folders = [root for root in roots if root.anchor]
    if len(folders) > 1:
        raise UsageError("the list chooses from one folder, and several were named")
    listed = [_listed(name, folders[0] if folders else None) for name in names]
    # `find` lists a folder before the files in it, and does not mean all of them by that.
    parents = {str(parent) for root in listed for parent in Path(root.name).parents}
    chosen = [root for root in listed if root.name and root.name not in parents]
    return distinct([*(root for root in roots if not root.anchor), *chosen])


def _listed(text: str, base: Root | None) -> Root:
    relative = text.removeprefix(f"{base.path}/") if base else text
    parts = [part for part in relative.split("/") if part not in ("", ".")]
    if ".." in parts:
        raise UsageError(f"{printable(text)} has .. in it, so it has no name to arrive under")
    if base is None:
        return Root("/".join(parts), os.path.abspath(text), listed=True)
    return Root("/".join([base.name, *parts]), "/".join([str(base.path), *parts]), base.anchor, bool(parts))
