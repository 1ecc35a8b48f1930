"""`splitter receive-for-ssh`: what an ssh:// URL runs on the far host. It is not for people to type."""

import click

from splitter.cli.running import serve
from splitter.ssh import remote
from splitter.telemetry.logs import configure_logging


@click.command(hidden=True)
def command() -> None:
    """Receive for the sender that is connected to standard input and output."""
    configure_logging(-1)
    serve(remote.serve)
