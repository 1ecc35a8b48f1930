"""The metrics and status of a live stream, at either end."""

import math
from dataclasses import asdict

from splitter.live.bond import Bond
from splitter.live.groups import Groups
from splitter.live.udp import Source
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.series import Series, counter, gauge


def watch_bond(telemetry: Telemetry, bond: Bond) -> None:
    telemetry.add_metrics(lambda: _bond_series(bond))
    telemetry.add_status("stream", lambda: _bond_status(bond))


def watch_groups(telemetry: Telemetry, groups: Groups[Source]) -> None:
    telemetry.add_metrics(lambda: _groups_series(groups))
    telemetry.add_status("stream", lambda: {**asdict(groups.stats), "hold_seconds": round(groups.hold, 3)})


def _bond_status(bond: Bond) -> dict[str, object]:
    safe = bond.demand.safe
    return {
        "fits": bond.fits,
        "safe_bitrate_bytes_per_second": None if safe is None else round(safe),
        **asdict(bond.backlog.stats),
    }


def _bond_series(bond: Bond) -> list[Series]:
    stats, safe = bond.backlog.stats, bond.demand.safe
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


def _groups_series(groups: Groups[Source]) -> list[Series]:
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
