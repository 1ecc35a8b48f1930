"""An ssh:// URL, and the command lines that it leads to. Nothing that a user typed becomes shell code."""

import os
import re
import shlex
from dataclasses import dataclass
from urllib.parse import unquote_to_bytes

from splitter.common.address import is_host
from splitter.common.errors import UsageError

SCHEME = "ssh://"
REMOTE_ARGUMENTS = "receive-for-ssh"
_URL = re.compile(
    r"ssh://(?:(?P<user>[^/]*)@)?(?:\[(?P<ipv6>[^/\]]*)\]|(?P<host>[^/:]*))(?::(?P<port>[^/]*))?(?P<path>/.*)?",
    re.IGNORECASE | re.DOTALL,
)
_USER = re.compile(r"\w[\w.@+-]*")


@dataclass(frozen=True)
class SshTarget:
    host: str
    user: str | None = None
    port: int | None = None
    """The ssh server's port."""
    directory: str = "."
    """Absolute, or relative to the user's home."""
    ssh_command: tuple[str, ...] = ("ssh",)
    remote_command: str = "splitter"
    remote_port: int | None = None

    @property
    def readable(self) -> str:
        """The path as a fetch asks for it."""
        return self.directory.rstrip("/") or "/"

    def command(self, *options: str) -> list[str]:
        login = [*(["-l", self.user] if self.user else []), *(["-p", str(self.port)] if self.port else [])]
        return [*self.ssh_command, "-T", *options, *login, "--", self.host, self.shell_line]

    @property
    def shell_line(self) -> str:
        """What ssh hands to the remote shell. Only a leading ~/ is left for that shell to expand."""
        home = "~/" if self.remote_command.startswith("~/") else ""
        return f"{home}{shlex.quote(self.remote_command.removeprefix(home))} {REMOTE_ARGUMENTS}"


def is_ssh(text: str) -> bool:
    return text.strip().lower().startswith(SCHEME)


def parse_ssh_url(text: str) -> SshTarget:
    """No message quotes the URL, which may hold a password."""
    match = _URL.fullmatch(text.strip())
    host = match and (match["host"] or match["ipv6"])
    if not match or not host or not is_host(host) or host.startswith("-"):
        raise UsageError("write ssh://[USER@]HOST[:PORT]/DIR, with an IPv6 address in brackets")
    user, port = match["user"], match["port"]
    if user is not None and not _USER.fullmatch(user := os.fsdecode(unquote_to_bytes(user))):
        raise UsageError("an ssh:// URL takes a plain user name and no password: ssh asks for that itself")
    if port is not None and not (re.fullmatch(r"[0-9]{1,5}", port) and 0 < int(port) < 65536):
        raise UsageError("write ssh://HOST/DIR, or ssh://HOST:PORT/DIR with ssh's port from 1 to 65535")
    path = os.fsdecode(unquote_to_bytes(os.fsencode(match["path"] or "/~")))
    if "\0" in path:
        raise UsageError("the folder's name holds a NUL")
    in_home = path == "/~" or path.startswith("/~/")
    return SshTarget(host, user, int(port) if port else None, f".{path[2:]}" if in_home else path)


def split_command(text: str) -> tuple[str, ...]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise UsageError(f"cannot split it into words: {error}") from None
    if not words:
        raise UsageError("name a program, as in 'ssh -i ~/.ssh/backup'")
    return (os.path.expanduser(words[0]), *words[1:])
