"""From a config file's text to its tables, and the advice for text that is wrong."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pydantic import ValidationError

from splitter.common.errors import UsageError
from splitter.common.invisible import is_invisible, name_character
from splitter.common.text import read_text
from splitter.config import schema

MAX_CONFIG_BYTES = 1 << 20
MAX_ERRORS_SHOWN = 5
_STRING_OR_COMMENT = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|#.*""")


class Forbidden(UsageError):
    """The config or one of its secrets is another user's."""


@contextmanager
def reading(path: Path) -> Iterator[schema.Document]:
    """The file's tables. A UsageError that is raised inside gets the file's name."""
    text = None
    try:
        text = read_text(path, MAX_CONFIG_BYTES)
        yield parse_document(text)
    except UsageError as error:
        message = str(error) if text is None else f"{path}: {error}{_invisible_in_value(text, str(error))}"
        if _was_denied(error):
            raise Forbidden(
                f"{message}; run this as a user who may read it, "
                "or pair this user with `splitter init sender`"
            ) from None
        raise UsageError(message) from None


def _was_denied(error: BaseException | None) -> bool:
    return error is not None and (isinstance(error, PermissionError) or _was_denied(error.__context__))


def parse_document(text: str) -> schema.Document:
    try:
        return schema.Document.model_validate(tomllib.loads(text))
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling says more.
        errors = [each for each in error.errors() if each["type"] == "extra_forbidden"] or error.errors()
        raise UsageError(" | ".join(map(schema.explain, errors[:MAX_ERRORS_SHOWN]))) from None
    except (ValueError, RecursionError) as error:
        raise UsageError(_explain_syntax(text, str(error))) from None


def _explain_syntax(text: str, message: str) -> str:
    lines = text.split("\n")
    position = re.search(r"at line (\d+), column (\d+)", message)
    number, column = map(int, position.groups()) if position else (len(lines), 0)
    line = lines[number - 1]
    # In strings and comments they are allowed, unless the parser stopped at one.
    bare = _STRING_OR_COMMENT.sub(lambda match: " " * len(match[0]), line)
    if advice := _point_out(
        number, bare[: column - 1] + line[column - 1 : column] + bare[column:] if column else bare
    ):
        return f"not valid TOML: {advice}"
    assignment = re.match(r"\s*([\w-]+)\s*[=:]", line)
    if "overwrite" in message or "twice" in message:
        fix = "give each key once, and start each link with [[link]]"
    elif assignment and "\\" in line:
        fix = "put text that holds a backslash in single quotes"
    elif assignment:
        example = schema.EXAMPLES.get(assignment[1], '"text"')
        fix = f"write it like {assignment[1]} = {example}, with plain quotes around text"
    else:
        fix = 'each line is a [table], a key = "value" or a # comment'
    return f"{assignment[1] + ': ' if assignment else ''}not valid TOML: {message}; {fix}"


def _invisible_in_value(text: str, message: str) -> str:
    """What to add to a message that starts with a key, if a line that sets the key hides something."""
    if "not valid TOML" in message or not (start := re.match(r"(?:\w+(?:\[(\d+)\])?\.)?([^.:\[]+)", message)):
        return ""
    link, sets_key = 0, re.compile(rf"""(?<![\w-]){re.escape(start[2])}["']?\s*=""")
    depth = 0
    for number, line in enumerate(text.split("\n"), 1):
        link += bool(re.match(r"\s*\[\[", line))
        code = _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else match[0], line)
        if depth > 0 or (sets_key.search(code) and link in (0, int(start[1] or link))):
            if advice := _point_out(number, code):
                return f"; {advice}"
            # A list may go on over several lines.
            bare = _STRING_OR_COMMENT.sub("", line)
            depth += bare.count("[") - bare.count("]")
    return ""


def _point_out(number: int, line: str) -> str:
    for column, character in enumerate(line, 1):
        if is_invisible(character):
            return (
                f"line {number}, column {column} holds the invisible character {name_character(character)}: "
                "delete it, or type a plain space in its place"
            )
    return ""
