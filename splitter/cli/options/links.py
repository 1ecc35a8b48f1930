"""The options that describe links. They reach the command as one FarEnd."""

import functools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from splitter.cli.far_end import FarEnd
from splitter.cli.options.shared import FILE, Command, Parsed, token_option
from splitter.common.address import format_host_port
from splitter.common.errors import UsageError
from splitter.common.secrets import MAX_SECRET_BYTES, load_basic_auth, load_token
from splitter.common.text import read_text
from splitter.links.destinations import BY_SCHEME, PLAIN_SCHEMES, SOCKET
from splitter.links.parse import LinkError, LinkWords, check_url_end, pair_up, parse_header, parse_links
from splitter.links.spec import LinkSpec
from splitter.net.dial import AUTO, check_via
from splitter.ssh.target import SshTarget, is_ssh, parse_ssh_url, split_command
from splitter.wire.frames import DEFAULT_PORT

PATIENCE_SECONDS = 15.0
# Matches HOST:PATH as scp and rsync write it. A number after the colon is a port, and does not match.
_SCP_STYLE = re.compile(r"((?:[\w.-]+@)?[\w.-]+):(?!//|\d+(?:/|$))([^@]*)")
PER_LINK = {
    "limit": ("RATE", "The most that a link may carry."),
    "priority": ("N", "A higher number takes only what the lower ones cannot carry.  [default: 1]"),
    "monthly_cap": ("SIZE", "Stop using a link after this much in a billing period."),
    "billing_day": ("DAY", "The day of the month on which the cap starts afresh.  [default: 1]"),
    "delay_budget": ("TIME", "The most queueing delay to add to a link.  [default: as little as fills it]"),
}
PER_LINK_HELP = (
    "Options marked [per link] take one value for all links, one for each link in order (- keeps the "
    "default), or NAME=VALUE, where a link's name is its --via or else its HOST:PORT."
)


def link_options(command: Command, *, http: bool = True, ssh: bool = True) -> Command:
    """Adds the link options, and hands them to the command as `far_end`."""

    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        target = _ssh_target(given, allowed=ssh)
        return command(far_end=FarEnd(read_links(given), target), **given)

    *schemes, last = ("ssh",) * ssh + (tuple(BY_SCHEME) if http else SOCKET.schemes)
    options = [
        click.option(
            "--to",
            multiple=True,
            required=True,
            metavar="URL",
            help=f"Where to send: {', '.join(schemes)} or {last}. Repeats.",
        ),
        way_options,
        token_option,
        click.option(
            "--ca-file", type=FILE, metavar="FILE", help="Trust these certificates, not the system's."
        ),
        *(_SSH_OPTIONS if ssh else ()),
        *(_HTTP_OPTIONS if http else ()),
    ]
    decorated: Command = wrapper
    for option in reversed(options):
        decorated = option(decorated)
    return decorated


def way_options(command: Command) -> Command:
    """`--via` and the options for each link, which `read_links` takes."""
    for key, (metavar, text) in reversed(PER_LINK.items()):
        option = click.option(flag_for(key), multiple=True, metavar=metavar, help=f"{text}  [per link]")
        command = option(command)
    return click.option(
        "--via",
        multiple=True,
        metavar="DEVICE|ADDRESS",
        help="The way out, or auto for every uplink. Repeats.",
    )(command)


def socket_link_options(command: Command) -> Command:
    """`link_options` without those that only HTTP links take."""
    return link_options(command, http=False)


def wait_option(command: Command) -> Command:
    """Adds --wait, which changes `far_end`. Put this decorator below `link_options`."""

    @click.option(
        "--wait",
        is_flag=True,
        help=f"Wait for missing devices, and for a first connection beyond {PATIENCE_SECONDS:.0f} s.",
    )
    @functools.wraps(command)
    def wrapper(*, wait: bool, far_end: FarEnd, **rest: Any) -> Any:
        far_end = replace(far_end, patience=None if wait else PATIENCE_SECONDS)
        for via in [] if wait else [link.via for link in far_end.expanded_links if link.via]:
            try:
                check_via(via)
            except UsageError as error:
                raise UsageError(f"--via: {error}; add --wait if it will appear later") from None
        return command(far_end=far_end, **rest)

    return wrapper


_SSH_OPTIONS = (
    click.option(
        "--ssh-command",
        type=Parsed("command", split_command),
        help="For ssh://: the ssh program and its options.  [default: ssh]",
    ),
    click.option("--remote-command", metavar="PATH", help="For ssh://: splitter's path on the far host."),
    click.option(
        "--remote-port",
        type=click.IntRange(1, 65535),
        metavar="PORT",
        help=f"For ssh://: the TCP port for the data.  [default: the first free one from {DEFAULT_PORT}]",
    ),
)
_HTTP_OPTIONS = (
    click.option("--method", metavar="PUT|POST", help="For HTTP links.  [default: PUT]"),
    click.option(
        "--form-field", metavar="NAME", help="For HTTP links: POST each file as this field of a form."
    ),
    click.option(
        "--part-size", metavar="SIZE", help="For S3 and tus links.  [default: follows the file's size]"
    ),
    click.option(
        "--tus-metadata",
        multiple=True,
        metavar="KEY=VALUE",
        help="For tus links: metadata, where {name} is the file's name. Repeats.",
    ),
    click.option(
        "--tus-upload-host",
        multiple=True,
        metavar="HOST",
        help="For tus links: another host that may get the uploads and the login. Repeats.",
    ),
    click.option(
        "--header",
        multiple=True,
        metavar="'NAME: VALUE'",
        help="For HTTP, tus and S3 links; @FILE reads one a line. Repeats.",
    ),
    click.option(
        "--basic-auth-file",
        type=FILE,
        metavar="FILE",
        help="Holds user:password for HTTP and tus links.  [default: $SPLITTER_BASIC_AUTH]",
    ),
)


def _ssh_target(given: dict[str, Any], *, allowed: bool) -> SshTarget | None:
    """Takes the ssh options out of `given`, and puts a receiver's URL in the place of an ssh:// one."""
    keys = ("ssh_command", "remote_command", "remote_port")
    options = {key: value for key in keys if (value := given.pop(key, None)) is not None}
    for text in given["to"]:
        if scp_style := _SCP_STYLE.fullmatch(text):
            host, path = scp_style.groups()
            path = path if path.startswith("/") else f"/~/{path.removeprefix('~/')}"
            raise UsageError(f"--to: to send over ssh, write it as a URL: ssh://{host}{path}")
    if not any(map(is_ssh, given["to"])):
        if options:
            raise UsageError(f"{flag_for(next(iter(options)))} is for ssh:// in --to")
        return None
    if not allowed:
        raise UsageError("--to: ssh:// has no receiver until something is sent: try it with `splitter probe`")
    if len(set(given["to"])) > 1:
        raise UsageError("--to: give only one ssh:// URL, and each link with --via")
    if given["ca_file"] or given["token_file"]:
        raise UsageError("ssh:// makes its own token and certificate: leave out --token-file and --ca-file")
    try:
        check_url_end(given["to"][0])
        target = replace(parse_ssh_url(given["to"][0]), **options)
    except UsageError as error:
        raise UsageError(f"--to: {error}") from None
    given["to"] = [f"tls://{format_host_port(target.host, DEFAULT_PORT)}"] * len(given["to"])
    return target


def read_links(given: dict[str, Any]) -> list[LinkSpec]:
    """Takes the link options out of `given`."""
    shared = LinkWords(
        to="",
        ca_file=given.pop("ca_file", None),
        method=given.pop("method", None),
        form_field=given.pop("form_field", None),
        part_size=given.pop("part_size", None),
        tus_metadata=_tus_metadata(given.pop("tus_metadata", ())),
        tus_upload_hosts=given.pop("tus_upload_host", ()),
        headers=_headers(given.pop("header", ())),
        token=load_token(given.pop("token_file")) if "token_file" in given else None,
        basic_auth=load_basic_auth(given.pop("basic_auth_file", None)),
    )
    words = [replace(shared, to=to, via=via) for to, via in pair_up(given.pop("to"), given.pop("via"))]
    try:
        names = [link.name for link in parse_links(words)]
        devices = _named_devices(given, names)
        words += [replace(words[names.index(AUTO)], via=device) for device in devices]
        for key in PER_LINK:
            values = _spread(key, given.pop(key), names, devices)
            changes: list[dict[str, Any]] = [{key: value} for value in values]
            words = [replace(each, **change) for each, change in zip(words, changes, strict=True)]
        links = parse_links(words)
    except LinkError as error:
        raise UsageError(f"{flag_for(error.key)}: {error}") from None
    if shared.ca_file and all(link.url.scheme in PLAIN_SCHEMES for link in links):
        raise UsageError("--ca-file: no link is encrypted: write tls:// or https:// in --to, or leave it out")
    return links


def _named_devices(given: dict[str, Any], names: list[str]) -> list[str]:
    """Under `--via auto`, a device that has a value of its own needs a link of its own."""
    named = (each.rpartition("=")[0] for key in PER_LINK for each in given[key] if "=" in each)
    return [each for each in dict.fromkeys(named) if each not in names] if AUTO in names else []


def _spread(key: str, values: Sequence[str], names: list[str], devices: list[str]) -> list[str | None]:
    """One value for each link, and then for each of the automatic link's named devices."""
    ordered = [each for each in values if "=" not in each] or ["-"]
    if len(ordered) not in (1, len(names)):
        raise UsageError(
            f"{flag_for(key)}: {len(ordered)} values do not match the links ({', '.join(names)}): "
            "give one for all, one for each, or NAME=VALUE"
        )
    chosen = dict(zip(names, ordered * len(names), strict=False))
    chosen |= dict.fromkeys(devices, chosen.get(AUTO, "-"))
    for name, _, value in (each.rpartition("=") for each in values if "=" in each):
        if name not in chosen:
            raise UsageError(f"{flag_for(key)}: no link is named {name!r}: the links are {', '.join(names)}")
        chosen[name] = value
    return [None if value == "-" else value for value in chosen.values()]


def _headers(given: Sequence[str]) -> list[tuple[str, str]]:
    lines: list[str] = []
    try:
        for each in given:
            from_file = each.startswith("@")
            lines += read_text(Path(each[1:]), MAX_SECRET_BYTES).split("\n") if from_file else [each]
        return [parse_header(line) for line in lines if line.strip()]
    except UsageError as error:
        raise UsageError(f"--header: {error}") from None


def _tus_metadata(given: Sequence[str]) -> list[tuple[str, str]]:
    if not all("=" in each for each in given):
        raise UsageError("--tus-metadata: write KEY=VALUE, as in objectName={name}")
    return [(key, value) for key, _, value in (each.partition("=") for each in given)]


def flag_for(key: str) -> str:
    """A flag that repeats is the singular of its key."""
    return "--" + key.replace("_", "-").removesuffix("s")
