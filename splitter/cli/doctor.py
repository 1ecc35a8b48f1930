"""`splitter doctor`: examine each link and print what would mend it."""

from pathlib import Path

import click

from splitter.cli.display import plural
from splitter.cli.options import config_option
from splitter.cli.running import run
from splitter.common.errors import SplitterError
from splitter.common.text import printable
from splitter.daemon.config import load_config
from splitter.doctor.examine import examine
from splitter.doctor.finding import Level

COLOURS = {Level.OK: "green", Level.ADVICE: "cyan", Level.WARNING: "yellow", Level.PROBLEM: "red"}


@click.command("doctor")
@config_option
def command(config: Path) -> None:
    """Check each link's device, routing, DNS, TLS, token, packet size and BBR.

    Changes nothing and sends no file. Prints the commands that would fix what it finds, and exits with 1 if
    there is a problem.
    """
    settings = load_config(config)
    sections = run(lambda: examine(settings))
    for title, findings in sections.items():
        click.secho(printable(title), bold=True)
        for each in findings:
            level = click.style(f"{each.level:<8}", fg=COLOURS[each.level])
            click.echo(f"  {level} {each.topic:<10} {printable(each.text)}")
    everything = [each for findings in sections.values() for each in findings]
    if fixes := dict.fromkeys(line for each in everything for line in each.fixes):
        click.echo("\nTo fix this until the next boot, run as root:")
        for line in fixes:
            click.echo(f"  {printable(line)}")
    if problems := sum(each.level is Level.PROBLEM for each in everything):
        raise SplitterError(f"found {plural(problems, 'problem')}")
    click.echo("\nNo problems found.")
