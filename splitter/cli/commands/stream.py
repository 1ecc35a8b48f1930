"""`splitter stream`: live SRT video over several links."""

import anyio
import click

from splitter.cli.options import shared
from splitter.cli.options.links import PER_LINK_HELP, stream_link_options
from splitter.cli.running import serve
from splitter.common.log import log
from splitter.daemon.notify import Notifier
from splitter.engine.policy import Policy
from splitter.library.far_end import FarEnd
from splitter.links.auto import expand_auto
from splitter.live.receiver import StreamReceiver
from splitter.live.sender import open_stream
from splitter.live.status import watch_groups, watch_session
from splitter.telemetry.hub import Telemetry
from splitter.tunnel.targets import parse_target

Address = tuple[str, int]


async def _stay(address: str, telemetry: Telemetry, metrics: Address | None) -> None:
    notifier = Notifier()
    async with telemetry.serving(metrics):
        log.info("listening", address=address)
        notifier.ready(f"listening on {address}")
        await notifier.keep_alive()


@click.group()
def command() -> None:
    """Carry a live SRT stream over several links, with SRTLA."""


@command.command(epilog=PER_LINK_HELP)
@click.option(
    "--listen", type=shared.ADDRESS, required=True, help="Where the encoder calls, such as 127.0.0.1:6000."
)
@stream_link_options
@shared.protocol_options
@shared.metrics_option
@shared.logging_options
def send(listen: Address, far_end: FarEnd, policy: Policy, metrics: Address | None) -> None:
    """Send one encoder's SRT stream over all links to an SRTLA receiver.

    \b
      splitter stream send --listen 127.0.0.1:6000 --to srtla://gw.example.org:5000 --via auto
    """
    links = far_end.links
    telemetry = Telemetry("stream", [link.name for link in expand_auto(links)])

    async def work() -> None:
        async with open_stream(listen, links, policy, telemetry.on_round, unused=far_end.unused) as sender:
            watch_session(telemetry, sender.session)
            await _stay(sender.address, telemetry, metrics)

    serve(work)


@command.command()
@click.option(
    "--listen", type=shared.ADDRESS, required=True, help="Where senders call, such as 0.0.0.0:5000."
)
@click.option(
    "--forward", type=shared.Parsed("host:port", parse_target), required=True, help="The SRT listener."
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
        watch_groups(telemetry, receiver.groups)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(receiver.run)
            await _stay(receiver.address, telemetry, metrics)

    serve(work)
