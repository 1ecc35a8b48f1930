"""`splitter seed`: share an upload budget among peers or torrents."""

from pathlib import Path

import click

from splitter.cli import running
from splitter.cli.options.shared import ADDRESS, FILE, RATE, logging_options, metrics_option
from splitter.common.address import format_host_port
from splitter.common.secrets import load_secret
from splitter.common.state import state_directory
from splitter.common.text import printable
from splitter.common.units import format_rate
from splitter.daemon.notify import Notifier
from splitter.seeding.govern.selection import Selection, parse_weights
from splitter.seeding.serve.settings import MAX_PEERS, Settings
from splitter.seeding.summary import Summary

rate_option = click.option("--rate", type=RATE, required=True, help="The upload budget, such as 24Mbit.")


@click.group()
def command() -> None:
    """Share an upload budget fairly among peers or torrents."""


@command.command(short_help="Serve a folder as a web seed.")
@click.argument("directory", metavar="DIR", type=FILE)
@click.option("--listen", type=ADDRESS, required=True, help="Where to serve, such as 0.0.0.0:8080.")
@rate_option
@click.option(
    "--max-peers",
    type=click.IntRange(1, 10_000),
    metavar="N",
    default=MAX_PEERS,
    show_default=True,
    help="Further addresses get 503 and Retry-After.",
)
@metrics_option
@logging_options
def serve(
    directory: Path, listen: tuple[str, int], rate: float, max_peers: int, metrics: tuple[str, int] | None
) -> None:
    """Serve DIR as a BitTorrent web seed, which curl and browsers can use too.

    Each downloading address gets an equal share of the budget, however many connections it opens. What a
    slow one cannot take goes to the others. Every file under DIR is public.

    \b
      splitter seed serve /srv/public --listen 0.0.0.0:8080 --rate 24Mbit
    """
    from splitter.seeding.serve.server import open_web_seed

    async def work() -> None:
        notifier, summary = Notifier(), Summary("peer", rate)
        settings = Settings(directory, *listen, rate, max_peers)
        async with summary.telemetry.serving(metrics), open_web_seed(settings, summary) as address:
            url = f"http://{format_host_port(*address)}/"
            click.echo(f"Serving {printable(str(directory))} at {url} with a budget of {format_rate(rate)}")
            notifier.ready(f"serving at {url}")
            await notifier.keep_alive()

    running.serve(work)


@command.command(short_help="Steer the upload limits of a torrent client.")
@click.option(
    "--client",
    "kind",
    type=click.Choice(["transmission", "qbittorrent"]),
    required=True,
    help="Which torrent client runs at --url.",
)
@click.option("--url", metavar="URL", required=True, help="The client's web address, as in a browser.")
@rate_option
@click.option("--user", metavar="NAME", help="The user name for the client's web interface.")
@click.option(
    "--password-file",
    type=FILE,
    metavar="FILE",
    help="Holds that user's password.  [default: $SPLITTER_CLIENT_PASSWORD]",
)
@click.option("--only", multiple=True, metavar="LABEL", help="Govern only torrents with this label. Repeats.")
@click.option("--skip", multiple=True, metavar="LABEL", help="Leave torrents with this label alone. Repeats.")
@click.option(
    "--weight", multiple=True, metavar="LABEL=N", help="Give each such torrent N shares, not 1. Repeats."
)
@click.option("--dry-run", is_flag=True, help="Print each round's limits, and change nothing.")
@metrics_option
@logging_options
def govern(
    kind: str,
    url: str,
    rate: float,
    user: str | None,
    password_file: Path | None,
    only: tuple[str, ...],
    skip: tuple[str, ...],
    weight: tuple[str, ...],
    dry_run: bool,
    metrics: tuple[str, int] | None,
) -> None:
    """Steer the per-torrent upload limits of a running Transmission or qBittorrent.

    Each active torrent gets an equal share of the budget, and what one cannot use goes to the others. Your
    own limits are restored on exit. A LABEL is a Transmission label, or a qBittorrent category or tag.

    \b
      splitter seed govern --client transmission --url http://127.0.0.1:9091 \\
          --rate 24Mbit --dry-run
    """
    import anyio

    from splitter.seeding.govern.client import make_login, parse_client_url
    from splitter.seeding.govern.governor import Governor
    from splitter.seeding.govern.qbittorrent import QBittorrent
    from splitter.seeding.govern.saved import SavedLimits
    from splitter.seeding.govern.transmission import Transmission

    client_class = Transmission if kind == "transmission" else QBittorrent
    address = parse_client_url(url)
    login = make_login(user, load_secret(password_file, "SPLITTER_CLIENT_PASSWORD", "client-password"))
    selection = Selection(frozenset(only), frozenset(skip), parse_weights(weight))

    async def work() -> None:
        notifier, summary = Notifier(), Summary("torrent", rate)
        async with summary.telemetry.serving(metrics), client_class.open(address, login) as client:
            saved = SavedLimits(state_directory(), client.url)
            governor = Governor(client, saved, summary, selection, _print_limits if dry_run else None)
            async with anyio.create_task_group() as tasks:
                await tasks.start(governor.run)
                notifier.ready(f"governing {client.title} at {address}")
                await notifier.keep_alive()

    running.serve(work)


def _print_limits(torrents: list[tuple[str, float, int]]) -> None:
    lines = [
        f"{printable(name)}: would limit to {format_rate(limit)}"
        + (f", now {format_rate(rate)}" if rate else "")
        for name, rate, limit in torrents
    ]
    click.echo("\n".join(lines or ["no active torrent to limit"]))
