"""Options that several commands share. Each decorator hands the command one finished argument."""

import functools
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from splitter.common.address import parse_host_port
from splitter.common.errors import UsageError
from splitter.common.units import parse_demand, parse_duration, parse_rate
from splitter.engine.policy import Policy
from splitter.protocols.base import Feedback
from splitter.protocols.registry import PROTOCOL_NAMES
from splitter.telemetry.logs import configure_logging

Command = Callable[..., Any]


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
allow_read_option = click.option("--allow-read", is_flag=True, help="Let senders get every file in --dir.")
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
    """Adds the options for the demand and the protocol, and hands them to the command as `policy`.

    Put this decorator below `link_options`, whose config supplies the defaults.
    """
    return click.option(
        "--rate",
        type=DEMAND,
        metavar="RATE|max",
        default="max",
        show_default=True,
        help="The demand, such as 40Mbit; max is all that the links of every priority can carry.",
    )(protocol_options(command))


def protocol_options(command: Command) -> Command:
    """As `policy_options`, without `--rate`."""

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
        *, protocol: str, feedback: str | None, total: float | None, rate: float | None = None, **rest: Any
    ) -> Any:
        policy = Policy(
            rate=rate, protocol=protocol, feedback=Feedback(feedback) if feedback else None, total=total
        )
        if (far_end := rest.get("far_end")) and far_end.demand:
            policy = _over(far_end.demand, policy)
        return command(policy=policy, **rest)

    return wrapper


def _over(configured: Policy, flags: Policy) -> Policy:
    """The config's demand, less what the flags replace or contradict."""
    source = click.get_current_context().get_parameter_source
    # A stream has no --rate, and takes none from the config.
    rate = configured.rate if source("rate") is ParameterSource.DEFAULT else flags.rate
    if source("protocol") is not ParameterSource.DEFAULT:
        configured = replace(configured, protocol=flags.protocol, feedback=None)
    total = None if rate and configured.total and configured.total < rate else configured.total
    return replace(
        configured, rate=rate, feedback=flags.feedback or configured.feedback, total=flags.total or total
    )
