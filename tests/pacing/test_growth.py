from pytest import approx

from splitter.pacing.growth import Growth


def boosts(growth, capacities, **trip):
    found = []
    for capacity in capacities:
        growth.end_trip(capacity, **{"limited": True, "calm": True} | trip)
        found.append(growth.boost)
    return found


def test_the_start_ends_after_three_round_trips_without_growth():
    assert boosts(Growth(), [1, 2, 4, 4, 4, 4]) == [1, 1, 1, 1, 1, 0]


def test_a_sender_that_leaves_its_window_unused_neither_ends_the_start_nor_earns_a_boost():
    growth = Growth()
    assert boosts(growth, [1] * 9, limited=False) == [1] * 9
    growth.stop()
    assert boosts(growth, [1] * 9, limited=False) == [0] * 9


def test_each_calm_round_trip_doubles_the_boost_up_to_a_quarter():
    (growth := Growth()).stop()
    assert boosts(growth, range(1, 7)) == approx([0.03, 0.06, 0.12, 0.24, 0.25, 0.25])
