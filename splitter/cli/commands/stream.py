"""`splitter stream`: live SRT video over several links."""

from dataclasses import replace
from typing import Any

import anyio
import click

from splitter.cli.options import links as link_options
from splitter.cli.options import shared
from splitter.cli.running import serve
from splitter.common.address import format_host_port, parse_host_port
from splitter.common.errors import UsageError
from splitter.common.log import log
from splitter.daemon.notify import Notifier
from splitter.links.spec import LinkSpec
from splitter.live.receiver import StreamReceiver
from splitter.live.sender import StreamSender
from splitter.live.status import watch_bond, watch_groups
from splitter.telemetry.hub import Telemetry

Address = tuple[str, int]


def _parse_destination(text: str) -> Address:
    host, port = parse_host_port(text)
    if not port:
        raise UsageError("the port must be from 1 to 65535")
    return host, port


def _parse_srtla_url(text: str) -> Address:
    scheme, _, rest = text.strip().partition("://")
    # The URL is not quoted, since one that was copied from an encoder may hold the passphrase.
    if scheme.lower() != "srtla" or any(mark in rest.removesuffix("/") for mark in "/?#@&="):
        raise UsageError("write srtla://HOST:PORT, and give SRT's own options to the encoder")
    return _parse_destination(rest.removesuffix("/"))


def _per_link_options(command: shared.Command) -> shared.Command:
    for key, (metavar, text) in reversed(link_options.PER_LINK.items()):
        flag = link_options.flag_for(key)
        text = text.replace(", so --rate max uses every link", "")
        command = click.option(flag, multiple=True, metavar=metavar, help=f"{text}  [per link]")(command)
    return command


def read_links(to: Address, given: dict[str, Any]) -> list[LinkSpec]:
    """They are described as a receiver's links are, apart from the scheme and the token."""
    words = {**given, "to": [f"tcp://{format_host_port(*to)}"], "ca_file": None, "token_file": None}
    return [
        replace(each, url=each.url.with_scheme("srtla"), token=None)
        for each in link_options.read_links(words)
    ]


async def _run(end: StreamSender | StreamReceiver, telemetry: Telemetry, metrics: Address | None) -> None:
    notifier = Notifier()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(end.run)
        async with telemetry.serving(metrics):
            log.info("listening", address=end.address)
            notifier.ready(f"listening on {end.address}")
            await notifier.keep_alive()


@click.group()
def command() -> None:
    """Carry a live SRT stream over several links, with SRTLA."""


@command.command(epilog=link_options.PER_LINK_HELP)
@click.option(
    "--listen", type=shared.ADDRESS, required=True, help="Where the encoder calls, such as 127.0.0.1:6000."
)
@click.option(
    "--to",
    type=shared.Parsed("url", _parse_srtla_url),
    required=True,
    help="The receiver: srtla://HOST:PORT.",
)
@click.option(
    "--via", multiple=True, metavar="DEVICE|ADDRESS", help="The way out, or auto for every uplink. Repeats."
)
@_per_link_options
@shared.metrics_option
@shared.logging_options
def send(listen: Address, to: Address, metrics: Address | None, **given: Any) -> None:
    """Send one encoder's SRT stream over all links to an SRTLA receiver.

    \b
      splitter stream send --listen 127.0.0.1:6000 --to srtla://gw.example.org:5000 --via auto
    """
    links = read_links(to, given)
    telemetry = Telemetry("stream")

    async def work() -> None:
        sender = StreamSender(listen, links, telemetry.on_round)
        watch_bond(telemetry, sender.bond)
        await _run(sender, telemetry, metrics)

    serve(work)


@command.command()
@click.option(
    "--listen", type=shared.ADDRESS, required=True, help="Where senders call, such as 0.0.0.0:5000."
)
@click.option(
    "--forward", type=shared.Parsed("host:port", _parse_destination), required=True, help="The SRT listener."
)
@shared.metrics_option
@shared.logging_options
def receive(listen: Address, forward: Address, metrics: Address | None) -> None:
    """Take streams from SRTLA senders, and hand them in order to one SRT listener.

    SRTLA has no authentication, so give the listener and the encoder an SRT passphrase.

    \b
      splitter stream receive --listen 0.0.0.0:5000 --forward 127.0.0.1:5002
    """
    telemetry = Telemetry("receive")

    async def work() -> None:
        receiver = StreamReceiver(listen, forward)
        watch_groups(telemetry, receiver.stats)
        await _run(receiver, telemetry, metrics)

    serve(work)
