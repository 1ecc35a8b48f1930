"""Options that several commands share. Each decorator hands the command one finished argument."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from splitter.common.address import parse_host_port
from splitter.common.errors import UsageError
from splitter.common.secrets import MAX_SECRET_BYTES, load_basic_auth, load_token
from splitter.common.text import read_text
from splitter.common.units import parse_demand, parse_duration, parse_rate
from splitter.engine.policy import Policy
from splitter.links.parse import LinkError, LinkWords, describe_links, pair_up, parse_header
from splitter.links.spec import LinkSpec
from splitter.net.dial import check_via
from splitter.protocols.base import Feedback
from splitter.protocols.registry import PROTOCOL_NAMES
from splitter.telemetry.logs import configure_logging

Command = Callable[..., Any]

PATIENCE_SECONDS = 15.0
PLAIN_SCHEMES = ("tcp", "http", "tus+http")
_PER_LINK = {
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


class Parsed(click.ParamType[Any]):
    """A value read by one of our parsers; its error starts with the flag."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except UsageError as error:
            raise UsageError(f"{param.opts[0]}: {error}" if param else str(error)) from None


RATE = Parsed("rate", parse_rate)
DEMAND = Parsed("rate|max", parse_demand)
DURATION = Parsed("time", parse_duration)
ADDRESS = Parsed("host:port", parse_host_port)
FILE = click.Path(path_type=Path, readable=False)

token_option = click.option(
    "--token-file", type=FILE, metavar="FILE", help="Holds the shared secret.  [default: $SPLITTER_TOKEN]"
)
metrics_option = click.option(
    "--metrics", type=ADDRESS, help="Serve /metrics, /status, /healthz and a live page here."
)
config_option = click.option(
    "--config", type=FILE, metavar="FILE", required=True, help="The daemon's config file, in TOML."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as one JSON object.")


def logging_options(command: Command) -> Command:
    @click.option("-v", "--verbose", is_flag=True, help="Log routine events too.")
    @click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
    @functools.wraps(command)
    def wrapper(*, verbose: bool, quiet: bool, **rest: Any) -> Any:
        configure_logging(verbose - quiet)
        return command(**rest)

    return wrapper


def policy_options(command: Command) -> Command:
    """Passes `policy`."""

    @click.option(
        "--rate",
        type=DEMAND,
        metavar="RATE|max",
        default="max",
        show_default=True,
        help="The demand, such as 40Mbit; max is all that the links can carry.",
    )
    @click.option(
        "--protocol",
        type=click.Choice(PROTOCOL_NAMES),
        metavar="NAME",
        default="adaptive",
        show_default=True,
        help=f"How the demand is split: {', '.join(PROTOCOL_NAMES)}.",
    )
    @click.option(
        "--feedback",
        type=click.Choice([each.value for each in Feedback]),
        help="What a round tells the protocol.  [default: throughput, if the protocol takes it]",
    )
    @click.option("--total", type=RATE, help="Promise that the links' capacities sum to at least this.")
    @functools.wraps(command)
    def wrapper(
        *, rate: float | None, protocol: str, feedback: str | None, total: float | None, **rest: Any
    ) -> Any:
        kind = Feedback(feedback) if feedback else None
        return command(policy=Policy(rate=rate, protocol=protocol, feedback=kind, total=total), **rest)

    return wrapper


def link_options(command: Command, *, http: bool = True) -> Command:
    """Passes `links`."""

    @functools.wraps(command)
    def wrapper(**given: Any) -> Any:
        return command(links=_links(given), **given)

    schemes = "tcp, tls, http, https, tus+http, tus+https or s3" if http else "tcp or tls"
    options = [
        click.option(
            "--to",
            multiple=True,
            required=True,
            metavar="URL",
            help=f"Where to send: {schemes}. Repeats.",
        ),
        click.option(
            "--via", multiple=True, metavar="DEVICE|ADDRESS", help="The way out: one link each. Repeats."
        ),
        *(
            click.option(_flag(key), multiple=True, metavar=metavar, help=f"{text}  [per link]")
            for key, (metavar, text) in _PER_LINK.items()
        ),
        token_option,
        click.option(
            "--ca-file", type=FILE, metavar="FILE", help="Trust these certificates, not the system's."
        ),
        *(_HTTP_OPTIONS if http else ()),
    ]
    decorated: Command = wrapper
    for option in reversed(options):
        decorated = option(decorated)
    return decorated


def socket_link_options(command: Command) -> Command:
    """`link_options` without those that only HTTP links take."""
    return link_options(command, http=False)


def wait_option(command: Command) -> Command:
    """Passes `patience`. It reads `links`, so it goes below `link_options`."""

    @click.option(
        "--wait",
        is_flag=True,
        help=f"Wait for missing devices, and for a first connection beyond {PATIENCE_SECONDS:.0f} s.",
    )
    @functools.wraps(command)
    def wrapper(*, wait: bool, links: list[LinkSpec], **rest: Any) -> Any:
        for via in [] if wait else [link.via for link in links if link.via]:
            try:
                check_via(via)
            except UsageError as error:
                raise UsageError(f"--via: {error}; add --wait if it will appear later") from None
        return command(links=links, patience=None if wait else PATIENCE_SECONDS, **rest)

    return wrapper


_HTTP_OPTIONS = (
    click.option("--method", metavar="PUT|POST", help="For HTTP links.  [default: PUT]"),
    click.option(
        "--form-field", metavar="NAME", help="For HTTP links: POST each file as this field of a form."
    ),
    click.option(
        "--part-size", metavar="SIZE", help="For S3 and tus links.  [default: follows the file's size]"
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


def _links(given: dict[str, Any]) -> list[LinkSpec]:
    """Takes the link options out of `given`."""
    shared = LinkWords(
        to="",
        ca_file=given.pop("ca_file"),
        method=given.pop("method", None),
        form_field=given.pop("form_field", None),
        part_size=given.pop("part_size", None),
        headers=_headers(given.pop("header", ())),
        token=load_token(given.pop("token_file")),
        basic_auth=load_basic_auth(given.pop("basic_auth_file", None)),
    )
    words = [replace(shared, to=to, via=via) for to, via in pair_up(given.pop("to"), given.pop("via"))]
    try:
        names = [link.name for link in describe_links(words)]
        for key in _PER_LINK:
            changes: list[dict[str, Any]] = [{key: value} for value in _spread(key, given.pop(key), names)]
            words = [replace(each, **change) for each, change in zip(words, changes, strict=True)]
        links = describe_links(words)
    except LinkError as error:
        raise UsageError(f"{_flag(error.key)}: {error}") from None
    if shared.ca_file and all(link.url.scheme in PLAIN_SCHEMES for link in links):
        raise UsageError("--ca-file: no link is encrypted: write tls:// or https:// in --to, or leave it out")
    return links


def _spread(key: str, values: Sequence[str], names: list[str]) -> list[str | None]:
    """One value for each link."""
    ordered = [each for each in values if "=" not in each] or ["-"]
    if len(ordered) not in (1, len(names)):
        raise UsageError(
            f"{_flag(key)}: {len(ordered)} values do not match the links ({', '.join(names)}): "
            "give one for all, one for each, or NAME=VALUE"
        )
    chosen = dict(zip(names, ordered * len(names), strict=False))
    for name, _, value in (each.rpartition("=") for each in values if "=" in each):
        if name not in chosen:
            raise UsageError(f"{_flag(key)}: no link is named {name!r}: the links are {', '.join(names)}")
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


def _flag(key: str) -> str:
    return "--header" if key == "headers" else "--" + key.replace("_", "-")
