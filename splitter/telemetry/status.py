"""The JSON served at /status, which the live page and every terminal display draw from."""

from collections.abc import Mapping
from typing import TypedDict

from splitter.common.units import format_rate
from splitter.engine.channel import State
from splitter.engine.record import LinkRecord, RoundRecord
from splitter.telemetry.rates import Rates

FORMAT_VERSION = 1


class LinkStatus(TypedDict):
    name: str
    state: str
    reason: str
    priority: int
    delivered_bytes: int
    resent_bytes: int
    received_bytes: int
    throughput_bytes_per_second: float
    receiving_bytes_per_second: float
    allocation_bytes_per_second: float
    capacity_lower_bytes_per_second: float
    capacity_upper_bytes_per_second: float | None
    rtt_seconds: float | None
    base_rtt_seconds: float | None
    used_bytes: int | None
    cap_bytes: int | None
    jitter_seconds: float | None
    loss_ratio: float | None
    queue_seconds: float | None
    limited_by: str | None


class EngineStatus(TypedDict):
    summary: str
    protocol: str
    feedback: str
    idle: bool
    converged: bool
    feasible: bool
    fixed_demand: bool
    demand_bytes_per_second: float
    throughput_bytes_per_second: float
    receiving_bytes_per_second: float
    rounds: int
    delivered_bytes: int
    received_bytes: int
    waste_bytes: int
    links: list[LinkStatus]


def engine_status(record: RoundRecord, rates: Mapping[str, Rates]) -> EngineStatus:
    total = Rates(*map(sum, zip(*rates.values(), strict=True)))
    return EngineStatus(
        summary=_summary(record, total),
        protocol=record.protocol,
        feedback=str(record.feedback),
        idle=record.idle,
        converged=record.converged,
        feasible=record.feasible,
        fixed_demand=record.fixed_demand,
        demand_bytes_per_second=record.demand,
        throughput_bytes_per_second=round(total.sending),
        receiving_bytes_per_second=round(total.receiving),
        rounds=record.rounds,
        delivered_bytes=record.delivered_bytes,
        received_bytes=record.received_bytes,
        waste_bytes=record.waste_bytes,
        links=[_link_status(link, rates.get(link.name, Rates())) for link in record.links],
    )


def _link_status(link: LinkRecord, rates: Rates) -> LinkStatus:
    report, condition = link.report, link.report.condition
    return LinkStatus(
        name=link.name,
        state=report.state.value,
        reason=report.reason,
        priority=link.terms.priority,
        delivered_bytes=report.delivered_bytes,
        resent_bytes=report.resent_bytes,
        received_bytes=report.received_bytes,
        throughput_bytes_per_second=round(rates.sending),
        receiving_bytes_per_second=round(rates.receiving),
        allocation_bytes_per_second=link.allocation,
        capacity_lower_bytes_per_second=link.lower,
        capacity_upper_bytes_per_second=link.upper,
        rtt_seconds=report.rtt,
        base_rtt_seconds=report.base_rtt,
        used_bytes=report.used_bytes,
        cap_bytes=report.cap_bytes,
        jitter_seconds=condition.jitter if condition else None,
        loss_ratio=condition.loss if condition else None,
        queue_seconds=condition.queue if condition else None,
        limited_by=condition.limit.value if condition else None,
    )


def _summary(record: RoundRecord, total: Rates) -> str:
    up = [link.report for link in record.links if link.report.state is State.UP]
    if not up:
        return "waiting: no link is up"
    links = f"{len(up)} of {len(record.links)} links up"
    if record.idle:
        return f"idle, {links}"
    ways = [f"sending {format_rate(total.sending)}"]
    if round(total.receiving):
        ways.insert(total.sending >= total.receiving, f"receiving {format_rate(total.receiving)}")
    line = ", ".join([*ways, links])
    if record.fixed_demand and not record.feasible:
        return f"{line}; {format_rate(record.demand)} does not fit"
    # With too little to send, as beside a download, a search never ends and holds nothing up.
    return line if record.converged or any(report.starved for report in up) else f"{line}; searching"
