"""The round loop.

At the end of each round the engine takes every channel's report, lets the protocol decide the next quotas,
and publishes one record. Channels send without pause in between, at the quota that stands. Each priority
has a protocol of its own, which is asked for the demand that the lower priorities leave over.
"""

import os
import time
from collections.abc import Callable
from dataclasses import replace

import anyio

from splitter.common.log import log
from splitter.engine import trace
from splitter.engine.channel import Channel, Report, State
from splitter.engine.plan import Plan, Share, Steering
from splitter.engine.policy import Policy
from splitter.engine.record import RoundRecord
from splitter.engine.recorder import Decision, Recorder
from splitter.engine.searcher import Searcher
from splitter.engine.tracker import Tracker

# After this many rounds without payload, rounds become slow heartbeats.
DOZE_AFTER = 5
IDLE_ROUND_SECONDS = 1.0


class Engine:
    def __init__(self, policy: Policy, on_round: Callable[[RoundRecord], None] = lambda record: None) -> None:
        self._policy = policy
        self._on_round = on_round
        self._channels: dict[Channel, None] = {}
        self._tiers: dict[int, Steering] = {}
        self._recorder = Recorder()
        self._sleep: anyio.CancelScope | None = None
        self._idle_rounds = 0
        self.latest: RoundRecord | None = None

    @property
    def policy(self) -> Policy:
        return self._policy

    @policy.setter
    def policy(self, policy: Policy) -> None:
        if policy != self._policy:
            # What `adaptive` knows of the channels stays true under another rate.
            if replace(self._policy, rate=policy.rate) != policy or not policy.protocol_class.tracks_changes:
                self._tiers.clear()
            self._policy = policy
            self.wake()

    def add(self, channel: Channel) -> None:
        """The channel gets its first quota when this round ends; `wake` ends it early."""
        self._channels[channel] = None

    def remove(self, channel: Channel) -> None:
        del self._channels[channel]
        self._recorder.retire(channel, channel.report(time.monotonic()))

    def wake(self) -> None:
        """End the round now, because a channel has come or gone."""
        self._idle_rounds = 0
        if self._sleep is not None:
            self._sleep.cancel()

    def rouse(self) -> None:
        """End a slow idle round early, because there is payload again."""
        if self._idle_rounds >= DOZE_AFTER:
            self.wake()

    async def run(self) -> None:
        tracing = os.environ.get(trace.VARIABLE) == "1"
        while True:
            # The scope comes first so that a wake from within the step is not lost.
            with anyio.CancelScope() as self._sleep:
                record = self.step(time.monotonic())
                for row in trace.rows(record) if tracing else ():
                    log.info(trace.EVENT, **row)
                self._idle_rounds = self._idle_rounds + 1 if record.idle else 0
                dozing = self._idle_rounds >= DOZE_AFTER
                await anyio.sleep(max(self._policy.round_seconds, IDLE_ROUND_SECONDS if dozing else 0))

    def step(self, now: float) -> RoundRecord:
        """End one round and begin the next."""
        reports = {channel: channel.report(now) for channel in self._channels}
        decision = self._decide(reports, now)
        for channel, share in decision.shares.items():
            channel.offer(share.quota, now)
        self.latest = self._recorder.record(self._policy, reports, decision, now)
        self._on_round(self.latest)
        return self.latest

    def _decide(self, reports: dict[Channel, Report], now: float) -> Decision:
        tiers: dict[int, dict[Channel, Report]] = {}
        for channel, report in reports.items():
            tiers.setdefault(channel.terms.priority, {})[channel] = report
        shares = dict.fromkeys(reports, Share())
        plans: list[Plan] = []
        demand = self._policy.rate
        for priority, tier in sorted(tiers.items()):
            up = {channel: report for channel, report in tier.items() if report.state is State.UP}
            if up and demand != 0:
                plan = self._steering(priority).plan(up, demand, now)
                plans.append(plan)
                shares.update(zip(up, plan.shares, strict=True))
                # Under `max`, payload is left over only while none of these channels runs out of it.
                demand = plan.shortfall if demand is not None or any(r.starved for r in up.values()) else None
            else:
                self._tiers.pop(priority, None)
            if any(report.state is State.CONNECTING for report in tier.values()):
                # A cheap link that is about to come up is not yet a reason to use a dear one.
                return Decision(shares, converged=False, short=False)
        return Decision(
            shares,
            converged=bool(plans) and all(plan.converged for plan in plans),
            short=bool(demand) or not plans,
            queries=max((plan.queries for plan in plans if plan.queries), default=None),
        )

    def _steering(self, priority: int) -> Steering:
        if priority not in self._tiers:
            policy = self._policy
            tracks = policy.protocol_class.tracks_changes
            self._tiers[priority] = (
                Tracker(policy.feedback_kind, policy.patience, policy.headroom)
                if tracks
                else Searcher(policy)
            )
        return self._tiers[priority]
