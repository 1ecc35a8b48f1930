"""The names that a user wants left out, as gitignore patterns.

Like git, this compares bytes, so `?` does not stand for a letter that takes two.
"""

import os
import re
import string
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from splitter.common.errors import UsageError
from splitter.common.text import printable

_VISIBLE = string.ascii_letters + string.digits + string.punctuation
_NAMED_CLASSES = {
    "alnum": string.ascii_letters + string.digits,
    "alpha": string.ascii_letters,
    "blank": " \t",
    "cntrl": "".join(map(chr, [*range(32), 127])),
    "digit": string.digits,
    "graph": _VISIBLE,
    "lower": string.ascii_lowercase,
    "print": _VISIBLE + " ",
    "punct": string.punctuation,
    "space": " \t\n\r",
    "upper": string.ascii_uppercase,
    "xdigit": string.hexdigits,
}
_TOKEN = re.compile(rb"\\?.", re.DOTALL)
_CLASS_MEMBER = re.compile(rb"\[:(?P<name>[^]]*):]|\\?(?P<first>.)(?:-(?!])\\?(?P<last>.))?", re.DOTALL)
_STAR, _SLASH, _ESCAPED_SLASH = b"*", b"/", b"\\/"


class _Rule(NamedTuple):
    expression: re.Pattern[bytes]
    excludes: bool
    folders_only: bool
    anchored: bool
    """It is matched against the whole path, not only against the last part."""


class Exclusions:
    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self.patterns = tuple(patterns)
        self._last_first: list[_Rule] = []
        for pattern in patterns:
            try:
                self._last_first.append(_rule(os.fsencode(pattern)))
            except ValueError as error:
                raise UsageError(f"'{printable(pattern)}' is no gitignore pattern: {error}") from None
        self._last_first.reverse()

    def __bool__(self) -> bool:
        return bool(self.patterns)

    def match(self, name: str) -> bool:
        """Whether the name itself is excluded, whatever its folders are.

        A folder's name ends with a slash.
        """
        if not self._last_first:
            return False
        is_folder = name.endswith("/")
        path = os.fsencode(name if is_folder else f"{name}/")
        last_part = path.rfind(b"/", 0, -1) + 1
        for expression, excludes, folders_only, anchored in self._last_first:
            if (is_folder or not folders_only) and expression.fullmatch(path, 0 if anchored else last_part):
                return excludes
        return False

    def cover(self, name: str) -> bool:
        """Whether the name, or a folder that it is in, is excluded."""
        if not self._last_first:
            return False
        folders = (name[: index + 1] for index, character in enumerate(name) if character == "/")
        return any(map(self.match, folders)) or self.match(name)


def _rule(line: bytes) -> _Rule:
    """Raise ValueError for a line that git would pass over, since the user meant something by it."""
    if line.startswith(b"#"):
        raise ValueError("it is a comment; put a backslash before a leading #")
    tokens = _TOKEN.findall(line.removesuffix(b"\n").removesuffix(b"\r"))
    while tokens and tokens[-1] == b" ":
        tokens.pop()
    line = b"".join(tokens)
    if line in (b"", b"!", b"/"):
        raise ValueError("it names nothing; write one such as *.log or cache/")
    glob = line.removeprefix(b"!").removesuffix(b"/")
    anchored = b"/" in glob
    expression = _path_expression(glob.removeprefix(b"/"))
    return _Rule(re.compile(expression), not line.startswith(b"!"), line.endswith(b"/"), anchored)


def _path_expression(glob: bytes) -> bytes:
    """It matches a path that has a slash after every part, even the last."""
    runs = [b""]
    for part, end in _parts(glob):
        if len(part) < 2 or set(part) != {_STAR}:
            runs[-1] += _part_expression(part)
            continue
        # Only a `**` before a plain slash may stand for no part at all.
        if end != _SLASH:
            runs[-1] += _part_expression([_STAR])
        runs.append(b"")
    return _with_gaps(runs, gap=b"(?:[^/]*/)*")


def _part_expression(part: Sequence[bytes]) -> bytes:
    runs = [b""]
    for piece in part:
        if piece == _STAR:
            runs.append(b"")
        else:
            runs[-1] += piece
    return _with_gaps(runs, gap=b"[^/]*") + b"/"


def _with_gaps(runs: Sequence[bytes], gap: bytes) -> bytes:
    """Each inner run keeps the first place where it fits.

    No later place can do better, and trying them all would take exponential time.
    """
    if len(runs) == 1:
        return runs[0]
    inner = b"".join(b"(?>%b?%b)" % (gap, run) for run in runs[1:-1])
    return runs[0] + inner + gap + runs[-1]


def _parts(glob: bytes) -> Iterator[tuple[list[bytes], bytes]]:
    """Each part of the path, as stars and expressions for one byte, with the slash that ends it."""
    part: list[bytes] = []
    position = 0
    while found := _TOKEN.match(glob, position):
        token, position = found[0], found.end()
        if token in (_SLASH, _ESCAPED_SLASH):
            yield part, token
            part = []
        elif token == b"\\":
            raise ValueError("it ends with a backslash; write two to match one")
        elif token == b"[":
            expression, position = _class_expression(glob, position)
            part.append(expression)
        elif token == b"?":
            part.append(b"[^/]")
        else:
            part.append(_STAR if token == _STAR else re.escape(token[-1:]))
    yield part, b""


def _class_expression(glob: bytes, position: int) -> tuple[bytes, int]:
    """The class that starts here, just after its `[`, and where the pattern goes on."""
    negated = glob.startswith((b"!", b"^"), position)
    position += negated
    members = b""
    while found := _CLASS_MEMBER.match(glob, position):
        position = found.end()
        if found["name"] is None:
            first, last = found["first"], found["last"] or found["first"]
            members += re.escape(first) + b"-" + re.escape(max(first, last))
        elif (name := os.fsdecode(found["name"])) in _NAMED_CLASSES:
            members += re.escape(_NAMED_CLASSES[name].encode())
        else:
            raise ValueError(f"there is no class [:{printable(name)}:]")
        if glob.startswith(b"]", position):
            return b"(?!/)[%b%b]" % (b"^" * negated, members), position + 1
    raise ValueError("a [ is never closed; put a backslash before it to match one")
