"""`splitter deploy`: write out the files that come with splitter."""

from pathlib import Path

import click

from splitter.common.text import printable
from splitter.install.files import PlannedPath, create, describe_plan, missing
from splitter.install.shipped import installation_problem, shipped_files


@click.command("deploy")
@click.option(
    "--into",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="DIR",
    required=True,
    help="The folder to write to. It is made if need be.",
)
def command(into: Path) -> None:
    """Write out the systemd units, a sample config, the Prometheus files and the Grafana dashboard.

    The units run this installation of splitter. Nothing is installed or started, and no file is overwritten.
    """
    planned = [PlannedPath(into / name, content) for name, content in shipped_files()]
    absent = missing(planned)
    create(absent)
    for line in describe_plan(planned, absent):
        click.echo(printable(line))
    if problem := installation_problem():
        click.echo(printable(f"warning: {problem}"), err=True)
