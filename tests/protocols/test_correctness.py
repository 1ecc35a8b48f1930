"""Every protocol under every kind of feedback that it takes, on fixed capacities."""

import random
from fractions import Fraction
from itertools import product

import pytest

from splitter import bounds, simulate
from splitter.simulation.worst_cases import all_vectors, random_vector
from tests.protocols.games import PAIRINGS, play_checked, plays


def play_with_each_promise(name, feedback, capacities, demand):
    available = sum(capacities)
    promises = {None, available, min(demand, available), min((demand + available) // 2, available)}
    for total in promises:
        if plays(name, len(capacities), demand, total):
            play_checked(name, feedback, capacities, demand, total)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "feedback"), PAIRINGS)
def test_every_small_vector(name, feedback):
    for channels, largest_demand in [(1, 6), (2, 10), (3, 5), (4, 2)]:
        for demand in range(largest_demand + 1):
            for capacities in product(range(demand + 2), repeat=channels):
                play_with_each_promise(name, feedback, capacities, demand)


@pytest.mark.parametrize(("name", "feedback"), PAIRINGS)
def test_random_vectors_below_at_and_above_the_demand(name, feedback):
    generator = random.Random(f"{name} {feedback}")
    for channels in (2, 2, 2, 3, 7, 32):
        demand = generator.randint(1, 10 ** generator.randint(2, 9))
        for available in (demand // 2, demand - 1, demand, demand + 1, 2 * demand, 50 * demand):
            play_with_each_promise(name, feedback, random_vector(generator, channels, available), demand)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "feedback"), [each for each in PAIRINGS if each[0] != "two-channel"])
def test_a_thousand_channels_and_a_demand_of_a_billion(name, feedback):
    generator, demand = random.Random(1), 10**9
    for available, total in [(demand - 1, None), (demand, demand), (demand + 10**7, demand + 10**6)]:
        if plays(name, 1000, demand, total):
            run = play_checked(name, feedback, random_vector(generator, 1000, available), demand, total)
            assert max(offer.denominator for query in run.queries for offer in query) <= 1000 * available


def worst_two_channel_rounds(demand, total):
    runs = (
        simulate("two-channel", capacities=each, demand=demand, total=total)
        for each in all_vectors(2, demand)
    )
    return max(run.rounds for run in runs)


@pytest.mark.slow
def test_two_channel_takes_exactly_the_optimum():
    for demand in range(1, 251):
        worst = worst_two_channel_rounds(demand, demand)
        assert 3 ** (worst - 1) < demand + 1 <= 3**worst, demand


def test_two_channel_confirms_in_one_more_round_without_a_promise():
    assert worst_two_channel_rounds(26, None) == 4


def test_equal_split_runs_as_printed_whatever_is_promised():
    for each in all_vectors(3, 9):
        runs = [simulate("equal-split", "throughput", each, demand=9, total=total) for total in (None, 9)]
        assert runs[0].queries == runs[1].queries


@pytest.mark.slow
@pytest.mark.parametrize(("channels", "demand"), [(3, 60), (5, 24)])
def test_adaptive_wastes_at_most_six_tenths_of_what_equal_split_does(channels, demand):
    def waste(name):
        vectors = all_vectors(channels, demand)
        return sum(simulate(name, "throughput", each, demand=demand).waste for each in vectors)

    assert waste("adaptive") <= Fraction(6, 10) * waste("equal-split")


def test_upper_bounds_that_sum_to_the_demand_are_confirmed_unless_promised():
    run = play_checked("proportional", "binary", [3, 4], 8, None)
    assert run.queries[-1] == [3, 5]
    assert run.allocation is None


def test_scaled_stays_in_real_units():
    assert play_checked("scaled", "binary", [21, 139], 100, 160).rounds <= 2


def test_spare_capacity_makes_scaled_independent_of_the_demand():
    demand = 10**9
    scaled = play_checked("scaled", "binary", [2 * demand, 0], demand, 2 * demand)
    unscaled = play_checked("proportional", "binary", [2 * demand, 0], demand, None)
    assert scaled.rounds == 1
    assert unscaled.rounds > bounds.scaled_rounds(2, demand, 2 * demand)
