"""The window, through a lane and the engine, on a virtual clock."""

import random

import pytest
from pytest import approx

from splitter.engine.policy import Policy
from splitter.pacing.lane import Lane
from tests.virtual import MBIT, ModelLink, World


def alone(link):
    return World(Policy(), link)


@pytest.mark.slow
@pytest.mark.parametrize("mbit", [2, 10, 50, 300])
@pytest.mark.parametrize("rtt", [0.001, 0.040, 0.200])
def test_a_link_fills_without_a_queue(mbit, rtt):
    link = ModelLink(mbit, rtt)
    world = alone(link)
    world.run(8)
    assert world.carried(4)[0] > 0.98 * mbit
    assert link.p95_wait(start=4) < 0.020 + 1448 / (mbit * MBIT)


def test_the_first_window_does_not_end_the_doubling_by_queueing_behind_itself():
    world = alone(link := ModelLink(5, 0.120))
    world.run(1.5)
    assert world.carried(0.7)[0] > 0.9 * 5
    world.run(1)
    assert link.p95_wait(start=1.2) < 0.020


def test_a_geostationary_link_fills():
    world = alone(link := ModelLink(20, 0.6))
    world.run(16)
    assert world.carried(6)[0] > 0.95 * 20
    assert link.p95_wait(start=10) < 0.030


@pytest.mark.parametrize("budget", [0.005, 0.050])
def test_the_queue_follows_the_delay_budget(budget):
    link = ModelLink(20, 0.020, budget=budget)
    alone(link).run(5)
    assert budget / 2 < link.p95_wait(start=2) < 1.3 * budget + 0.002


@pytest.mark.parametrize("rtt", [0.002, 0.040, 0.120])
def test_a_capacity_that_halves_and_doubles_is_followed(rtt):
    world = alone(link := ModelLink(40, rtt))
    world.run(3)
    link.mbit = 20
    world.run(3)
    assert world.carried(2)[0] > 0.9 * 20
    assert link.p95_wait(start=4) < 0.030
    world.run(3)
    assert link.p95_wait(start=7) < 0.020
    link.mbit = 40
    world.run(3)
    assert world.carried(1)[0] > 0.95 * 40


@pytest.mark.parametrize(
    ("before", "after"), [(0.020, 0.080), (0.080, 0.020), (0.002, 0.030), (0.100, 0.115)]
)
def test_a_new_route_gets_a_new_base(before, after):
    world = alone(link := ModelLink(20, before))
    world.run(3)
    link.set_rtt(after)
    world.run(15)
    assert link.p95_wait(start=4) < 0.020 + 2 * abs(after - before)
    assert link.lane.base_rtt == approx(after, abs=0.004)
    assert world.carried(4)[0] > 0.97 * 20
    assert link.p95_wait(start=14) < 0.020


def sawtooth(world, link, seconds):
    """A loss-based rival, whose queue swings between 130 and 200 ms."""
    for step in range(round(seconds * 10)):
        link.rival_window = link.mbit * MBIT * (0.13 + 0.07 * (step % 40) / 40)
        world.run(0.1)


@pytest.mark.parametrize("head_start", [0, 3])
def test_a_rival_that_fills_the_queue_does_not_starve_us(head_start):
    world = alone(link := ModelLink(20, 0.020))
    if head_start:
        world.run(head_start)
    sawtooth(world, link, 20)
    assert 0.25 * 20 < world.carried(12)[0] < 0.6 * 20


def test_the_queue_goes_when_the_rival_does():
    world = alone(link := ModelLink(20, 0.020))
    world.run(2)
    sawtooth(world, link, 8)
    link.rival_window = 0
    world.run(10)
    assert world.carried(3)[0] > 0.97 * 20
    assert link.p95_wait(start=17) < 0.020


def test_a_link_slower_than_a_packet_per_budget_stays_full():
    world = alone(ModelLink(0.1))
    world.run(30)
    assert world.carried(20)[0] > 0.93 * 0.1


@pytest.mark.parametrize("seed", range(3))
def test_a_capacity_that_never_rests_is_mostly_used(seed):
    pick = random.Random(seed)
    world = alone(link := ModelLink(10, 0.010))
    offered = []
    for _ in range(100):
        link.mbit = min(max(link.mbit * pick.lognormvariate(0, 0.6), 1), 30)
        offered.append(link.mbit)
        world.run(0.2)
    assert world.carried(20)[0] > 0.88 * sum(offered) / len(offered)


@pytest.mark.parametrize(("samples", "lowest", "highest"), [(1, 0.09, 0.101), (20, 0.019, 0.021)])
def test_on_a_lossy_link_one_early_arrival_barely_lowers_the_base_and_many_do(samples, lowest, highest):
    lane, now = Lane(), 0.0
    for rtt in [0.1] * 5 + [0.02] * samples:
        lane.sent(10_000, now)
        lane.update(now := now + rtt, in_flight=0, lost=100)
    assert lowest < lane.base_rtt < highest


def test_a_frame_that_passes_the_window_is_no_part_of_a_drain():
    """A call's packet meets what is left of our queue, which would become the base."""
    world = alone(link := ModelLink(20, 0.040))
    window = link.lane.window
    while not window.draining:
        world.run(0.001)
    link.lane.sent(1000, world.now, rushed=True)
    assert link.lane.in_flight > window.size and window.drain.first_sent > world.now
