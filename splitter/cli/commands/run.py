"""`splitter run`: the daemon."""

import signal

import anyio
import click

from splitter.cli.options.config import config_option, need_config
from splitter.cli.options.shared import logging_options


@click.command("run")
@config_option
@logging_options
def command(config: str | None) -> None:
    """Run the daemon that a config file describes.

    It sends every finished file in the spool folder, and removes or archives each once the far end holds it.
    It can carry a tunnel over the same links, or a live stream instead of both.
    SIGHUP reloads the config. SIGTERM stops; the next start resumes unfinished files.
    """
    # A reload asked for during start-up must not kill us.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from splitter.daemon.config import load_config
    from splitter.daemon.service import Daemon

    anyio.run(Daemon(load_config(need_config(config))).run, backend_options={"use_uvloop": True})
