"""`splitter doctor`: examine each link and print what would mend it."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from splitter.cli.far_end import FarEnd
from splitter.cli.options.links import PER_LINK_HELP, link_options
from splitter.cli.options.shared import FILE
from splitter.cli.output.display import plural
from splitter.cli.running import run
from splitter.common.errors import SplitterError, UsageError
from splitter.common.text import printable
from splitter.doctor.examine import examine
from splitter.doctor.finding import Finding, Level
from splitter.doctor.overview import overview
from splitter.doctor.subject import Subject, read_subject
from splitter.links.auto import expand_auto
from splitter.net.dial import AUTO
from splitter.telemetry.logs import configure_logging

COLOURS = {Level.OK: "green", Level.ADVICE: "cyan", Level.WARNING: "yellow", Level.PROBLEM: "red"}


@click.command()
@functools.partial(link_options, ssh=False)
def _link_flags(far_end: FarEnd) -> Subject:
    """This command is never listed: the doctor borrows its flags, and invokes it to read them."""
    return Subject(far_end.links)


for _flag in _link_flags.params:
    _flag.required = False


@click.command("doctor", params=list(_link_flags.params), epilog=PER_LINK_HELP)
@click.option("--config", type=FILE, metavar="FILE", help="Check the links of this config file.")
def command(config: Path | None, **flags: Any) -> None:
    """Check each link's device, routing, DNS, TLS, token, packet size and BBR.

    Give the links as to `splitter send`, or in a config file. With neither, it lists this machine's uplinks
    and their routing. It changes nothing and sends no file. It prints the commands that would fix what it
    finds, and exits with 1 if there is a problem.

    \b
      splitter doctor --to tls://backup.example.org --via eth0 --via wwan0
    """
    configure_logging(-1)
    given = [flag.opts[0] for flag in _link_flags.params if flags[flag.name or ""]]
    if config and given:
        raise UsageError(f"--config describes the links already: leave out {given[0]}")
    if config:
        report_on(read_subject(config))
    elif flags["to"]:
        report_on(click.get_current_context().invoke(_link_flags, **flags))
    elif needless := [flag for flag in given if flag != "--via"]:
        raise UsageError(f"{needless[0]} is about a far end: name one with --to")
    else:
        _print(overview([] if AUTO in flags["via"] else flags["via"]))


def report_on(subject: Subject) -> None:
    """Raises SplitterError if there is a problem."""
    _print(run(lambda: examine(replace(subject, links=expand_auto(subject.links)))))


def _print(sections: Mapping[str, list[Finding]]) -> None:
    for title, findings in sections.items():
        click.secho(printable(title), bold=True)
        for each in findings:
            level = click.style(f"{each.level:<8}", fg=COLOURS[each.level])
            click.echo(f"  {level} {printable(each.topic):<10} {printable(each.text)}")
    everything = [each for findings in sections.values() for each in findings]
    if fixes := dict.fromkeys(line for each in everything for line in each.fixes):
        click.echo("\nTo fix this until the next boot, run as root:")
        for line in fixes:
            click.echo(f"  {printable(line)}")
    if problems := sum(each.level is Level.PROBLEM for each in everything):
        raise SplitterError(f"found {plural(problems, 'problem')}")
    click.echo("\nNo problems found.")
