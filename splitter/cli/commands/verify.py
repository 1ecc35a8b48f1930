"""`splitter verify`: whether the far end holds what `send` would store."""

import sys

import click

from splitter.cli.options import shared
from splitter.cli.options.files import timeout_option, walk_options
from splitter.cli.options.links import PER_LINK_HELP, verifying_link_options, wait_option
from splitter.cli.output.display import plural
from splitter.cli.output.progress import showing_progress
from splitter.cli.output.tally import headline, print_report, progress
from splitter.cli.running import run
from splitter.common.text import printable
from splitter.common.units import format_size
from splitter.engine.policy import Policy
from splitter.library.far_end import FarEnd
from splitter.send.link_rules import check_links
from splitter.send.sender import Sender
from splitter.send.verification import Verification
from splitter.send.walk import Walk
from splitter.telemetry.hub import Telemetry


@click.command(epilog=PER_LINK_HELP)
@verifying_link_options
@shared.policy_options
@wait_option
@shared.metrics_option
@shared.json_option
@shared.logging_options
@walk_options
@timeout_option
def command(
    walk: Walk,
    timeout: float | None,
    far_end: FarEnd,
    policy: Policy,
    metrics: tuple[str, int] | None,
    as_json: bool,
) -> None:
    """Compare files and folders with what `send` stored, by content. Nothing is changed at either end.

    It lists each file that is missing or different, or of which it cannot tell, and then exits with 1.

    \b
      splitter verify photos/ --to ssh://me@backup.example.org/~/backup
    """

    def show(name: str, finding: str) -> None:
        if not as_json:
            click.echo(printable(f"{finding}: {name}"))

    verification = Verification(walk, timeout, show)
    transfer, telemetry = verification.transfer, Telemetry("verify", far_end.link_names)
    telemetry.add_status("progress", lambda: progress(transfer, telemetry.engine_status()))

    async def verify(far_end: FarEnd) -> None:
        async with (
            telemetry.serving(metrics),
            showing_progress(telemetry, lambda: headline(transfer, telemetry.engine_status())),
            far_end.open(Sender, policy, telemetry.on_round) as sender,
        ):
            await verification.run(sender)

    check_links(far_end.expanded_links, policy)
    with far_end.started(files=True, dry_run=True) as started:
        run(lambda: verify(started))
    if as_json:
        figures = {"identical": verification.identical, "bytes": verification.size}
        rest = {"cannot_tell": verification.doubts, "downloaded_bytes": transfer.tally.downloaded_bytes}
        print_report({**figures, **verification.names, **rest})
    elif not click.get_current_context().params["quiet"]:
        print_report([_summary(verification)])
    sys.exit(0 if verification.passed else 1)


def _summary(verification: Verification) -> str:
    clauses = [f"{plural(verification.identical, 'file')} identical, {format_size(verification.size)}"]
    clauses += [f"{len(names)} {verdict}" for verdict, names in verification.names.items() if names]
    if verification.doubts:
        clauses.append(f"cannot tell for {len(verification.doubts)}")
    if downloaded := verification.transfer.tally.downloaded_bytes:
        clauses.append(f"{format_size(downloaded)} downloaded to compare")
    return "; ".join(clauses) + "."
