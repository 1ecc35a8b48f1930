"""`splitter send`: files, folders or standard input, over all links."""

import sys
import time

import click

from splitter.cli.options import shared
from splitter.cli.options.files import file_options
from splitter.cli.options.links import PER_LINK_HELP, link_options, wait_option
from splitter.cli.output.progress import showing_progress
from splitter.cli.output.split import Split, result
from splitter.cli.output.tally import (
    counts,
    headline,
    name_failure,
    plan_lines,
    print_report,
    progress,
    summary_lines,
)
from splitter.cli.running import Interrupted, run
from splitter.engine.policy import Policy
from splitter.library.far_end import FarEnd
from splitter.send.link_rules import check_links
from splitter.send.sender import Sender
from splitter.send.transfer import Choices, Transfer
from splitter.send.walk import Walk
from splitter.telemetry.hub import Telemetry


@click.command(epilog=PER_LINK_HELP)
@link_options
@shared.policy_options
@wait_option
@shared.metrics_option
@shared.json_option
@shared.logging_options
@file_options
def command(
    walk: Walk,
    choices: Choices,
    far_end: FarEnd,
    policy: Policy,
    metrics: tuple[str, int] | None,
    as_json: bool,
) -> None:
    """Send files and folders over several links. A PATH of - is standard input.

    It ends when the far end holds every file safely. A file that fails is named, and stops no other.

    \b
      splitter send photos/ --to ssh://me@backup.example.org/~/backup --via auto
      splitter send photos/    # after `splitter init sender`
    """
    transfer = Transfer(walk, choices, name_failure)
    tally = transfer.tally
    telemetry = Telemetry("send", far_end.link_names)
    telemetry.add_status("progress", lambda: progress(transfer, telemetry.engine_status()))
    split = Split(telemetry)

    async def send(far_end: FarEnd) -> float:
        async with (
            telemetry.serving(metrics),
            showing_progress(telemetry, lambda: headline(transfer, telemetry.engine_status())),
        ):
            started = time.monotonic()
            async with far_end.open(Sender, policy, split.on_round) as sender:
                await transfer.run(sender)
            return time.monotonic() - started

    def run_transfer() -> float:
        with far_end.started(files=True, dry_run=choices.dry_run) as started:
            return run(lambda: send(started))

    check_links(far_end.expanded_links, policy)
    if choices.dry_run:
        if choices.surveys:
            run_transfer()
        else:
            transfer.plan()
        planned = {"dry_run": True, "bytes": tally.size, "names": tally.planned}
        print_report(planned | counts(tally) if as_json else plan_lines(tally))
    else:
        try:
            seconds = run_transfer()
        except Interrupted as interruption:
            if all(root.path is not None for root in walk.roots):
                interruption.args = (f"{interruption}; the same command resumes it",)
            raise
        status = split.status(seconds)
        if as_json:
            print_report(result(status, tally.size, seconds) | counts(tally))
        elif not click.get_current_context().params["quiet"]:
            print_report(summary_lines(tally, status, seconds))
    sys.exit(1 if tally.failed else 0)
