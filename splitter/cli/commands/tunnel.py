"""`splitter tunnel`: local TCP connections, each over all links."""

import anyio
import click

from splitter.cli.far_end import FarEnd
from splitter.cli.options import shared
from splitter.cli.options.links import PER_LINK_HELP, socket_link_options, wait_option
from splitter.cli.running import serve
from splitter.common.address import format_host_port
from splitter.common.errors import UsageError
from splitter.daemon.notify import Notifier
from splitter.engine.policy import Policy
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.tunnelling import watch_streams
from splitter.tunnel.targets import Target, parse_target
from splitter.tunnel.tunnel import TunnelSettings, check_tunnel_links, open_tunnel


@click.command(epilog=PER_LINK_HELP)
@click.option(
    "--listen", type=shared.ADDRESS, required=True, help="Where programs connect, such as 127.0.0.1:2222."
)
@click.option(
    "--target",
    type=shared.Parsed("host:port", parse_target),
    help="One of the receiver's --forward targets, if it has several.",
)
@socket_link_options
@shared.policy_options
@wait_option
@shared.metrics_option
@shared.logging_options
def command(
    listen: tuple[str, int],
    target: Target | None,
    far_end: FarEnd,
    policy: Policy,
    metrics: tuple[str, int] | None,
) -> None:
    """Carry local TCP connections over several links, to `splitter receive --forward`.

    A connection survives the loss of any link, and of all of them for 90 s. Whoever can reach the
    --listen address can use the target.

    \b
      splitter tunnel --listen 127.0.0.1:2222 --to tls://gw.example.org \\
          --via eth0 --via wwan0
    """
    check_tunnel_links(far_end.links)
    if far_end.ssh and target is None:
        raise UsageError("over ssh://, say where the far host connects to: add --target HOST:PORT")
    telemetry, notifier = Telemetry("tunnel", far_end.link_names), Notifier()

    async def carry(far_end: FarEnd, stop: anyio.Event) -> None:
        # Shielded from the signal, so that the links outlive the connections and can pass their resets on.
        with anyio.CancelScope(shield=True):
            async with (
                telemetry.serving(metrics),
                far_end.open_sender(policy, telemetry.on_round) as sender,
                open_tunnel(TunnelSettings(listen, target), sender.session) as tunnel,
            ):
                watch_streams(telemetry, tunnel.stats)
                notifier.ready(f"listening on {format_host_port(*tunnel.address)}")
                await stop.wait()
                notifier.stopping()

    async def until_stopped(far_end: FarEnd) -> None:
        stop = anyio.Event()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(carry, far_end, stop)
            try:
                await notifier.keep_alive()
            finally:
                stop.set()

    with far_end.started(forward=target) as started:
        serve(lambda: until_stopped(started))
