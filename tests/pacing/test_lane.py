import pytest

from splitter.engine.policy import Policy
from splitter.pacing.lane import Lane
from tests.virtual import MBIT, ModelLink, World


@pytest.mark.parametrize(("unsent", "rtt"), [(24, 0.07), (1448, 0.03)])
def test_only_a_frames_own_time_in_the_kernel_is_taken_off_its_round_trip(unsent, rtt):
    """A few bytes there are confirmations of the other direction, which wait behind the frame."""
    lane = Lane()
    lane.sent(1448, 1.0)
    lane.update(1.04, 1448, unsent=unsent)
    lane.update(1.07, 0)
    assert lane.base_rtt == pytest.approx(rtt)


def test_a_confirmation_that_was_held_adds_no_delay_and_lowers_no_base():
    lane = Lane()
    for at, trip, held in (1.0, 0.05, 0.0), (2.0, 0.07, 0.02), (3.0, 0.06, 0.05):
        lane.sent(1000, at)
        lane.update(at + trip, 0, held=held)
    assert (lane.base_rtt, lane.rtt) == pytest.approx((0.05, 0.05))


def test_a_call_and_requests_neither_end_the_doubling_nor_leave_an_old_base_for_bulk():
    lane = Lane()
    lane.offer(1e9, 0.0)
    lane.starve(0.0)
    for count in range(500):
        now = 1 + count / 100
        lane.sent(1000, now, rushed=count % 50 > 0)
        if count % 50 == 20:
            lane.starve(now)
        # After a second, a handover makes the round trip three times as long.
        lane.update(now, 1000 * (3 if count < 100 else 9))
    assert lane.window.growth.starting and lane.base_rtt == pytest.approx(0.03)
    lane.sent(10 * 1448, now)
    assert lane.base_rtt == pytest.approx(0.09)


def test_a_dead_link_gets_frames_only_until_it_stalls_and_is_then_looked_at_ever_less_often():
    World(Policy(), link := ModelLink(20, 0.040)).run(now := 2.0)
    lane, in_flight, wakes = link.lane, link.lane.in_flight, 0
    while now < 60:
        while size := lane.allowance(now):
            lane.sent(size, now)
        now, wakes = now + max(lane.wait, 0.001), wakes + 1
    assert lane.in_flight - in_flight == pytest.approx(20 * MBIT * 0.22 / 3, rel=0.25)
    assert wakes < 60
