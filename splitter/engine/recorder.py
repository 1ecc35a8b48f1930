"""Turns each round's reports and decision into its record, and keeps noise from flipping the verdict."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from splitter.engine.channel import Channel, Report, State
from splitter.engine.plan import Share
from splitter.engine.policy import Policy
from splitter.engine.record import LinkRecord, RoundRecord

# Rounds that a new verdict must last before it replaces a settled one, so that noise raises no alarm.
STEADY_ROUNDS = 5


class Decision(NamedTuple):
    shares: dict[Channel, Share]
    converged: bool
    short: bool
    """Part of the demand is known to have no channel."""
    queries: int | None = None


class _Total:
    """One of the channels' counters, summed over all that there have been."""

    def __init__(self) -> None:
        self.value = 0
        self._counts: dict[Channel, int] = {}

    def advance(self, counts: Mapping[Channel, int]) -> dict[Channel, int]:
        """Returns what each channel has gained."""
        gains = {channel: count - self._counts.get(channel, 0) for channel, count in counts.items()}
        self._counts = dict(counts)
        self.value += sum(gains.values())
        return gains

    def retire(self, channel: Channel, count: int) -> None:
        self.value += count - self._counts.pop(channel, 0)


class Recorder:
    def __init__(self) -> None:
        self._last: RoundRecord | None = None
        self._delivered, self._received = _Total(), _Total()
        self._allocation: dict[Channel, float] = {}
        self._rounds = 0
        self._waste = 0.0
        self._surplus = 0.0
        self._converged = False
        self._feasible = True
        self._up: set[Channel] = set()
        self._search_rounds = 0
        self._doubtful_rounds = 0
        self._short_rounds = 0

    def retire(self, channel: Channel, report: Report) -> None:
        self._delivered.retire(channel, report.delivered_bytes)
        self._received.retire(channel, report.received_bytes)
        self._allocation.pop(channel, None)

    def record(
        self, policy: Policy, reports: dict[Channel, Report], decision: Decision, now: float
    ) -> RoundRecord:
        last = self._last
        seconds = now - last.now if last else 0.0
        gains = self._delivered.advance({each: report.delivered_bytes for each, report in reports.items()})
        arrivals = self._received.advance({each: report.received_bytes for each, report in reports.items()})
        gain = sum(gains.values())
        up = {channel for channel, report in reports.items() if report.state is State.UP}
        starved = any(reports[channel].starved for channel in up)
        sends_nothing = not gain and (starved or not up)
        idle = sends_nothing and not any(arrivals.values())
        self._rounds += not idle
        if last and not sends_nothing and not starved and any(link.quota for link in last.links):
            self._count_waste(last.demand * seconds, gain)
        search_rounds = self._judge(decision, up, sends_nothing)
        span = seconds or math.inf
        links = tuple(
            self._link(each, report, decision.shares[each], gains[each] / span, arrivals[each] / span)
            for each, report in reports.items()
        )
        self._last = RoundRecord(
            protocol=policy.protocol,
            feedback=policy.feedback_kind.value,
            now=now,
            seconds=seconds,
            idle=idle,
            rounds=self._rounds,
            fixed_demand=policy.rate is not None,
            demand=sum(link.allocation for link in links) if policy.rate is None else policy.rate,
            delivered_bytes=self._delivered.value,
            received_bytes=self._received.value,
            waste_bytes=int(self._waste),
            converged=self._converged,
            feasible=self._feasible,
            search_rounds=search_rounds,
            links=links,
        )
        return self._last

    def _count_waste(self, demanded: float, delivered: int) -> None:
        # A confirmation that lands just across a round's edge is not waste, so a surplus carries over.
        balance = self._surplus + delivered - demanded
        self._waste += max(-balance, 0)
        self._surplus = min(max(balance, 0), demanded)

    def _judge(self, decision: Decision, up: set[Channel], idle: bool) -> int | None:
        """Update the published answer, and return the length of the search that this round ends."""
        self._short_rounds = self._short_rounds + 1 if decision.short else 0
        if self._short_rounds >= STEADY_ROUNDS:
            self._feasible = False
        elif not decision.short and (decision.converged or idle):
            self._feasible = True
        settled = decision.converged and decision.short != self._feasible
        self._doubtful_rounds = 0 if settled else self._doubtful_rounds + (not idle or decision.short)
        # The last answer stands through brief doubt, unless the channels changed or a new search began.
        stands = self._doubtful_rounds < STEADY_ROUNDS and up == self._up and not decision.queries
        if self._converged and not settled and stands:
            return None
        self._up = up
        self._allocation = {channel: share.allocation for channel, share in decision.shares.items()}
        was_converged, self._converged = self._converged, settled
        if not settled:
            self._search_rounds += not idle and not decision.converged
            return None
        length, self._search_rounds = decision.queries or self._search_rounds + 1, 0
        return None if was_converged else length

    def _link(
        self, channel: Channel, report: Report, share: Share, throughput: float, receiving: float
    ) -> LinkRecord:
        allocation = self._allocation.get(channel, 0.0)
        return LinkRecord(
            channel.name,
            channel.terms,
            report,
            share.quota,
            allocation,
            share.lower,
            share.upper,
            throughput,
            receiving,
        )
