import math

import pytest
from pytest import approx

from splitter.pacing.delay import Delay

FRAME = 0.005


def arrive(delay, trips, start=0.0):
    """A frame leaves every 5 ms, on a link that carries just that."""
    for count, trip in enumerate(trips):
        sent = start + count * FRAME
        delay.sample(sent, sent + trip, FRAME, starting=False, dropping=False)
    return delay


def held_up(seconds, catching_up):
    """The round trips of frames that are held, and then delivered at this multiple of the capacity."""
    gain = FRAME * (1 - 1 / catching_up)
    return [0.04] + [0.04 + seconds - count * gain for count in range(int(seconds / gain))]


@pytest.mark.parametrize(("catching_up", "jitter"), [(2.5, 0.0), (4, 0.019), (1000, 0.055)])
def test_only_deliveries_far_faster_than_a_capacity_varies_are_a_bunch(catching_up, jitter):
    assert arrive(Delay(), held_up(0.06, catching_up)).jitter == approx(jitter, abs=0.002)


def test_an_outage_is_no_more_than_a_second_of_jitter():
    assert arrive(Delay(), held_up(3.0, 1000)).jitter == approx(1.0)


def test_jitter_fades_in_seconds():
    seen = (delay := arrive(Delay(), held_up(0.06, 1000))).jitter
    assert arrive(delay, [0.04] * 1000, start=0.07).jitter == approx(seen / math.e, rel=0.1)


@pytest.mark.parametrize(("base", "jitter"), [(0.1, 0.0), (0.2, 0.025)])
def test_on_a_long_path_a_step_up_is_jitter_before_its_bunch_has_come(base, jitter):
    assert arrive(Delay(), [base, base + 0.03]).jitter == approx(jitter)
