"""`splitter status`: what a running splitter serves at /status, in a terminal."""

import http.client
import json
from contextlib import closing
from typing import Any, cast

import click

from splitter.cli.options.config import config_option, pass_over
from splitter.cli.options.shared import ADDRESS, json_option
from splitter.cli.output.display import condition_table, engine_line, format_seconds, link_table, section_line
from splitter.common.address import format_host_port, parse_host_port
from splitter.common.errors import SplitterError, UsageError, describe
from splitter.common.places import find_config
from splitter.common.release import RELEASE
from splitter.common.text import printable
from splitter.telemetry.status import FORMAT_VERSION, EngineStatus

TIMEOUT_SECONDS = 5.0
MAX_REPLY_BYTES = 1 << 20
USUAL_PORT = "127.0.0.1", 9464


@click.command()
@click.option(
    "--metrics",
    type=ADDRESS,
    help=f"Its metrics port.  [default: the config's, else {format_host_port(*USUAL_PORT)}]",
)
@config_option
@json_option
def command(metrics: tuple[str, int] | None, config: str | None, as_json: bool) -> None:
    """Show what a running splitter is doing.

    It works with a daemon whose config has a [metrics] table, and with any command that was given --metrics.
    """
    metrics = metrics or _configured_port(config) or USUAL_PORT
    where = format_host_port(*metrics)
    try:
        status = json.loads(_fetch(*metrics))
        if status["version"] > FORMAT_VERSION:
            raise SplitterError(
                f"the splitter at {where} is newer than this one ({RELEASE}): upgrade to read its status"
            )
        lines = _lines(status)
    except (http.client.HTTPException, ValueError, LookupError, TypeError):
        raise SplitterError(f"what answers at {where} is not splitter's metrics port") from None
    except OSError as error:
        raise SplitterError(
            f"no splitter answers at {where} ({describe(error)}): name its port with --metrics; "
            "a daemon opens one only if its config has a [metrics] table"
        ) from None
    click.echo(json.dumps(status) if as_json else "\n".join(lines))


def _configured_port(named: str | None) -> tuple[str, int] | None:
    """No secret is opened, so any user may ask after root's daemon."""
    if (path := find_config(named)) is None:
        return None
    from splitter.config.document import reading

    try:
        with reading(path) as document:
            if document.metrics is None:
                if named:
                    raise UsageError("metrics: missing, so its daemon opens no port; add a [metrics] table")
                return None
            try:
                host, port = parse_host_port(document.metrics.listen)
            except UsageError as error:
                raise UsageError(f"metrics.listen: {error}") from None
    except UsageError as error:
        if named:
            raise
        pass_over(error)
        return None
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host), port


def _fetch(host: str, port: int) -> bytes:
    with closing(http.client.HTTPConnection(host, port, timeout=TIMEOUT_SECONDS)) as connection:
        connection.request("GET", "/status")
        return connection.getresponse().read(MAX_REPLY_BYTES)


def _lines(status: dict[str, Any]) -> list[str]:
    lines = [
        printable(f"{status['role']}, up {format_seconds(status['uptime_seconds'])}: {status['summary']}")
    ]
    lines += [printable(f"problem: {each}") for each in status["problems"]]
    if "links" in status:
        lines += [engine_line(cast(EngineStatus, status)), *link_table(status["links"])]
        lines += condition_table(status["links"])
    return lines + [section_line(name, values) for name, values in status.items() if isinstance(values, dict)]
