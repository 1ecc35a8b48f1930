"""The options that describe links. They reach the command as one FarEnd."""

import functools
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from splitter.cli.options.config import config_option, pass_over
from splitter.cli.options.shared import FILE, Command, Parsed, token_option
from splitter.common.errors import UsageError
from splitter.common.secrets import MAX_SECRET_BYTES, load_basic_auth, load_token
from splitter.common.text import read_text
from splitter.library.far_end import PATIENCE_SECONDS, FarEnd
from splitter.library.flags import Flags, flag_for
from splitter.links.destinations import BY_SCHEME, SOCKET
from splitter.links.parse import (
    STREAM_SCHEME,
    LinkWords,
    parse_header,
    parse_links,
    parse_stream_url,
)
from splitter.net.dial import AUTO
from splitter.ssh.target import split_command
from splitter.wire.frames import DEFAULT_PORT

SSH_KEYS = ("ssh_command", "remote_command", "remote_port")
UNSET = "none"
# Matches HOST:PATH as scp and rsync write it. A number after the colon is a port, and does not match.
_SCP_STYLE = re.compile(r"((?:[\w.-]+@)?[\w.-]+):(?!//|\d+(?:/|$))([^@]*)")
PER_LINK = {
    "limit": ("RATE", "The most that a link may carry."),
    "priority": ("N", "A higher number takes only what the lower ones cannot carry.  [default: 1]"),
    "monthly_cap": (
        "SIZE",
        "Stop using a link after this much in a billing period; none lifts a config's cap.",
    ),
    "billing_day": ("DAY", "The day of the month on which the cap starts afresh.  [default: 1]"),
    "delay_budget": ("TIME", "The most queueing delay to add to a link.  [default: as little as fills it]"),
}
PER_LINK_HELP = (
    "Options marked [per link] take one value for all links, one for each link in order (- keeps the "
    "default), or NAME=VALUE, where a link's name is its --via or else its HOST:PORT. The value none "
    "lifts what the config has set."
)


def link_options(
    command: Command, *, http: bool = True, stream: bool = False, only_from_files: Collection[str] = ()
) -> Command:
    """Adds the link options, and hands them to the command as `far_end`."""
    schemes = (tuple(BY_SCHEME) if http else SOCKET.schemes) + (STREAM_SCHEME,) * stream

    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        return command(far_end=read_far_end(given, schemes, only_from_files), **given)

    to_option = click.option(
        "--to",
        multiple=True,
        metavar="URL",
        help=f"Where to send: ssh, {', '.join(schemes[:-1])} or {schemes[-1]}. Repeats.  "
        "[default: the config's]",
    )
    return to_option(_with_options(wrapper, _HTTP_OPTIONS if http else ()))


def source_link_options(command: Command) -> Command:
    """The link options for a command that has URLs in place of `--to`, and calls `read_far_end` itself."""
    return _with_options(command, (_HEADER_OPTION, _basic_auth_option("the web server.")))


def _with_options(command: Command, extra: Sequence[Callable[[Command], Command]]) -> Command:
    ca_option = click.option(
        "--ca-file", type=FILE, metavar="FILE", help="Trust these certificates, not the system's."
    )
    options: list[Callable[[Command], Command]] = [config_option, way_options, token_option, ca_option]
    for option in reversed([*options, *_SSH_OPTIONS, *extra]):
        command = option(command)
    return command


def way_options(command: Command) -> Command:
    """`--via` and the options for each link, which `_per_link` takes."""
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


def verifying_link_options(command: Command) -> Command:
    """`link_options` for a command that may be pointed at any server that shows files."""
    return link_options(command, only_from_files=("token_file",))


def stream_link_options(command: Command) -> Command:
    """`link_options` for srtla:// links, which have no secrets."""

    @click.option(
        "--to",
        type=Parsed("url", lambda text: str(parse_stream_url(text))),
        multiple=True,
        help="The receiver: srtla://HOST:PORT. Repeats, for its other addresses.  [default: the config's]",
    )
    @config_option
    @way_options
    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        return command(far_end=read_far_end(given, (STREAM_SCHEME,)), **given)

    return wrapper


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
        if not wait:
            far_end.check_ways(_flag_naming)
        return command(far_end=far_end, **rest)

    return wrapper


def _flag_naming(device: str) -> str:
    """Under `--via auto`, only an option for one link may have named the device."""
    given = click.get_current_context().params
    keys = [key for key in PER_LINK if any(each.startswith(f"{device}=") for each in given[key])]
    return flag_for(keys[0] if keys and device not in given["via"] else "via")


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
_UPLOAD_OPTIONS = (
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
)
_HEADER_OPTION = click.option(
    "--header",
    multiple=True,
    metavar="'NAME: VALUE'",
    help="For HTTP, tus and S3 links; @FILE reads one a line. Repeats.",
)


def _basic_auth_option(whom: str) -> Callable[[Command], Command]:
    return click.option(
        "--basic-auth-file", type=FILE, metavar="FILE", help=f"Holds user:password for {whom}"
    )


_HTTP_OPTIONS = (
    *_UPLOAD_OPTIONS,
    _HEADER_OPTION,
    _basic_auth_option("HTTP and tus links.  [default: $SPLITTER_BASIC_AUTH]"),
)


def read_far_end(
    given: dict[str, Any], schemes: Sequence[str], only_from_files: Collection[str] = ()
) -> FarEnd:
    """Takes the link options, and `to`, out of `given`."""
    for text in given["to"]:
        refuse_scp_style(text, "--to: to send over ssh")
    files = [key for key in ("token_file", "basic_auth_file", "ca_file") if given.get(key)]
    flags = Flags(
        given.pop("to"), given.pop("via"), _shared_words(given), files, only_from_files=only_from_files
    )
    flags = flags.with_ssh({key: given.pop(key, None) for key in SSH_KEYS})
    return FarEnd.find(flags, given.pop("config"), schemes, pass_over, functools.partial(_per_link, given))


def refuse_scp_style(text: str, purpose: str) -> None:
    if scp_style := _SCP_STYLE.fullmatch(text):
        host, path = scp_style.groups()
        path = path if path.startswith("/") else f"/~/{path.removeprefix('~/')}"
        raise UsageError(f"{purpose}, write it as a URL: ssh://{host}{path}")


def _shared_words(given: dict[str, Any]) -> LinkWords:
    return LinkWords(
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


def _per_link(given: dict[str, Any], words: list[LinkWords]) -> list[LinkWords]:
    """Applies the options for each link, and takes them out of `given`."""
    names = [link.name for link in parse_links(words)]
    for key in PER_LINK:
        given[key] = [each for value in given[key] for each in _by_name(value, words, names)]
    devices = _named_devices(given, names)
    words += [replace(words[names.index(AUTO)], via=device) for device in devices]
    for key in PER_LINK:
        values = _spread(key, given.pop(key), names, devices)
        changes: list[dict[str, Any]] = [
            {} if value is None else {key: _setting(key, value)} for value in values
        ]
        words = [replace(each, **change) for each, change in zip(words, changes, strict=True)]
    return words


def _setting(key: str, value: str) -> str | None:
    """A lifted cap is more than an unset one, so its word goes on to the link's parser."""
    return None if value == UNSET and key != "monthly_cap" else value


def _by_name(value: str, words: list[LinkWords], names: list[str]) -> list[str]:
    """A link that a config has named still answers to its `via`."""
    via, _, setting = value.rpartition("=")
    known = [each.name for each in words if each.name and each.via == via and via not in names]
    return [f"{name}={setting}" for name in known] or [value]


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
