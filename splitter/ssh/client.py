"""What the user's ssh must be told so that it only runs our command, and where it will connect."""

import re
import subprocess
from dataclasses import dataclass

from splitter.common.address import is_host
from splitter.ssh.target import SshTarget

OVERRIDES = {
    # The user's config may be meant for interactive logins.
    "ClearAllForwardings": "yes",
    "ControlMaster": "no",
    "ForkAfterAuthentication": "no",
    "ForwardAgent": "no",
    "ForwardX11": "no",
    "PermitLocalCommand": "no",
    "RemoteCommand": "none",
    "SessionType": "default",
    "StdinNull": "no",
    # At this level, ssh names the address that it has reached.
    "LogLevel": "VERBOSE",
}
TRIAL_SECONDS = 10.0
_UNKNOWN_OPTION = re.compile(r"command-line.*Bad configuration option: (\w+)")


@dataclass(frozen=True)
class SshClient:
    command: list[str]
    host: str
    """The real name, where the URL has an alias."""
    proxied: bool = False
    """Whether a jump host or a proxy carries the login."""


def examine_client(target: SshTarget) -> SshClient:
    """Tries the login's command line with -G, with which ssh prints its settings and connects nowhere.

    Options that an older ssh refuses are dropped. IgnoreUnknown would not do, as it hides the user's own.
    """
    options = {name.lower(): f"-o{name}={value}" for name, value in OVERRIDES.items()}
    while True:
        command = target.command(*options.values())
        try:
            trial = subprocess.run(
                target.command(*options.values(), "-G"),
                stdin=subprocess.DEVNULL,
                capture_output=True,
                text=True,
                errors="replace",
                timeout=TRIAL_SECONDS,
            )
        except (OSError, ValueError, subprocess.TimeoutExpired):
            # A slow ssh has accepted the options, and the login will report one that cannot run.
            return SshClient(command, target.host)
        unknown = _UNKNOWN_OPTION.search(trial.stderr)
        if not (unknown and options.pop(unknown[1].lower(), None)):
            break
    settings = dict(line.partition(" ")[::2] for line in trial.stdout.splitlines())
    if is_host(host := settings.get("hostname", "")):
        proxied = any(settings.get(key, "none") != "none" for key in ("proxyjump", "proxycommand"))
        return SshClient(command, host, proxied)
    # An OpenSSH from before -G has refused some options by name. Any other program gets none.
    is_openssh = len(options) < len(OVERRIDES) or "hostname" in settings
    return SshClient(command if is_openssh else target.command(), target.host)
