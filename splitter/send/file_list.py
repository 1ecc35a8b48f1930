"""A list of the files to send, as `--files-from` takes it.

A listed file may be deleted afterwards, so a name is never tidied into that of another file.
"""

import codecs
import errno
import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from splitter.common.errors import UsageError, describe
from splitter.common.text import MAX_TEXT_BYTES, decode_text, printable
from splitter.send.walk import STANDARD_INPUT, Root, chosen_parts, distinct, own_folders, parts_of

_WIDE_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_WIDE_ENCODINGS = ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
_HINTS = (
    (re.compile(r"\r"), "it has a carriage return in the list: give all lines the same ending"),
    (re.compile(r"\s\Z"), "it ends with a blank in the list: remove that if it is no part of the name"),
    (re.compile(r"\A\s"), "it starts with a blank in the list: remove that if it is no part of the name"),
    (re.compile(r"""\A(["']).*\1\Z"""), "quotes in the list count as part of the name"),
    (re.compile(r"\\"), "a backslash in the list counts as part of the name: separate folders with /"),
    (re.compile("[\udc80-\udcff]"), "it is not UTF-8 in the list: save the list as UTF-8"),
)
_Exists = Callable[[str], bool]


class FileList(NamedTuple):
    """Still undivided, since what its names are can depend on which files exist."""

    data: bytes
    shown: str


def read_list(source: str) -> FileList:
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
    return FileList(data, shown)


def with_listed(roots: Sequence[Root], listing: FileList) -> list[Root]:
    """Add the listed names to the roots.

    If one of the roots is a folder, the names choose files from it. Otherwise they are paths, and arrive
    under those paths.
    """
    folders = [root for root in roots if root.is_named_folder]
    if len(folders) > 1:
        raise UsageError("the list chooses from one folder, and several were named")
    base, own = folders[0] if folders else None, own_folders()

    def exists(name: str) -> bool:
        return _may_exist(f"{base.path}/{_relative(name, base)}" if base else name)

    listed = [_listed(name, base, own) for name in _names(listing, exists)]
    # `find` lists a folder before the files in it, and does not mean all of them by that.
    parents = {str(parent) for root in listed for parent in Path(str(root.path)).parents}
    chosen = [root for root in listed if root.path not in parents]
    if any(not root.name and root.path == "/" for root in chosen):
        raise UsageError("the root folder has no name to arrive under; list the folders in it")
    return distinct([*(root for root in roots if not root.is_named_folder), *chosen])


def _listed(text: str, base: Root | None, own: Sequence[list[str]]) -> Root:
    parts = parts_of(_relative(text, base) if base else text)
    if ".." in parts:
        raise UsageError(f"{printable(text)} has .. in it, so it has no name to arrive under")
    hint = next((hint for oddity, hint in _HINTS if oddity.search(text)), "")
    if base is None:
        return Root("/".join(parts), os.path.abspath(text), listed_parts=chosen_parts(text, own), hint=hint)
    name, path = "/".join([base.name, *parts]).removeprefix("/"), "/".join([str(base.path), *parts])
    return Root(name, path, base.anchor, len(parts), base.borrowed, hint=hint)


def _relative(text: str, base: Root) -> str:
    for folder in (str(base.path), base.typed):
        if folder.startswith("/") and f"{text}/".startswith(f"{folder}/"):
            return text.removeprefix(folder)
    return text


def _may_exist(path: str) -> bool:
    try:
        os.lstat(path)
    except OSError as error:
        return error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ENAMETOOLONG)
    except ValueError:
        return False
    return True


def _names(listing: FileList, exists: _Exists) -> list[str]:
    """One name a line, or NUL after each as `find -print0` writes them. Names need not be UTF-8."""
    if listing.data.startswith(_WIDE_MARKS):
        text = decode_text(*listing)
    else:
        text = os.fsdecode(listing.data.removeprefix(codecs.BOM_UTF8))
    if "\0" not in text:
        return _names_in_lines(text, exists)
    names = [name for name in text.split("\0") if name]
    wide = _as_unmarked_wide_text(listing.data, names, exists)
    if wide is None:
        return names
    present = [exists(name) for name in names if parts_of(name)]
    if all(present):
        return names
    if 2 * sum(present) >= len(present):
        raise UsageError(
            f"{listing.shown} could be UTF-16 text or names separated by NULs: "
            "save it as UTF-8, or list only files that exist"
        )
    return _names_in_lines(wide, exists)


def _as_unmarked_wide_text(data: bytes, between_nuls: Sequence[str], exists: _Exists) -> str | None:
    """The list as UTF-16 or UTF-32, if anything speaks for that. Nearly any bytes can be decoded so."""
    stray_line_ends = [end for end in "\r\n" if end in between_nuls and not exists(end)]
    for encoding in _WIDE_ENCODINGS:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" in text:
            continue
        lines = filter(parts_of, re.split("[\r\n]", text))
        if any(end in text for end in stray_line_ends) or any(map(exists, lines)):
            return text
    return None


def _names_in_lines(text: str, exists: _Exists) -> list[str]:
    return [line for line in _lines(text, exists) if line and not _is_remark(line, exists)]


def _lines(text: str, exists: _Exists) -> list[str]:
    """A carriage return ends a line only if all lines end so. Elsewhere it is part of a name."""
    if "\n" not in text:
        return [text] if exists(text) else text.split("\r")
    lines = text.split("\n")
    if text.count("\r\n") < text.count("\n"):
        return lines
    return [_without_return(line, exists) for line in lines]


def _without_return(line: str, exists: _Exists) -> str:
    name = line.removesuffix("\r")
    if name in (line, "") or not exists(line):
        return name
    if exists(name):
        raise UsageError(
            f"{printable(name)} exists with and without a carriage return at its end: "
            "separate the names with NULs, as find -print0 does"
        )
    return line


def _is_remark(line: str, exists: _Exists) -> bool:
    """A comment or a line of blanks, unless a file or folder is named so."""
    return line.lstrip()[:1] in ("", "#", ";") and not exists(line.partition("/")[0])
