import random

import anyio
import pytest
from pytest import approx

from splitter.common.errors import UsageError
from splitter.engine import engine as engine_module
from splitter.engine.channel import Measurement, Outcome, Report, State, Terms
from splitter.engine.engine import Engine
from splitter.engine.policy import Policy
from splitter.pacing.lane import Lane
from splitter.protocols.base import Feedback
from splitter.protocols.registry import PROTOCOL_NAMES, find_protocol
from tests.send.ends import until
from tests.virtual import MBIT, ModelLink, World, allocation

COMBINATIONS = [(name, kind) for name in PROTOCOL_NAMES for kind in find_protocol(name).feedbacks]


def three_links():
    return ModelLink(50, 0.010), ModelLink(20, 0.040), ModelLink(5, 0.120)


def setting(name, kind, mbit):
    """A policy and links on which this protocol makes sense."""
    links = (ModelLink(55, 0.010), ModelLink(20, 0.040)) if name == "two-channel" else three_links()
    total = max(70, mbit or 0) * MBIT if name == "scaled" else None
    return Policy(mbit and mbit * MBIT, name, kind, total), links


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), COMBINATIONS)
def test_a_demand_that_fits_converges_within_the_capacities_and_is_held(name, kind):
    policy, links = setting(name, kind, 60)
    world = World(policy, *links)
    record = world.run(10)
    assert record.converged and record.feasible
    assert sum(allocation(record)) == approx(60)
    assert all(share <= link.mbit for share, link in zip(allocation(record), links, strict=True))
    assert sum(world.carried(2)) == approx(60, rel=0.02)
    assert len([each for each in world.records if each.search_rounds]) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), COMBINATIONS)
def test_a_demand_that_does_not_fit_is_reported_and_the_links_still_fill(name, kind):
    policy, links = setting(name, kind, 120)
    world = World(policy, *links)
    record = world.run(12)
    assert record.converged and not record.feasible
    assert sum(allocation(record)) == approx(75, rel=0.07)
    assert sum(world.carried(2)) > 0.93 * 75


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), COMBINATIONS)
def test_max_finds_the_capacity(name, kind):
    policy, links = setting(name, kind, None)
    world = World(policy, *links)
    record = world.run(14)
    assert record.feasible
    assert record.demand / MBIT == approx(75, rel=0.12)
    assert sum(world.carried(2)) > 0.88 * 75


@pytest.mark.parametrize("name", ["equal-split", "proportional", "min-waste"])
@pytest.mark.parametrize("mbit", [57, 60, 63, 67])
def test_no_answer_rounds_a_slow_links_share_up_past_its_capacity(name, mbit):
    world = World(Policy(mbit * MBIT, name), *three_links())
    while not world.run(0.1).converged:
        assert world.now < 10
    assert all(
        share <= link.mbit for share, link in zip(allocation(world.records[-1]), world.links, strict=True)
    )


@pytest.mark.parametrize("name", ["adaptive", "equal-split", "proportional"])
def test_an_answer_that_stops_holding_starts_a_new_search(name):
    links = ModelLink(30), ModelLink(30)
    world = World(Policy(36 * MBIT, name), *links)
    world.run(5)
    links[0].mbit = 10
    record = world.run(6)
    assert record.converged and record.feasible
    assert allocation(record)[0] <= 10
    assert sum(world.carried(1)) == approx(36, rel=0.02)


def test_a_demand_fits_again_when_the_capacity_returns():
    links = ModelLink(10), ModelLink(10)
    world = World(Policy(30 * MBIT, "proportional"), *links)
    assert not world.run(6).feasible
    links[0].mbit = 40
    record = world.run(10)
    assert record.feasible and record.converged
    assert sum(world.carried(1)) == approx(30, rel=0.02)


def test_a_fixed_demand_is_met_within_two_seconds_and_held_in_every_second():
    world = World(Policy(60 * MBIT), *three_links())
    world.run(2)
    for _ in range(10):
        world.run(1)
        assert sum(world.carried(1)) == approx(60, rel=0.02)


def test_waste_is_the_demand_that_was_not_delivered():
    world = World(Policy(30 * MBIT), ModelLink(20))
    record = world.run(5)
    assert record.waste_bytes + record.delivered_bytes == approx(30 * MBIT * record.now, rel=0.01)


def test_a_shortage_of_payload_sets_no_upper_bound_and_wastes_nothing():
    link = ModelLink(50)
    link.payload_mbit = 5
    world = World(Policy(40 * MBIT), link)
    record = world.run(5)
    assert (record.links[0].upper, record.waste_bytes, record.feasible) == (None, 0, True)
    link.payload_mbit = None
    world.run(1.5)
    assert world.carried(1) == [approx(40, rel=0.02)]


def test_no_rounds_are_counted_while_idle():
    link = ModelLink(50)
    link.payload_mbit = 0
    world = World(Policy(), link)
    rounds = world.run(1).rounds
    record = world.run(3)
    assert record.idle and record.rounds == rounds


def test_the_split_is_max_min_fair_by_weight():
    links = ModelLink(2), ModelLink(50), ModelLink(50, weight=3)
    world = World(Policy(22 * MBIT), *links)
    world.run(4)
    assert world.carried(2) == approx([2, 5, 15], rel=0.05)


@pytest.mark.parametrize("name", ["adaptive", "equal-split", "proportional"])
def test_a_limit_is_never_exceeded(name):
    world = World(Policy(30 * MBIT, name), ModelLink(50, limit=4 * MBIT), ModelLink(50))
    assert world.run(8).converged
    assert max(record.links[0].quota for record in world.records) <= 4 * MBIT
    assert sum(world.carried(1)) == approx(30, rel=0.02)


def test_a_higher_priority_takes_only_what_the_lower_cannot_carry():
    cheap, dear = ModelLink(40, 0.040), ModelLink(40, priority=2)
    world = World(Policy(30 * MBIT), cheap, dear)
    world.run(4)
    assert dear.confirmed == 0
    cheap.mbit = 20
    world.run(3)
    assert world.carried(1) == approx([20, 10], rel=0.05)
    cheap.state = State.DOWN
    world.run(2)
    assert world.carried(1) == approx([0, 30], rel=0.02)
    cheap.state, cheap.mbit = State.UP, 40
    world.run(4)
    assert world.carried(1) == [approx(30, rel=0.02), 0]


def test_a_dear_link_waits_for_a_cheap_one_that_is_still_connecting():
    cheap, dear = ModelLink(40), ModelLink(40, priority=2)
    cheap.state = State.CONNECTING
    World(Policy(30 * MBIT), cheap, dear).run(1)
    assert dear.confirmed == 0


def test_under_max_a_dear_link_is_used_only_while_payload_is_left_over():
    cheap, dear = ModelLink(20), ModelLink(20, priority=2)
    cheap.payload_mbit = 5
    world = World(Policy(), cheap, dear)
    world.run(3)
    assert world.carried(2)[1] == 0
    cheap.payload_mbit = None
    world.run(3)
    assert world.carried(1) == approx([20, 20], rel=0.05)


def test_two_channel_goes_on_when_one_link_is_down():
    links = ModelLink(30), ModelLink(30)
    world = World(Policy(20 * MBIT, "two-channel"), *links)
    world.run(2)
    links[0].state = State.DOWN
    world.run(2)
    assert world.carried(1) == approx([0, 20], rel=0.02)


def test_with_no_link_up_nothing_fits():
    link = ModelLink(30)
    link.state = State.DOWN
    assert not World(Policy(), link).run(1).feasible


@pytest.mark.parametrize(
    ("policy", "priorities", "reason"),
    [
        (Policy(protocol="two-channel"), [1, 1, 1], "two"),
        (Policy(protocol="scaled"), [1, 1], "total"),
        (Policy(rate=2, total=1), [1], "below the rate"),
        (Policy(rate=1, total=2), [1, 2], "same priority"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused(policy, priorities, reason):
    with pytest.raises(UsageError, match=reason):
        policy.check([Terms(priority) for priority in priorities])


@pytest.mark.anyio
async def test_payload_rouses_a_dozing_engine(monkeypatch):
    monkeypatch.setattr(engine_module, "IDLE_ROUND_SECONDS", 3600)
    records, link = [], ModelLink(10)
    engine = Engine(Policy(round_seconds=0.001), records.append)
    link.lane = Lane(on_payload=engine.rouse)
    link.offer = lambda rate, now: None
    link.lane.starve(0)
    engine.add(link)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(engine.run)
        await until(lambda: len(records) == engine_module.DOZE_AFTER)
        link.lane.sent(100, 0)
        await until(lambda: not records[-1].idle)
        tasks.cancel_scope.cancel()


class Liar:
    name = "liar"

    def __init__(self, seed):
        self._random = random.Random(seed)
        self.terms = Terms(limit=self._random.choice([None, None, 0, 5 * MBIT]))
        self.quota = 0.0

    def offer(self, rate, now):
        self.quota = rate

    def report(self, now):
        pick = self._random
        outcome = pick.choice(list(Outcome))
        delivered = self.quota * (1 if outcome is Outcome.CARRIED else pick.choice([0, pick.random()]))
        measurement = Measurement(now - 0.1, 0.1, self.quota, delivered, outcome)
        return Report(State.DOWN if pick.random() < 0.005 else State.UP, "", measurement)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "kind"), COMBINATIONS)
@pytest.mark.parametrize("rate", [None, 20 * MBIT])
def test_random_feedback_never_breaks_the_engine(name, kind, rate):
    for seed in range(4):
        channels = [Liar(2 * seed), Liar(2 * seed + 1)]
        engine = Engine(Policy(rate, name, kind, 25 * MBIT if name == "scaled" or seed % 2 else None))
        for channel in channels:
            engine.add(channel)
        for step in range(500):
            record = engine.step(step / 10)
            if rate and record.converged and record.feasible:
                assert sum(link.allocation for link in record.links) == approx(rate)
            assert all(channel.quota >= 0 for channel in channels)
            assert rate is None or sum(channel.quota for channel in channels) <= 1.04 * (1 + 2 / 128) * rate


def test_binary_feedback_follows_a_capacity_down_and_up():
    link = ModelLink(40)
    world = World(Policy(feedback=Feedback.BINARY), link)
    for mbit in (40, 15, 60):
        link.mbit = mbit
        world.run(7)
        assert world.carried(2) == [approx(mbit, rel=0.07)]


def test_adaptive_keeps_what_it_knows_when_only_the_rate_changes():
    world = World(Policy(60 * MBIT), *three_links())
    known = world.run(10).links[2].lower
    world.engine.policy = Policy(58 * MBIT)
    assert world.run(0.1).links[2].quota == approx(known, rel=0.3)


def test_without_headroom_a_slow_link_is_given_all_it_carries():
    world = World(Policy(60 * MBIT, headroom=0), *three_links())
    slow = world.run(10).links[2]
    assert slow.allocation == slow.lower


@pytest.mark.parametrize("rate", range(1_000_000, 1_000_006))
@pytest.mark.parametrize("links", [2, 3])
def test_a_demand_that_fits_converges_whether_or_not_the_links_divide_it(links, rate):
    record = World(Policy(rate), *(ModelLink(10) for _ in range(links))).run(1)
    assert (record.converged, record.feasible) == (True, True)
    assert sum(link.quota for link in record.links) == rate
