"""The library's arguments, in its checks and in the messages that it shares with the commands."""

import os
import re
from contextlib import suppress

from splitter.common.errors import UsageError
from splitter.library.flags import flag_for

_OURS = {
    **{
        flag_for(name): f"`{name}`"
        for name in ("to", "via", "config", "ca_file", "headers", "existing", "sha256")
    },
    **{flag_for(name): f"`{name}`" for name in ("ssh_command", "remote_command", "remote_port")},
    "--wait": "`wait=True`",
    "--token-file": "`token`",
    "--basic-auth-file": "`basic_auth`",
    "standard input": "an iterable",
    "the same command resumes": "connect again to resume",
}
_THE_COMMANDS = re.compile(rf"(?<!\S)({'|'.join(_OURS)})(?![\w-])")


def reword(message: str) -> str:
    """Name arguments in place of the sending command's flags. The receiver's flags stay."""
    return _THE_COMMANDS.sub(lambda match: _OURS[match[0]], message)


def check_name(name: str) -> None:
    if not (isinstance(name, str) and _can_be_a_path(name)) or {"", ".", ".."} & set(name.split("/")):
        raise UsageError(f"name: {name!r} is not a relative file name, such as 'backups/db.sql'")


def check_path(argument: str, path: str | os.PathLike[str]) -> str:
    if not _can_be_a_path(path):
        raise UsageError(f"{argument}: {path!r} is not a path")
    return os.fsdecode(path)


def _can_be_a_path(path: str | os.PathLike[str]) -> bool:
    with suppress(UnicodeError, TypeError):
        return bool(encoded := os.fsencode(path)) and b"\0" not in encoded
    return False
