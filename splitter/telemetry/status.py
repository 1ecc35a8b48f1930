"""The JSON served at /status, which the live page and every terminal display draw from."""

from typing import TypedDict

from splitter.common.units import format_rate
from splitter.engine.channel import State
from splitter.engine.record import LinkRecord, RoundRecord

FORMAT_VERSION = 1


class LinkStatus(TypedDict):
    name: str
    state: str
    reason: str
    priority: int
    delivered_bytes: int
    resent_bytes: int
    throughput_bytes_per_second: float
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
    rounds: int
    delivered_bytes: int
    waste_bytes: int
    links: list[LinkStatus]


def engine_status(record: RoundRecord, rates: dict[str, float]) -> EngineStatus:
    """`rates` holds each link's smoothed throughput."""
    return EngineStatus(
        summary=_summary(record, sum(rates.values())),
        protocol=record.protocol,
        feedback=str(record.feedback),
        idle=record.idle,
        converged=record.converged,
        feasible=record.feasible,
        fixed_demand=record.fixed_demand,
        demand_bytes_per_second=record.demand,
        throughput_bytes_per_second=round(sum(rates.values())),
        rounds=record.rounds,
        delivered_bytes=record.delivered_bytes,
        waste_bytes=record.waste_bytes,
        links=[_link_status(link, rates.get(link.name, 0.0)) for link in record.links],
    )


def _link_status(link: LinkRecord, rate: float) -> LinkStatus:
    report, condition = link.report, link.report.condition
    return LinkStatus(
        name=link.name,
        state=report.state.value,
        reason=report.reason,
        priority=link.terms.priority,
        delivered_bytes=report.delivered_bytes,
        resent_bytes=report.resent_bytes,
        throughput_bytes_per_second=round(rate),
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


def _summary(record: RoundRecord, throughput: float) -> str:
    up = sum(link.report.state is State.UP for link in record.links)
    if not up:
        return "waiting: no link is up"
    links = f"{up} of {len(record.links)} links up"
    if record.idle:
        return f"idle, {links}"
    if record.fixed_demand and not record.feasible:
        return f"sending {format_rate(throughput)}, {links}; {format_rate(record.demand)} does not fit"
    return f"sending {format_rate(throughput)}, {links}" + ("" if record.converged else "; searching")
