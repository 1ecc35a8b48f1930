"""`splitter tunnel`: local TCP connections, each over all links."""

import anyio
import click

from splitter.cli import options
from splitter.cli.running import serve
from splitter.common.address import format_host_port
from splitter.daemon.notify import Notifier
from splitter.engine.policy import Policy
from splitter.links.spec import LinkSpec
from splitter.send.sender import open_sender
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.tunnelling import watch_streams
from splitter.tunnel.targets import Target, parse_target
from splitter.tunnel.tunnel import TunnelSettings, check_tunnel_links, open_tunnel


@click.command(epilog=options.PER_LINK_HELP)
@click.option(
    "--listen", type=options.ADDRESS, required=True, help="Where programs connect, such as 127.0.0.1:2222."
)
@click.option(
    "--target",
    type=options.Parsed("host:port", parse_target),
    help="One of the receiver's --forward targets, if it has several.",
)
@options.socket_link_options
@options.policy_options
@options.wait_option
@options.metrics_option
@options.logging_options
def command(
    listen: tuple[str, int],
    target: Target | None,
    links: list[LinkSpec],
    policy: Policy,
    patience: float | None,
    metrics: tuple[str, int] | None,
) -> None:
    """Carry local TCP connections over several links, to `splitter receive --forward`.

    A connection survives the loss of any link, and of all of them for 90 s. Whoever can reach the
    --listen address can use the target.

    \b
      splitter tunnel --listen 127.0.0.1:2222 --to tls://gw.example.org \\
          --via eth0 --via wwan0
    """
    check_tunnel_links(links)
    telemetry, notifier = Telemetry("tunnel", [link.name for link in links]), Notifier()

    async def carry(stop: anyio.Event) -> None:
        # Shielded from the signal, so that the links outlive the connections and can pass their resets on.
        with anyio.CancelScope(shield=True):
            async with (
                telemetry.serving(metrics),
                open_sender(links, policy, telemetry.on_round, patience) as sender,
                open_tunnel(TunnelSettings(listen, target), sender.session) as tunnel,
            ):
                watch_streams(telemetry, tunnel.stats)
                notifier.ready(f"listening on {format_host_port(*tunnel.address)}")
                await stop.wait()
                notifier.stopping()

    async def until_stopped() -> None:
        stop = anyio.Event()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(carry, stop)
            try:
                await notifier.keep_alive()
            finally:
                stop.set()

    serve(until_stopped)
