"""`splitter doctor`: examine each link and print what would mend it."""

import functools
from contextlib import ExitStack
from typing import Any

import click

from splitter.cli.options.links import PER_LINK_HELP, link_options
from splitter.cli.output.display import plural
from splitter.cli.running import run
from splitter.common.errors import SplitterError, UsageError
from splitter.common.places import find_config
from splitter.common.text import printable
from splitter.config.document import Forbidden
from splitter.doctor.examine import examine
from splitter.doctor.finding import Finding, Level
from splitter.doctor.overview import overview
from splitter.doctor.subject import Subject, read_subject
from splitter.library.far_end import FarEnd
from splitter.net.dial import AUTO
from splitter.telemetry.logs import configure_logging

Sections = dict[str, list[Finding]]
COLOURS = {Level.OK: "green", Level.ADVICE: "cyan", Level.WARNING: "yellow", Level.PROBLEM: "red"}


@click.command()
@functools.partial(link_options, stream=True)
def _link_flags(far_end: FarEnd) -> FarEnd:
    """This command is never listed: the doctor borrows its flags, and invokes it to read them."""
    return far_end


@click.command("doctor", params=list(_link_flags.params), epilog=PER_LINK_HELP)
def command(config: str | None, **flags: Any) -> None:
    """Check each link's device, routing, DNS, TLS, token, packet size and BBR.

    Give the links as to `splitter send`. Without --to or --config, it lists this machine's uplinks and their
    routing, and then checks the links of the config that it finds. It changes nothing and sends no file. It
    prints the commands that would fix what it finds, and exits with 1 if there is a problem.

    \b
      splitter doctor --to tls://backup.example.org --via eth0 --via wwan0
    """
    configure_logging(-1)
    given = [flag.opts[0] for flag in _link_flags.params if flags.get(flag.name or "")]
    needs_far_end = [flag for flag in given if flag != "--via"]
    path = find_config(config)

    def check_links() -> Sections:
        if path and not given:
            return _examine(read_subject(path))
        return _examine_far_end(click.get_current_context().invoke(_link_flags, config=config, **flags))

    if flags["to"] or (path and (config or needs_far_end)):
        _print(check_links())
    elif needs_far_end:
        raise UsageError(f"{needs_far_end[0]} is about a far end: name one with --to")
    else:
        sections = overview([] if AUTO in flags["via"] else flags["via"])
        try:
            more = check_links() if path else {}
        except UsageError as error:
            level = Level.WARNING if isinstance(error, Forbidden) else Level.PROBLEM
            more = {"config": [Finding(level, "not used", str(error))]}
        _print(sections | {title: [*sections.get(title, ()), *findings] for title, findings in more.items()})


def report_on(subject: Subject) -> None:
    """Raises SplitterError if there is a problem."""
    _print(_examine(subject))


def _examine(subject: Subject) -> Sections:
    return run(lambda: examine(subject))


def _examine_far_end(far_end: FarEnd) -> Sections:
    if far_end.ssh is None:
        return _examine(Subject(far_end.links))
    with ExitStack() as stack:
        try:
            started = stack.enter_context(far_end.started(files=True, dry_run=True))
        except SplitterError as error:
            return {"ssh": [Finding(Level.PROBLEM, "login", str(error))]}
        links = _examine(Subject(started.links))
    port = started.links[0].url.port
    login = [Finding(Level.OK, "login", f"{far_end.ssh.host} has started a receiver on TCP port {port}")]
    if any(
        (each.level, each.topic) == (Level.PROBLEM, "connection")
        for found in links.values()
        for each in found
    ):
        advice = (
            f"let TCP port {port} through the far host's firewall, or name an open one with --remote-port"
        )
        login.append(Finding(Level.ADVICE, "firewall", advice))
    return {"ssh": login} | links


def _print(sections: Sections) -> None:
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
