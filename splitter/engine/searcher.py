"""Runs a protocol from the paper on real channels: search, hold, search again.

The paper's protocols answer one question: how does this demand fit, if it does? They say nothing on what to
send once it does not, nor on what the demand should be under `max`. For those stretches a survey by
`adaptive` carries what the channels can, until there is a question for the protocol again.
"""

import math
from collections.abc import Mapping, Sequence
from enum import Enum, auto

from splitter.common.errors import UsageError
from splitter.engine.channel import Channel, Outcome, Report
from splitter.engine.plan import Plan, Share
from splitter.engine.policy import Policy
from splitter.engine.tracker import Tracker
from splitter.engine.trial import Trial
from splitter.protocols.base import Amount, Feedback, Problem, Protocol
from splitter.protocols.box import Contradiction

# How many units the demand is cut into. Each halving of the unit costs binary feedback a round, and a unit
# below the measuring noise gains nothing.
UNITS = {Feedback.BINARY: 128, Feedback.THROUGHPUT: 1024}
UNITS_PER_CHANNEL = 16
# A held share has stopped being true once this many measurements in a row fall this far short.
BROKEN_AFTER = 4
BROKEN_BELOW = 0.96
DEMAND_DRIFT = 0.05
# These four are counted in engine rounds. A survey must stay settled for SHORTEST_SURVEY before the next
# search, and each failed search doubles that up to LONGEST_SURVEY. Under `max`, a survey counts as settled
# after SURVEY_TIMEOUT_UNDER_MAX, and an answer is held for HOLD_UNDER_MAX.
SHORTEST_SURVEY = 5
LONGEST_SURVEY = 300
SURVEY_TIMEOUT_UNDER_MAX = 80
HOLD_UNDER_MAX = 150
# Under `max`, the part of the surveyed capacity that becomes the demand. A trial cannot pass at all of it.
DEMAND_UNDER_MAX = 0.93


class _Phase(Enum):
    SEARCH = auto()
    CONFIRM = auto()
    HOLD = auto()
    SURVEY = auto()


class Searcher:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self._surveyor = Tracker(policy.feedback_kind, policy.patience)
        self._channels: list[Channel] = []
        self._asked: float | None = None
        self._phase = _Phase.SURVEY
        self._rounds_in_phase = 0
        self._survey_length = SHORTEST_SURVEY
        self._surveyed_fit = 0
        self._refuted = False
        self._protocol: Protocol
        self._trial: Trial
        self._query: Sequence[Amount] = ()
        self._queries = 0
        self._unit = 1.0
        self._allocation: list[float] = []
        self._short_runs: list[int] = []

    def plan(self, reports: Mapping[Channel, Report], demand: float | None, now: float) -> Plan:
        if list(reports) != self._channels or self._has_moved(demand):
            self._start_over(list(reports), demand, now)
        self._rounds_in_phase += 1
        if self._phase is _Phase.HOLD:
            self._check_hold(reports, now)
        elif self._phase is not _Phase.SURVEY:
            answers = self._trial.add(list(reports.values()), now)
            if answers is not None:
                self._conclude_trial(answers, now)
        if self._phase is _Phase.SURVEY:
            return self._survey(reports, demand, now)
        self._surveyor.learn(reports)
        return self._own_plan()

    def _has_moved(self, demand: float | None) -> bool:
        if demand is None or self._asked is None:
            return demand != self._asked
        return abs(demand - self._asked) > DEMAND_DRIFT * self._asked

    def _start_over(self, channels: list[Channel], demand: float | None, now: float) -> None:
        self._channels, self._asked = channels, demand
        self._allocation = [0.0] * len(channels)
        self._survey_length, self._refuted = SHORTEST_SURVEY, False
        self._enter(_Phase.SURVEY)
        if demand:
            self._search(demand, now)

    def _enter(self, phase: _Phase) -> None:
        self._phase, self._rounds_in_phase, self._surveyed_fit = phase, 0, 0
        self._short_runs = [0] * len(self._channels)

    def _search(self, demand: float, now: float) -> None:
        policy = self._policy
        units = max(UNITS[policy.feedback_kind], UNITS_PER_CHANNEL * len(self._channels))
        unit = demand / units
        total = None if policy.total is None else max(int(policy.total / unit), units)
        try:
            self._protocol = policy.protocol_class(
                Problem(len(self._channels), units, policy.feedback_kind, total)
            )
        except UsageError:
            # The protocol does not apply to the channels that are up, as with `two-channel` on one link.
            self._enter(_Phase.SURVEY)
            return
        self._unit, self._queries = unit, 0
        self._enter(_Phase.SEARCH)
        self._advance(now)

    def _advance(self, now: float) -> None:
        verdict = self._protocol.verdict()
        if verdict is None:
            self._query = self._protocol.query()
            self._queries += 1
            # The protocol rounds a success up to whole units, which real capacities do not come in.
            self._try([math.ceil(amount) * self._unit for amount in self._query], now)
        elif verdict.allocation is None:
            self._refuted = True
            self._give_up()
        else:
            self._allocation = [amount * self._unit for amount in verdict.allocation]
            self._refuted = False
            if self._policy.total is None:
                self._enter(_Phase.HOLD)
            else:
                # The answer rests on the user's promised total, which may be wrong, so try it first.
                self._enter(_Phase.CONFIRM)
                self._try(self._allocation, now)

    def _try(self, rates: list[float], now: float) -> None:
        limits = [channel.terms.limit for channel in self._channels]
        self._trial = Trial(rates, limits, self._policy.round_seconds, now)

    def _conclude_trial(self, shortfalls: list[float | None], now: float) -> None:
        if self._phase is _Phase.CONFIRM:
            held = zip(shortfalls, self._allocation, strict=True)
            if all(carried is None or carried >= BROKEN_BELOW * share for carried, share in held):
                self._enter(_Phase.HOLD)
            else:
                self._give_up()
            return
        try:
            self._protocol.observe(self._query, list(map(self._answer, self._query, shortfalls)))
            self._advance(now)
        except Contradiction:
            self._give_up()

    def _answer(self, amount: Amount, carried: float | None) -> Amount:
        if self._policy.feedback_kind is Feedback.BINARY:
            return carried is None
        return amount if carried is None else min(int(carried / self._unit), math.ceil(amount) - 1)

    def _give_up(self) -> None:
        # A demand at the very edge of the capacity would otherwise be searched for without pause.
        self._survey_length = min(2 * self._survey_length, LONGEST_SURVEY)
        self._enter(_Phase.SURVEY)

    def _check_hold(self, reports: Mapping[Channel, Report], now: float) -> None:
        for index, (channel, report) in enumerate(reports.items()):
            enough = BROKEN_BELOW * self._allocation[index]
            if (limit := channel.terms.limit) is not None and limit < enough:
                self._short_runs[index] += 1
            elif measurement := report.measurement:
                short = measurement.outcome is Outcome.FULL and measurement.delivered < enough
                self._short_runs[index] = self._short_runs[index] + 1 if short else 0
        if self._rounds_in_phase > HOLD_UNDER_MAX / 2:
            self._survey_length = SHORTEST_SURVEY
        broken = max(self._short_runs) >= BROKEN_AFTER
        if self._asked is None:
            if broken or self._rounds_in_phase > HOLD_UNDER_MAX:
                self._enter(_Phase.SURVEY)
        elif broken:
            self._search(self._asked, now)

    def _survey(self, reports: Mapping[Channel, Report], demand: float | None, now: float) -> Plan:
        plan = self._surveyor.plan(reports, demand, now)
        found = sum(share.allocation for share in plan.shares)
        self._allocation = [share.allocation for share in plan.shares]
        if demand is None:
            settled = plan.converged or self._rounds_in_phase > SURVEY_TIMEOUT_UNDER_MAX
            settled &= not self._policy.measuring
            question = min(DEMAND_UNDER_MAX * found, self._policy.total or math.inf)
        else:
            settled = plan.converged and not plan.shortfall
            question = demand
        self._surveyed_fit = self._surveyed_fit + 1 if settled else 0
        if self._surveyed_fit >= self._survey_length and question > 0:
            self._search(question, now)
        if self._phase is not _Phase.SURVEY:
            return self._own_plan()
        if demand is not None and self._refuted and not plan.converged:
            # The protocol has proved that it does not fit, even if the survey has yet to say by how much.
            plan = plan._replace(shortfall=max(plan.shortfall, self._unit))
        queries = self._queries or None
        if plan.converged:
            self._queries = 0
        return plan._replace(queries=queries)

    def _own_plan(self) -> Plan:
        holding = self._phase is _Phase.HOLD
        quotas = self._allocation if holding else self._trial.quotas
        box, unit = self._protocol.box, self._unit
        shares = [
            Share(quota, allocation or low * unit, low * unit, None if high is None else (high + 1) * unit)
            for quota, allocation, low, high in zip(quotas, self._allocation, box.low, box.high, strict=True)
        ]
        if self._phase is not _Phase.SEARCH:
            shares = [
                share._replace(allocation=held) for share, held in zip(shares, self._allocation, strict=True)
            ]
        return Plan(shares, holding, queries=self._queries)
