"""The receiver's metrics and status."""

import shutil
from dataclasses import asdict
from pathlib import Path

from splitter.receive.stats import ReceiverStats
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.series import Series, counter, gauge


def watch_receiver(telemetry: Telemetry, stats: ReceiverStats, directory: Path | None) -> None:
    telemetry.add_metrics(lambda: _series(stats, _free_bytes(directory)))
    telemetry.add_status("receiver", lambda: asdict(stats) | {"free_bytes": _free_bytes(directory)})
    if directory is not None:
        telemetry.add_health(lambda: None if directory.is_dir() else "the folder to receive into is gone")


def _series(stats: ReceiverStats, free: int | None) -> list[Series]:
    files = {"stored": stats.files_received, "failed": stats.files_failed}
    return [
        counter(
            "splitter_receiver_received_bytes_total", "Payload, each byte counted once.", stats.received_bytes
        ),
        counter("splitter_receiver_files_total", "Files, by how they ended.", files, "result"),
        counter("splitter_receiver_served_files_total", "Files that senders have got.", stats.files_served),
        counter(
            "splitter_receiver_served_bytes_total", "Their bytes, less what was resumed.", stats.served_bytes
        ),
        counter(
            "splitter_receiver_refused_connections_total",
            "Connections turned away for a wrong token, a bad handshake or a limit.",
            stats.refused_connections,
        ),
        gauge("splitter_receiver_connections", "Links that are connected.", stats.connections),
        gauge("splitter_receiver_sessions", "Senders that are connected or may come back.", stats.sessions),
        gauge("splitter_receiver_open_files", "Files that are arriving.", stats.open_files),
        *([] if free is None else [gauge("splitter_receiver_free_bytes", "Room left in the folder.", free)]),
    ]


def _free_bytes(directory: Path | None) -> int | None:
    if directory is None:
        return None
    try:
        usage = shutil.disk_usage(directory)
    except OSError:
        return None
    return usage.free if usage.total else None
