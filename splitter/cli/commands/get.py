"""`splitter get`: files and folders, over all links."""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import anyio
import click

from splitter.cli.options import shared
from splitter.cli.options.files import exclude_option, existing_option
from splitter.cli.options.links import PER_LINK_HELP, wait_option
from splitter.cli.options.sources import Server, source_options
from splitter.cli.output.progress import showing_progress
from splitter.cli.output.split import Split, added_up, result
from splitter.cli.output.tally import counts, headline, name_failure, print_report, progress, summary_lines
from splitter.cli.running import Interrupted, run
from splitter.cli.start_up import import_web_client
from splitter.common.digests import parse_sha256
from splitter.common.errors import SplitterError, UsageError, first_failure
from splitter.common.proof import Existing
from splitter.common.text import printable
from splitter.engine.policy import Policy
from splitter.get.fetcher import Order, last_name
from splitter.get.getter import Getter
from splitter.get.outcomes import Outcomes
from splitter.get.output import Output
from splitter.library.far_end import FarEnd
from splitter.links.destinations import HTTP, S3, SOCKET
from splitter.receive.landing import Disk, open_disk
from splitter.send.exclusions import Exclusions
from splitter.send.link_rules import check_links
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.status import EngineStatus

STANDARD_OUTPUT = "-"
URLS_AT_ONCE = 16


@click.command(epilog=PER_LINK_HELP)
@source_options
@click.option(
    "--into",
    type=click.Path(readable=False, allow_dash=True),
    default=".",
    metavar="DIR|-",
    help="The folder for the files, or - for standard output.  [default: the current folder]",
)
@click.option("--sha256", type=shared.Parsed("hex", parse_sha256), help="The hash that the file must have.")
@existing_option("here")
@exclude_option
@shared.policy_options
@wait_option
@shared.metrics_option
@shared.json_option
@shared.logging_options
def command(
    servers: Sequence[Server],
    far_end: FarEnd,
    into: str,
    sha256: bytes | None,
    existing: Existing,
    exclude: Exclusions,
    policy: Policy,
    metrics: tuple[str, int] | None,
    as_json: bool,
) -> None:
    """Get files and folders over several links, from http(s), s3, ssh, tls or tcp URLs.

    A file gets its name only when it is whole. One that fails is named, and stops no other.

    \b
      splitter get https://example.org/big.iso --via auto
      splitter get ssh://me@backup.example.org/~/backup/photos --into restored --via auto
    """
    piping = into == STANDARD_OUTPUT
    if not into:
        raise UsageError("--into: name a folder, or write - for standard output")
    if (sha256 or piping) and sum(len(server.urls) for server in servers) > 1:
        raise UsageError(f"{'--sha256' if sha256 else '--into -'} is for one file: give one URL")
    if piping and sys.__stdout__ is None:
        raise UsageError("--into -: standard output is closed")
    replaced = _names_to_replace(servers) if existing is Existing.REPLACE else frozenset()
    for server in servers:
        check_links(server.far_end.expanded_links, policy)
    if any(url.scheme in (*HTTP.schemes, *S3.schemes) for server in servers for url in server.urls):
        import_web_client()
    outcomes, runs = Outcomes(name_failure), list[tuple[EngineStatus, float]]()
    with _landing(into) as landing:
        for server in servers:
            orders = [
                Order(url, landing, outcomes, existing, exclude, sha256, replaced) for url in server.urls
            ]
            try:
                with (
                    _failing_alone(orders, last_hope=not runs and server is servers[-1]),
                    replace(server.far_end, patience=far_end.patience).started(
                        read=server.ssh_paths
                    ) as started,
                ):
                    runs.append(run(partial(_get, started, orders, policy, metrics)))
            except Interrupted as interruption:
                if not piping:
                    interruption.args = (f"{interruption}; the same command resumes it",)
                raise
    tally, (status, seconds) = outcomes.tally, added_up(runs)
    if as_json:
        print_report(result(status, tally.size, seconds) | counts(tally), err=piping)
    elif not click.get_current_context().params["quiet"]:
        print_report(summary_lines(tally, status, seconds, getting=True), err=piping)
    sys.exit(1 if tally.failed else 0)


def _names_to_replace(servers: Sequence[Server]) -> frozenset[str]:
    """Refuses a clash, where one would replace the other, and which is left would be chance."""
    urls = [url for server in servers for url in server.urls]
    if len(urls) > 1 and any(url.scheme in SOCKET.schemes and not last_name(url) for url in urls):
        raise UsageError("--existing replace: a URL without a last name may bring any name: get it alone")
    names = Counter(last_name(url) or url.host or "" for url in urls)
    for name, count in names.items():
        if count > 1:
            raise UsageError(
                f"--existing replace: two of the URLs would both arrive as {printable(name)}; get them apart"
            )
    return frozenset(names)


@contextmanager
def _failing_alone(unfinished: Sequence[Order], *, last_hope: bool) -> Iterator[None]:
    """A server that fails stops no other. If none has worked, there is nothing to report but the error."""
    try:
        yield
    except (SplitterError, ExceptionGroup) as raised:
        error, bugs = ExceptionGroup("", [raised]).split(SplitterError)
        if last_hope or bugs or error is None or error.subgroup((Interrupted, UsageError)):
            raise
        for order in unfinished:
            order.fail(str(first_failure(error)))


@contextmanager
def _landing(into: str) -> Iterator[Disk | Output]:
    if into == STANDARD_OUTPUT:
        yield Output(sys.stdout.fileno())
    else:
        with open_disk(Path(into), allows_replacing=True) as disk:
            yield disk


async def _get(
    far_end: FarEnd, orders: list[Order], policy: Policy, metrics: tuple[str, int] | None
) -> tuple[EngineStatus, float]:
    """Each order that has ended is taken out of `orders`."""
    outcomes, telemetry = orders[0].outcomes, Telemetry("get", far_end.link_names)
    telemetry.add_status("progress", lambda: progress(outcomes, telemetry.engine_status()))
    split, waiting = Split(telemetry), iter(orders.copy())

    async def take_orders(getter: Getter) -> None:
        for order in waiting:
            await getter.get(order)
            orders.remove(order)

    async with (
        telemetry.serving(metrics),
        showing_progress(telemetry, lambda: headline(outcomes, telemetry.engine_status())),
    ):
        started = time.monotonic()
        async with far_end.open(Getter, policy, split.on_round) as getter, anyio.create_task_group() as tasks:
            for _ in orders[:URLS_AT_ONCE]:
                tasks.start_soon(take_orders, getter)
        seconds = time.monotonic() - started
    return split.status(seconds), seconds
