"""`--config`, and the config that a command finds without it."""

from pathlib import Path

import click

from splitter.common.errors import UsageError
from splitter.common.places import CONFIG, ETC, NO_CONFIG, find_config, own_folder
from splitter.common.text import printable


def _not_empty(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    """An unset shell variable must not stand for the default, which may lead elsewhere."""
    if value == "":
        raise UsageError(f"--config: name a file, or write {NO_CONFIG}")
    return value


config_option = click.option(
    "--config",
    type=click.Path(readable=False),
    callback=_not_empty,
    metavar="FILE",
    help=f"The config file, or {NO_CONFIG}.  [default: the one that `splitter init sender` wrote]",
)


def need_config(named: str | None) -> Path:
    if (path := find_config(named)) is None:
        raise UsageError(
            f"found no config: name one with --config, or let `splitter init sender` write {CONFIG} "
            f"in {own_folder()} or {ETC}"
        )
    return path


def pass_over(error: UsageError) -> None:
    """A config that nobody asked for does not stop a command that can do without."""
    click.echo(printable(f"warning: going on without the config: {error}"), err=True)
