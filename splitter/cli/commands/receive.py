"""`splitter receive`: the far end of tcp:// and tls:// links."""

from collections.abc import Sequence
from pathlib import Path

import click
from yarl import URL

from splitter.cli.options import shared
from splitter.cli.options.forwards import grant_options
from splitter.cli.running import serve
from splitter.common.errors import UsageError
from splitter.common.log import log
from splitter.common.secrets import load_token
from splitter.daemon.notify import Notifier
from splitter.install.receiver import refuse_key_inside
from splitter.links.parse import SOCKET_SCHEMES, parse_url
from splitter.receive.receiver import ReceiverSettings, open_receiver
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.receiving import watch_receiver
from splitter.telemetry.tunnelling import watch_streams
from splitter.tunnel.grants import Grants

SHORTEST_KEEP_SECONDS = 1.0


def _parse_listen(text: str) -> URL:
    if text.partition("://")[0].lower() not in SOCKET_SCHEMES:
        raise UsageError("write tcp://HOST:PORT or tls://HOST:PORT, such as tls://0.0.0.0:7447")
    if (url := parse_url(text)).raw_path != "/":
        raise UsageError("write it with no path: --dir says where files go")
    return url


@click.command()
@click.option(
    "--listen",
    type=shared.Parsed("url", _parse_listen),
    multiple=True,
    required=True,
    help="tcp://HOST:PORT or tls://HOST:PORT; the port defaults to 7447. Repeats.",
)
@click.option("--dir", "directory", type=shared.FILE, metavar="DIR", help="Where files go.")
@click.option("--allow-replace", is_flag=True, help="Let senders with --existing replace overwrite files.")
@shared.allow_read_option
@grant_options
@shared.token_option
@click.option("--cert-file", type=shared.FILE, metavar="FILE", help="The PEM certificate chain for tls://.")
@click.option("--key-file", type=shared.FILE, metavar="FILE", help="Its private key, if in another file.")
@click.option(
    "--keep-partial",
    type=shared.DURATION,
    default="7d",
    show_default=True,
    help="How long an unfinished file waits to be resumed.",
)
@shared.metrics_option
@shared.logging_options
def command(
    listen: Sequence[URL],
    directory: Path | None,
    allow_replace: bool,
    allow_read: bool,
    grants: Grants,
    token_file: Path | None,
    cert_file: Path | None,
    key_file: Path | None,
    keep_partial: float,
    metrics: tuple[str, int] | None,
) -> None:
    """Accept files and tunnels from senders that hold the token.

    A file gets its name only once it is whole, checked and on disk. Without --allow-replace, it never
    replaces a different one, and without --allow-read nothing can be got back. A tunnel gets only what
    --forward, --exit, --exit-allow and --publish grant. Without a token, only loopback addresses may be
    listened on.

    \b
      splitter receive --listen tcp://0.0.0.0:7447 --dir incoming --token-file token
    """
    if directory is None and not grants:
        raise UsageError(
            "give --dir DIR to accept files, or --forward, --exit or --publish to accept tunnels"
        )
    if (allow_replace or allow_read) and directory is None:
        raise UsageError(f"--allow-{'read' if allow_read else 'replace'} needs --dir")
    if allow_read and directory:
        refuse_key_inside(directory, key_file or cert_file)
    if key_file and not cert_file:
        raise UsageError("--key-file needs --cert-file")
    if keep_partial < SHORTEST_KEEP_SECONDS:
        raise UsageError("--keep-partial: the least is 1s")
    settings = ReceiverSettings(
        listen=listen,
        directory=directory,
        token=load_token(token_file),
        cert_file=cert_file,
        key_file=key_file,
        keep_partial_seconds=keep_partial,
        grants=grants,
        allow_replace=allow_replace,
        allow_read=allow_read,
        must_write=not allow_read,
    )
    serve(lambda: _receive(settings, metrics))


async def _receive(settings: ReceiverSettings, metrics: tuple[str, int] | None) -> None:
    telemetry, notifier = Telemetry("receive"), Notifier()
    async with open_receiver(settings) as receiver:
        watch_receiver(telemetry, receiver.stats, settings.directory)
        serves = {"dir": str(settings.directory)} if settings.directory else {}
        if settings.grants:
            watch_streams(telemetry, receiver.tunnel_stats)
            serves["grants"] = " ".join(settings.grants.flags)
        async with telemetry.serving(metrics):
            for url in receiver.addresses:
                log.info("listening", url=str(url), **serves)
            notifier.ready(f"listening on {', '.join(map(str, receiver.addresses))}")
            try:
                await notifier.keep_alive()
            finally:
                notifier.stopping()
