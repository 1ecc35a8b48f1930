"""Series in Prometheus's text format."""

import math
from collections.abc import Iterable, Iterator, Mapping

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from splitter.telemetry.observed import Observed
from splitter.telemetry.series import Series

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
SEARCH_BUCKETS = (1, 2, 3, 5, 8, 13, 21, 34, 55, 89, 144, math.inf)


class Exposition:
    def __init__(self, telemetry: Observed) -> None:
        self._registry = CollectorRegistry()
        self._registry.register(SeriesCollector(telemetry))
        ProcessCollector(registry=self._registry)

    def render(self) -> bytes:
        return generate_latest(self._registry)


class SeriesCollector(Collector):
    def __init__(self, telemetry: Observed) -> None:
        self._telemetry = telemetry

    def describe(self) -> Iterator[Metric]:
        """With this, a registry refuses a second collector of the same series."""
        return self.collect()

    def collect(self) -> Iterator[Metric]:
        yield from _families(self._telemetry.series())
        if self._telemetry.has_engine:
            # A program's own registry may be read from another thread.
            yield _search_histogram(dict(self._telemetry.searches))


def _families(all_series: Iterable[Series]) -> Iterator[Metric]:
    for series in all_series:
        kind = CounterMetricFamily if series.kind == "counter" else GaugeMetricFamily
        family = kind(series.name, series.help, labels=series.labels)
        for labels, value in series.values.items():
            family.add_metric(labels, float(value))
        yield family


def _search_histogram(searches: Mapping[int, int]) -> Metric:
    return HistogramMetricFamily(
        "splitter_search_rounds",
        "Rounds that each search took.",
        buckets=[
            (floatToGoString(edge), sum(count for rounds, count in searches.items() if rounds <= edge))  # type: ignore[no-untyped-call]
            for edge in SEARCH_BUCKETS
        ],
        sum_value=sum(rounds * count for rounds, count in searches.items()),
    )
