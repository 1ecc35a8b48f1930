"""`splitter tunnel`: other programs' traffic, over all links."""

from dataclasses import replace

import anyio
import click

from splitter.cli.options import shared
from splitter.cli.options.forwards import forward_options
from splitter.cli.options.links import PER_LINK_HELP, socket_link_options, wait_option
from splitter.cli.running import serve
from splitter.common.errors import UsageError
from splitter.daemon.notify import Notifier
from splitter.engine.policy import Policy
from splitter.library.far_end import FarEnd
from splitter.send.sender import Sender
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.tunnelling import watch_streams
from splitter.tunnel.settings import TunnelSettings, check_tunnel_links
from splitter.tunnel.targets import Forward, Port, Target, parse_target
from splitter.tunnel.tunnel import open_tunnel


@click.command(epilog=PER_LINK_HELP)
@forward_options
@click.option("--listen", type=shared.ADDRESS, help="As -L, to the receiver's only target or to --target.")
@click.option("--target", type=shared.Parsed("host:port", parse_target), help="Where --listen leads.")
@socket_link_options
@shared.policy_options
@wait_option
@shared.metrics_option
@shared.logging_options
def command(
    tunnel: TunnelSettings,
    listen: tuple[str, int] | None,
    target: Target | None,
    far_end: FarEnd,
    policy: Policy,
    metrics: tuple[str, int] | None,
) -> None:
    """Carry other programs' TCP and UDP over several links, with ssh's flags.

    The far end is `splitter receive`, which must grant each forward, or an ssh:// URL. BIND is 127.0.0.1
    unless given. A connection survives the loss of any link, and of all of them for 90 s.

    \b
      splitter tunnel -D 1080 -L 2222:127.0.0.1:22 --to tls://gw.example.org --via auto
    """
    if listen is not None:
        tunnel = replace(tunnel, local=[Forward(Port(*listen), target), *tunnel.local])
    elif target is not None:
        raise UsageError("--target is for --listen: add that, or write -L PORT:HOST:PORT")
    if not tunnel:
        raise UsageError("say what to carry: give -L, -R, -D or --listen")
    check_tunnel_links(far_end.links)
    if far_end.ssh and listen and target is None:
        raise UsageError("over ssh://, say where the far host connects to: add --target HOST:PORT")
    telemetry, notifier = Telemetry("tunnel", far_end.link_names), Notifier()

    async def carry(far_end: FarEnd, stop: anyio.Event) -> None:
        # Shielded from the signal, so that the links outlive the connections and can pass their resets on.
        with anyio.CancelScope(shield=True):
            async with (
                telemetry.serving(metrics),
                far_end.open(Sender, policy, telemetry.on_round) as sender,
                open_tunnel(tunnel, sender.session, strict=True) as opened,
            ):
                watch_streams(telemetry, opened.stats)
                notifier.ready(f"listening on {', '.join(map(str, opened.listening)) or 'the receiver'}")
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

    with far_end.started(grants=tunnel.grants) as started:
        serve(lambda: until_stopped(started))
