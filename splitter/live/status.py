"""The status of a live stream, at either end."""

from dataclasses import asdict

from splitter.live.bond import Bond
from splitter.live.groups import ReceiveStats
from splitter.telemetry.hub import Telemetry


def watch_bond(telemetry: Telemetry, bond: Bond) -> None:
    telemetry.add_status("stream", lambda: {"fits": bond.fits, **asdict(bond.backlog.stats)})


def watch_groups(telemetry: Telemetry, stats: ReceiveStats) -> None:
    telemetry.add_status("stream", lambda: asdict(stats))
