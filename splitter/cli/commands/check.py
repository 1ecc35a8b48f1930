"""`splitter check`: validate a config file and say what it means."""

from collections.abc import Iterator

import click

from splitter.cli.options.config import config_option, need_config
from splitter.common.address import format_host_port
from splitter.common.errors import UsageError
from splitter.common.text import printable
from splitter.common.units import format_rate, format_size
from splitter.daemon.config import Config, load_config
from splitter.daemon.folders import configured_folders, folder_problem
from splitter.links.auto import expand_auto
from splitter.links.destinations import PLAIN_SCHEMES
from splitter.links.spec import LinkSpec
from splitter.net.dial import AUTO, check_via
from splitter.net.tcp_info import billing_problem
from splitter.net.uplinks import find_uplinks
from splitter.telemetry.logs import configure_logging


@click.command("check")
@config_option
def command(config: str | None) -> None:
    """Validate a config file without sending.

    Prints the settings as they were understood. `splitter doctor` tests the links themselves.
    """
    configure_logging(-1)
    settings = load_config(path := need_config(config))
    for line in (f"{path} is valid", *_summary(settings)):
        click.echo(printable(line))
    for warning in _warnings(settings):
        click.echo(printable(f"warning: {path}: {warning}"), err=True)


def _summary(config: Config) -> Iterator[str]:
    policy = config.policy
    rate = "max" if policy.rate is None else format_rate(policy.rate)
    rate = "the stream's rate" if config.stream else rate
    yield f"demand: {rate}, split by {policy.protocol} with {policy.feedback_kind} feedback"
    if spool := config.spool:
        fate = f"archived in {spool.archive}" if spool.archive else "deleted"
        yield f"spool: {spool.folder}; delivered files are {fate}"
    if tunnel := config.tunnel:
        yield from (f"tunnel: {forward}" for forward in tunnel.local)
        yield from (f"tunnel: the receiver's {forward}" for forward in tunnel.remote)
        yield from (
            f"proxy: {port}, with{'' if tunnel.proxy_login else 'out'} a login" for port in tunnel.proxies
        )
    if config.stream:
        yield f"stream: the encoder calls srt://{format_host_port(*config.stream)}"
    yield f"metrics: http://{format_host_port(*config.metrics)}/" if config.metrics else "metrics: off"
    for link in expand_auto(config.links):
        yield f"link {link.name}: {', '.join(_terms(link))}"


def _terms(link: LinkSpec) -> Iterator[str]:
    # A path or a query may hold a secret.
    yield f"to {link.url.origin()}"
    if link.via:
        yield f"via {link.via}"
    yield f"priority {link.priority}"
    if link.limit:
        yield f"at most {format_rate(link.limit)}"
    if link.monthly_cap:
        yield f"{format_size(link.monthly_cap)} a month from day {link.billing_day}"


def _warnings(config: Config) -> Iterator[str]:
    """What depends on this moment or this user, and so does not make the file wrong."""
    for key, folder in configured_folders(config).items():
        if problem := folder_problem(folder):
            yield f"{key}: {problem}"
    for risk in config.tunnel.exposures() if config.tunnel else ():
        yield f"source.tunnel: {risk}"
    for number, link in enumerate(config.links, 1):
        if link.ca_file and link.url.scheme in PLAIN_SCHEMES:
            yield f"link[{number}].ca_file: it has no effect, because {link.url.scheme}:// is not encrypted"
        if link.monthly_cap and (problem := billing_problem()):
            yield f"link[{number}].monthly_cap: {problem}"
        try:
            if link.via and not (link.via == AUTO and find_uplinks()):
                check_via(link.via)
        except UsageError as error:
            yield f"link[{number}].via: {error}; the daemon will wait for it"
