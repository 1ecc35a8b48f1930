"""The options for what a tunnel carries and for what a receiver grants. `init` takes both too."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from splitter.cli.options.shared import FILE, Command, Parsed
from splitter.common.errors import UsageError
from splitter.common.secrets import load_proxy_auth
from splitter.tunnel.bypass import Bypass
from splitter.tunnel.grants import Grants, parse_network
from splitter.tunnel.settings import TunnelSettings
from splitter.tunnel.targets import (
    parse_listen,
    parse_local,
    parse_published,
    parse_remote,
    parse_target_port,
)

_FORWARD = "[BIND:]PORT:HOST:PORT[/udp]"


def _repeated(flag: str, name: str, metavar: str, parse: Callable[[str], object], text: str) -> Command:
    return click.option(
        flag, name, type=Parsed(metavar, parse), metavar=metavar, multiple=True, help=f"{text} Repeats."
    )


def _apply(options: Sequence[Command], command: Command) -> Command:
    for option in reversed(options):
        command = option(command)
    return command


def forward_options(command: Command) -> Command:
    """Hands them to the command as `tunnel`."""

    @functools.wraps(command)
    def wrapper(*, proxy_auth_file: Path | None, bypass: Sequence[str], duplicate: bool, **given: Any) -> Any:
        local, remote, proxies = (given.pop(name) for name in ("local", "remote", "proxies"))
        if not proxies and (bypass or proxy_auth_file):
            raise UsageError(f"{'--bypass' if bypass else '--proxy-auth-file'} is for a proxy: add -D PORT")
        login = load_proxy_auth(proxy_auth_file) if proxies else None
        return command(
            tunnel=TunnelSettings(local, remote, proxies, login, _bypass(bypass), duplicate), **given
        )

    options = [
        _repeated(
            "-L", "local", _FORWARD, parse_local, "A port here that leads to a target of the receiver's."
        ),
        _repeated(
            "-R",
            "remote",
            _FORWARD,
            parse_remote,
            "A port at the receiver that leads to a target here. With /proxy, the target is told each "
            "visitor's address by the PROXY protocol.",
        ),
        _repeated("-D", "proxies", "[BIND:]PORT", parse_listen, "A SOCKS5, SOCKS4a and HTTP proxy here."),
        click.option(
            "--proxy-auth-file",
            type=FILE,
            metavar="FILE",
            help="Holds the user:password that -D asks for.  [default: $SPLITTER_PROXY_AUTH]",
        ),
        click.option(
            "--bypass",
            multiple=True,
            metavar="DOMAIN|CIDR",
            help="What -D reaches directly from here. Repeats.",
        ),
        click.option(
            "--duplicate/--no-duplicate",
            default=True,
            help="Send light UDP flows, such as calls, on two links.  [default: on]",
        ),
    ]
    return _apply(options, wrapper)


def _bypass(texts: Sequence[str]) -> Bypass:
    try:
        return Bypass.parse(texts)
    except UsageError as error:
        raise UsageError(f"--bypass: {error}") from None


def grant_options(command: Command) -> Command:
    """Hands them to the command as `grants`."""

    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        grants = Grants(*(given.pop(name) for name in ("forward", "exit", "exit_allow", "publish")))
        return command(grants=grants, **given)

    options = [
        _repeated(
            "--forward", "forward", "HOST:PORT[/udp]", parse_target_port, "A target that tunnels may reach."
        ),
        click.option("--exit", is_flag=True, help="Let tunnels reach any public address, as -D needs."),
        _repeated("--exit-allow", "exit_allow", "CIDR", parse_network, "A network that tunnels may reach."),
        _repeated(
            "--publish", "publish", "[BIND:]PORT[/udp]", parse_published, "A port that -R may open here."
        ),
    ]
    return _apply(options, wrapper)
