"""What telemetry learns of a swarm: two groups, however many peers or torrents pass through."""

from collections.abc import Sequence
from typing import Literal

from splitter.engine.channel import Report, Terms
from splitter.engine.record import LinkRecord, RoundRecord
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.series import Series, counter, gauge

FAST, SLOW = GROUPS = ("fast", "slow")
# A channel whose quota is at least this part of the fair share is held back by the budget, not by itself.
AT_THE_SHARE = 0.99


class Summary:
    def __init__(self, kind: Literal["peer", "torrent"], budget: float) -> None:
        self.budget = budget
        self.refused = 0
        self.stalled = 0
        self.client_up = False
        self._kind = kind
        self._sizes = dict.fromkeys(GROUPS, 0)
        self._delivered = dict.fromkeys(GROUPS, 0)
        self._share = self._demand = budget
        self._offered_again = 0.0
        self._wasted = 0
        self.telemetry = Telemetry("seed", links=GROUPS)
        self.telemetry.add_metrics(self._series)
        self.telemetry.add_status("seed", self._status)
        if kind == "torrent":
            self.telemetry.add_health(lambda: None if self.client_up else "the torrent client is away")

    def on_round(self, record: RoundRecord) -> None:
        level = max((link.quota / link.terms.weight for link in record.links), default=0.0)
        groups: dict[str, list[LinkRecord]] = {name: [] for name in GROUPS}
        for link in record.links:
            at_share = link.quota >= AT_THE_SHARE * level * link.terms.weight
            groups[FAST if at_share and record.feasible else SLOW].append(link)
        self._share = level if groups[FAST] else self.budget
        self._sizes = {name: len(links) for name, links in groups.items()}
        self._delivered[SLOW] += int(sum(link.throughput for link in groups[SLOW]) * record.seconds)
        # The remainder, so that the last bytes of channels that have left are counted too.
        self._delivered[FAST] = max(self._delivered[FAST], record.delivered_bytes - self._delivered[SLOW])
        folded = tuple(self._fold(name, links) for name, links in groups.items())
        self.telemetry.on_round(
            record._replace(links=folded, demand=self.budget, waste_bytes=self._waste(record))
        )

    def _waste(self, record: RoundRecord) -> int:
        """The waste measured against the budget, without the unspent part that a web seed offers again."""
        if not record.idle:
            self._offered_again += (self._demand - self.budget) * record.seconds
        self._demand = record.demand
        self._wasted = max(self._wasted, int(record.waste_bytes - self._offered_again))
        return self._wasted

    def _fold(self, name: str, links: Sequence[LinkRecord]) -> LinkRecord:
        uppers = [link.upper for link in links if link.upper is not None]
        return LinkRecord(
            name,
            Terms(),
            Report(delivered_bytes=self._delivered[name]),
            quota=sum(link.quota for link in links),
            allocation=sum(link.allocation for link in links),
            lower=sum(link.lower for link in links),
            upper=sum(uppers) if len(uppers) == len(links) else None,
            throughput=sum(link.throughput for link in links),
        )

    def _series(self) -> list[Series]:
        series = [
            gauge(
                "splitter_seed_channels",
                "Peers or torrents: the fast are held to their fair share, the slow take less.",
                self._sizes,
            ),
            gauge(
                "splitter_seed_share_bytes_per_second",
                "The fair share of a fast channel of weight 1; the budget while none is held back.",
                self._share,
            ),
        ]
        if self._kind == "torrent":
            return [*series, gauge("splitter_seed_client_up", "1 while the client answers.", self.client_up)]
        return [
            *series,
            counter("splitter_seed_refused_total", "Requests and connections over a limit.", self.refused),
            counter("splitter_seed_stalled_total", "Downloads dropped for taking nothing.", self.stalled),
        ]

    def _status(self) -> dict[str, object]:
        sizes = {f"{name}_{self._kind}s": size for name, size in self._sizes.items()}
        return {**sizes, "share_bytes_per_second": self._share}
