"""The engine's metrics, read off the newest round record when Prometheus asks."""

import math
from collections.abc import Callable, Iterator, Mapping

from splitter.engine.channel import Condition, Limit, State
from splitter.engine.record import LinkRecord, RoundRecord
from splitter.telemetry.series import Series, counter, gauge


def engine_series(record: RoundRecord) -> Iterator[Series]:
    yield counter("splitter_rounds_total", "Rounds run.", record.rounds)
    yield counter(
        "splitter_waste_bytes_total",
        "Demand minus throughput, summed over the rounds that had enough payload.",
        record.waste_bytes,
    )
    yield gauge(
        "splitter_demand_bytes_per_second",
        "The fixed demand, or under max the capacity found.",
        record.demand,
    )
    yield gauge("splitter_converged", "1 when the search has an answer.", record.converged)
    yield gauge("splitter_feasible", "1 when the demand fits the links.", record.feasible)
    yield gauge("splitter_idle", "1 when no payload moves in either direction.", record.idle)
    yield from _link_series(record.links)
    yield from _condition_series({link.name: link.report.condition for link in record.links})


def _link_series(links: tuple[LinkRecord, ...]) -> Iterator[Series]:
    def each(read: Callable[[LinkRecord], float | None]) -> dict[str, float]:
        return {link.name: value for link in links if (value := read(link)) is not None}

    yield gauge("splitter_link_up", "1 when the link is usable.", each(lambda x: x.report.state is State.UP))
    yield Series(
        "splitter_link_state",
        "gauge",
        "1 for the state that the link is in, 0 for the others.",
        ("link", "state"),
        {(link.name, state.value): link.report.state is state for link in links for state in State},
    )
    yield gauge(
        "splitter_link_allocation_bytes_per_second",
        "The link's converged share of the demand.",
        each(lambda x: x.allocation),
    )
    yield gauge(
        "splitter_link_capacity_lower_bytes_per_second",
        "The link is known to carry at least this.",
        each(lambda x: x.lower),
    )
    yield gauge(
        "splitter_link_capacity_upper_bytes_per_second",
        "The link is known to carry at most this; +Inf while nothing bounds it.",
        each(lambda x: math.inf if x.upper is None else x.upper),
    )
    yield counter(
        "splitter_link_delivered_bytes_total",
        "Payload that the far end confirmed.",
        each(lambda x: x.report.delivered_bytes),
    )
    yield counter(
        "splitter_link_resent_bytes_total",
        "Payload sent more than once.",
        each(lambda x: x.report.resent_bytes),
    )
    yield counter(
        "splitter_link_received_bytes_total",
        "Payload that came the other way, copies included.",
        each(lambda x: x.report.received_bytes),
    )
    yield gauge(
        "splitter_link_rtt_seconds",
        "The link's round trip under load; NaN until measured.",
        each(lambda x: math.nan if x.report.rtt is None else x.report.rtt),
    )
    yield gauge(
        "splitter_link_base_rtt_seconds",
        "The link's round trip with an empty queue; NaN until measured.",
        each(lambda x: math.nan if x.report.base_rtt is None else x.report.base_rtt),
    )
    yield gauge(
        "splitter_link_used_bytes",
        "Estimate of what the provider will bill for this period.",
        each(lambda x: x.report.used_bytes),
    )
    yield gauge(
        "splitter_link_cap_bytes",
        "The monthly cap of a link that has one.",
        each(lambda x: x.report.cap_bytes),
    )


def _condition_series(conditions: Mapping[str, Condition | None]) -> Iterator[Series]:
    def each(read: Callable[[Condition], float]) -> dict[str, float]:
        return {name: read(known) if known else math.nan for name, known in conditions.items()}

    yield gauge(
        "splitter_link_jitter_seconds",
        "The longest that deliveries were lately held up, apart from our own queue; NaN while unknown.",
        each(lambda x: x.jitter),
    )
    yield gauge(
        "splitter_link_loss_ratio",
        "The share of the last few seconds' bytes that had to be sent again; NaN while unknown.",
        each(lambda x: x.loss),
    )
    yield gauge(
        "splitter_link_queue_seconds",
        "The delay that our own bytes add; NaN while unknown.",
        each(lambda x: x.queue),
    )
    yield Series(
        "splitter_link_limited_by",
        "gauge",
        "1 for what holds the link back, 0 for the others; all are 0 while that is unknown.",
        ("link", "limit"),
        {
            (name, limit.value): known is not None and known.limit is limit
            for name, known in conditions.items()
            for limit in Limit
        },
    )
