"""The metrics and status of a live stream, at either end."""

import math
from dataclasses import asdict

from splitter.live.groups import Groups
from splitter.live.session import StreamSession
from splitter.net.udp import Origin
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.series import Series, counter, gauge


def watch_session(telemetry: Telemetry, session: StreamSession) -> None:
    telemetry.add_metrics(lambda: _session_series(session))
    telemetry.add_status("stream", lambda: _session_status(session))


def watch_groups(telemetry: Telemetry, groups: Groups[Origin]) -> None:
    telemetry.add_metrics(lambda: _groups_series(groups))
    telemetry.add_status("stream", lambda: {**asdict(groups.stats), "hold_seconds": round(groups.hold, 3)})


def _session_status(session: StreamSession) -> dict[str, object]:
    safe = session.demand.safe
    return {
        "fits": session.fits,
        "safe_bitrate_bytes_per_second": None if safe is None else round(safe),
        **asdict(session.queue.stats),
    }


def _session_series(session: StreamSession) -> list[Series]:
    stats, safe = session.queue.stats, session.demand.safe
    return [
        gauge(
            "splitter_stream_safe_bitrate_bytes_per_second",
            "The rate that the links can safely carry now; NaN until a stream has tried them.",
            math.nan if safe is None else safe,
        ),
        counter(
            "splitter_stream_bytes_total",
            "From the encoder, without its retransmissions.",
            stats.stream_bytes,
        ),
        counter(
            "splitter_stream_dropped_packets_total",
            "No link had room for them in time.",
            stats.dropped_packets,
        ),
        counter(
            "splitter_stream_spared_copies_total",
            "The encoder's retransmissions that were not sent.",
            stats.spared_copies,
        ),
    ]


def _groups_series(groups: Groups[Origin]) -> list[Series]:
    stats = groups.stats
    return [
        gauge("splitter_stream_groups", "Senders that are registered.", stats.groups),
        gauge("splitter_stream_links", "Their links.", stats.links),
        gauge("splitter_stream_hold_seconds", "The longest that packets now wait behind a gap.", groups.hold),
        counter(
            "splitter_stream_forwarded_bytes_total", "Handed to the SRT listener.", stats.forwarded_bytes
        ),
        counter(
            "splitter_stream_refused_links_total", "Requests to join beyond the limits.", stats.refused_links
        ),
        counter(
            "splitter_stream_ignored_packets_total",
            "Packets that were malformed, or came from no registered link.",
            stats.ignored_packets,
        ),
    ]
