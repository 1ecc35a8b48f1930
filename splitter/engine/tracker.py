"""Runs `adaptive` on real channels, in units of one byte a second.

It never waits: each channel's measurement is taken whenever it arrives, together with the offer that it
answers, so one slow or silent channel delays no decision about the others.
"""

from collections.abc import Mapping

from splitter.engine.channel import Channel, Measurement, Outcome, Report
from splitter.engine.plan import Plan, Share
from splitter.engine.policy import HEADROOM
from splitter.protocols.adaptive import Adaptive
from splitter.protocols.base import Feedback, Problem
from splitter.protocols.belief import Belief, Tracking
from splitter.protocols.water import to_integers

NOISE = 0.04
SMALLEST_PROBE = 2_000
BINARY_PROBE_STRIDE = 0.05
# Under `max`, a channel without an upper bound is offered a multiple of what it has carried, and at first a
# gigabit a second. The link's window keeps what is too much unsent.
OPENING_OFFER = 125_000_000
GROWTH = 4
LAGGING_BELOW = 0.9
WEIGHT_STEPS = 1000


class Tracker:
    def __init__(self, feedback: Feedback, patience: int, headroom: float = HEADROOM) -> None:
        self._protocol = Adaptive(Problem(1, 1, feedback))
        self._tracking = Tracking(patience, NOISE, headroom, SMALLEST_PROBE)
        if feedback is Feedback.BINARY:
            # A failed probe gives no rate, so only a short one can correct a bound that is a little low.
            self._tracking = self._tracking._replace(probe_stride=BINARY_PROBE_STRIDE)
        self._beliefs: dict[Channel, Belief] = {}

    def plan(self, reports: Mapping[Channel, Report], demand: float | None, now: float) -> Plan:
        self.learn(reports)
        protocol = self._protocol
        beliefs = protocol.beliefs
        protocol.demand = self._demand_for_max() if demand is None else round(demand)
        # Bounds are whole numbers, so three quotas of a third each would never quite prove the demand.
        query = protocol.query()
        quotas = [float(quota) for quota in to_integers(query, round(sum(query)))]
        pinned = all(belief.pinned for belief in beliefs)
        if demand is None:
            converged, shortfall = pinned, 0.0
        else:
            converged = protocol.fits() or pinned
            expected = [belief.expected for belief in beliefs]
            shortfall = 0.0 if None in expected else max(protocol.demand - sum(filter(None, expected)), 0.0)
        shares = [
            Share(quota, float(allocation), belief.low, belief.high)
            for quota, allocation, belief in zip(quotas, protocol.proven_split(), beliefs, strict=True)
        ]
        return Plan(shares, converged, shortfall)

    def learn(self, reports: Mapping[Channel, Report]) -> None:
        # A channel that was away starts afresh: it may have come back on another path.
        self._beliefs = {channel: self._beliefs.get(channel) or Belief(self._tracking) for channel in reports}
        self._protocol.beliefs = list(self._beliefs.values())
        self._protocol.grow_older()
        for channel, belief in self._beliefs.items():
            terms = channel.terms
            belief.weight = max(round(terms.weight * WEIGHT_STEPS), 1)
            belief.limit = None if terms.limit is None else int(terms.limit)
            if measurement := reports[channel].measurement:
                self._learn_from(belief, measurement)
                lagging = measurement.delivered < LAGGING_BELOW * measurement.offered
                belief.ramping = lagging and belief.reach is None and not reports[channel].starved

    def _learn_from(self, belief: Belief, measurement: Measurement) -> None:
        offered, delivered = round(measurement.offered), int(measurement.delivered)
        binary = self._protocol.problem.feedback is Feedback.BINARY
        if measurement.outcome is Outcome.CARRIED:
            belief.carried(offered)
        elif measurement.outcome is Outcome.UNTESTED:
            # What was delivered is a lower bound, even under binary feedback, because the sender itself fell
            # short. It is reduced a little, so that one lucky stretch proves no more than the channel
            # carries.
            belief.carried(min(int(delivered * (1 - NOISE / 2)), offered))
        elif binary:
            belief.failed(max(offered, 1))
        else:
            belief.measured(delivered)

    def _demand_for_max(self) -> int:
        """Enough to overshoot every channel, so that the demand follows the capacity."""
        for belief in self._beliefs.values():
            if belief.generous is None:
                # Cap a channel without an upper bound, or it would take the whole demand from the others.
                belief.limit = max(GROWTH * belief.low, OPENING_OFFER)
        return sum(belief.generous or 0 for belief in self._beliefs.values())
