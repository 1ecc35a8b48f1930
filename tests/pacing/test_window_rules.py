"""The window's arithmetic. test_window.py has what comes of it on a link."""

import math

import pytest
from pytest import approx

from splitter.pacing.window import Departure, Window

CAPACITY = 1e6


def window(base=0.04, jitter=0.0, capacity=CAPACITY):
    """It is past its start, and has a budget of 10 ms."""
    made = Window(0.01, 0.01)
    made.growth.stop()
    made.capacity, made.delay.jitter = capacity, jitter
    made.delay.base = made.delay.lowest_base = made.delay.envelope = base
    made.skip(0.0)
    return made


def deliver(made, seconds, *, queue=0.0, part=1.0, step=0.005):
    """Frames arrive behind such a queue, at this part of the first capacity."""
    rtt, rate = made.delay.base + queue, part * CAPACITY
    for _ in range(round(seconds / step)):
        now, before = made.reckoning.at + step, made.reckoning.delivered
        frame = Departure(now - rtt, now - step, before, rate * rtt, alone=False, filled_window=True)
        made.advance(before + round(rate * step), 0, now)
        made.arrived(frame, now)
    return made


@pytest.mark.parametrize(("capacity", "size"), [(1e6, 50_000), (1000, 2 * 1448), (1e10, 32 << 20)])
def test_the_window_holds_the_base_and_the_target_within_bounds(capacity, size):
    assert window(capacity=capacity).size == approx(size)


@pytest.mark.parametrize(("rtt", "first_windows"), [(0.02, 2), (0.2, 4), (0.6, 8)])
def test_eight_connections_use_their_first_windows_only_on_a_long_path(rtt, first_windows):
    (made := Window(None, 0.01)).start_with(8, rtt, together=True)
    assert made.size == approx(first_windows * 14_480)


@pytest.mark.parametrize(("in_flight", "filled"), [(30_000, False), (40_000, True)])
def test_a_window_need_not_be_quite_full_to_show_what_the_link_carries(in_flight, filled):
    assert window().depart(0, in_flight, 0.0, alone=True).filled_window == filled


@pytest.mark.parametrize(("seconds", "full"), [(0.05, False), (0.07, True)])
def test_a_link_is_full_once_its_queue_has_stood_for_a_while(seconds, full):
    assert deliver(window(), seconds, queue=0.01).full == full


@pytest.mark.parametrize(
    ("base", "jitter", "averaging"), [(0.01, 0, 0.02), (0.2, 0, 0.1), (0.01, 0.02, 0.16)]
)
def test_a_rate_is_averaged_for_longer_on_a_long_path_and_under_jitter(base, jitter, averaging):
    made = deliver(window(base, jitter), averaging, part=2)
    assert made.capacity == approx((2 - 1 / math.e) * CAPACITY, rel=0.02)
