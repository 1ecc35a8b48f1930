import pytest
from pytest import approx

from splitter.pacing.delay import Delay
from splitter.pacing.drain import Drain, DrainSchedule
from splitter.pacing.loss import Loss


def drain(base=0.04, jitter=0.0, overflowing=False):
    delay, loss = Delay(), Loss()
    delay.base, delay.jitter, loss.overflowing = base, jitter, overflowing
    return Drain.begin(delay, loss, 1e6, 0.01)


def test_a_long_path_gives_up_less_of_its_window():
    assert (drain(0.04).part, drain(0.5).part) == approx((0.8, 0.95))


@pytest.mark.parametrize(
    ("link", "seconds"),
    [({}, 0.01), ({"jitter": 0.05}, 0.05), ({"overflowing": True}, 0.15), ({"jitter": 1}, 0.3)],
)
def test_a_drain_lasts_long_enough_to_see_past_jitter_and_to_count_losses(link, seconds):
    assert drain(**link).seconds == approx(seconds)


@pytest.mark.parametrize(("jitter", "base"), [(0.04, 0.05), (0.1, 0.04)])
def test_one_lucky_round_trip_is_not_the_base_unless_jitter_explains_the_others(jitter, base):
    (made := drain()).trips.extend([0.04, 0.06, 0.08, 0.1])
    assert made.base(jitter) == approx(base)


def pauses(count, kept=1.0, wandering=False):
    """The seconds between drains in vain on a full link of 100 ms, whose capacity falls after each."""
    schedule, capacity, found, last = DrainSchedule(), 1.0, [], 0
    schedule.is_due(capacity, 0.1, 0.0, full=True, wandering=wandering)
    for tick in range(1, 7000):
        if schedule.is_due(capacity * kept, 0.1, tick / 100, full=True, wandering=wandering):
            schedule.drained(capacity := capacity * kept, tick / 100, base_rose=False)
            found, last = [*found, (tick - last) / 100], tick
    return approx(found[:count], abs=0.02)


def test_a_clear_fall_brings_a_drain_soon_and_each_one_in_vain_puts_the_next_off():
    assert pauses(5, kept=0.8) == [0.6, 1.2, 2.4, 4, 4]


def test_without_a_clear_fall_drains_are_rare_unless_the_base_wanders():
    assert pauses(1, kept=0.9) == [30]
    assert pauses(1, wandering=True) == [4]
