"""The names that a user wants left out, as gitignore patterns."""

import re
from collections.abc import Sequence

from splitter.common.errors import UsageError
from splitter.common.text import printable


class Exclusions:
    def __init__(self, patterns: Sequence[str] = ()) -> None:
        self.patterns = tuple(patterns)
        self._spec = None
        if not patterns:
            return
        # Imported here so that a send without patterns does not pay for it.
        from pathspec import GitIgnoreSpec

        for pattern in patterns:
            try:
                usable = any(
                    each.include is not None for each in GitIgnoreSpec.from_lines([pattern]).patterns
                )
            except (ValueError, re.error):
                usable = False
            if not usable:
                raise UsageError(
                    f"'{printable(pattern)}' is no gitignore pattern: write one such as *.log or cache/, "
                    "with a backslash before a leading # or !"
                )
        self._spec = GitIgnoreSpec.from_lines(patterns)

    def __bool__(self) -> bool:
        return bool(self.patterns)

    def match(self, name: str) -> bool:
        """Whether the name itself is excluded, whatever its folders are.

        A folder's name ends with a slash.
        """
        return self._spec is not None and self._spec.match_file(name)

    def cover(self, name: str) -> bool:
        """Whether the name, or a folder that it is in, is excluded."""
        if self._spec is None:
            return False
        folders = (name[: index + 1] for index, character in enumerate(name) if character == "/")
        return any(map(self.match, folders)) or self.match(name)
