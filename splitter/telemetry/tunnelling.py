"""The metrics and status of tunnelled connections, at either end."""

from dataclasses import asdict

from splitter.telemetry.hub import Telemetry
from splitter.telemetry.series import Series, counter, gauge
from splitter.tunnel.stats import TunnelStats


def watch_streams(telemetry: Telemetry, stats: TunnelStats) -> None:
    telemetry.add_metrics(lambda: _series(stats))
    telemetry.add_status("tunnel", lambda: asdict(stats))


def _series(stats: TunnelStats) -> list[Series]:
    ended = {
        "closed": stats.closed_connections,
        "reset": stats.reset_connections,
        "refused": stats.refused_connections,
    }
    datagrams = {
        "sent": stats.sent_datagrams,
        "received": stats.received_datagrams,
        "dropped": stats.dropped_datagrams,
    }
    return [
        gauge("splitter_tunnel_connections", "Tunnelled connections that are open.", stats.connections),
        counter("splitter_tunnel_ended_connections_total", "Those that ended, by how.", ended, "result"),
        counter("splitter_tunnel_sent_bytes_total", "Read from the programs at this end.", stats.sent_bytes),
        counter("splitter_tunnel_received_bytes_total", "Written to them.", stats.received_bytes),
        gauge(
            "splitter_tunnel_buffered_bytes",
            "Memory for bytes that wait for earlier ones, or for their reader.",
            stats.buffered_bytes,
        ),
        gauge("splitter_tunnel_udp_flows", "Tunnelled UDP flows that are open.", stats.udp_flows),
        counter(
            "splitter_tunnel_datagrams_total", "Datagrams of the programs at this end.", datagrams, "result"
        ),
    ]
