import pytest

from splitter.engine.policy import Policy
from splitter.pacing.drain import Drain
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


def measured(capacity=2e6, rtt=0.04, quota=1e9):
    """A lane that is past its start and idle. It does not spread its frames, so they can go at once."""
    lane = Lane()
    lane.offer(quota, 0.0)
    lane.sent(1448, 0.0)
    lane.update(rtt, 0)
    window = lane.window
    window.growth.stop()
    window.capacity, window.loss.share = capacity, 0.001
    window.skip(rtt)
    lane._spread.rate = 1e12
    return lane


def fill(lane, now):
    frames = []
    while size := lane.allowance(now):
        lane.sent(size, now)
        frames.append(size)
    return frames


def test_a_new_lane_sends_what_tcp_would_in_whole_packets():
    (lane := Lane()).offer(1e9, 0.0)
    assert fill(lane, 1.0) == [1448] * 10


def test_a_frame_takes_a_few_milliseconds_within_bounds():
    assert measured().allowance(1.0) == pytest.approx(10_000, rel=0.03)
    assert measured(capacity=1e9).allowance(1.0) == 256 << 10
    assert measured(quota=100).allowance(100.0) == 64


def test_a_late_timer_costs_none_of_the_quota_but_an_idle_time_is_not_made_up():
    assert sum(fill(measured(quota=400_000), 1.0)) == pytest.approx(21_000, abs=1500)


def test_frames_are_small_during_a_drain():
    (lane := measured()).window.drain = Drain(0.01, 0.8)
    assert lane.allowance(1.0) == pytest.approx(2000, rel=0.03)


@pytest.mark.parametrize(("room", "allowed"), [(4000, 0), (6000, 6000)])
def test_a_frame_waits_until_the_window_has_room_for_half_of_it(room, allowed):
    (lane := measured()).sent(int(lane.window.size) - room, 1.0)
    assert lane.allowance(1.0) == pytest.approx(allowed, abs=1)


def test_a_full_window_is_looked_at_again_a_little_after_the_next_confirmation_is_due():
    fill(lane := measured(), 1.0)
    assert lane.wait == pytest.approx(0.0065)


@pytest.mark.parametrize(("unsent", "allowed"), [(15_000, True), (25_000, False)])
def test_nothing_is_written_behind_the_frames_that_tcp_holds_back(unsent, allowed):
    (lane := measured()).sent(unsent, 1.0)
    lane.update(1.0, unsent, unsent=unsent)
    assert bool(lane.allowance(1.0)) == allowed


@pytest.mark.parametrize(("overdue", "allowed"), [(0.02, False), (0.03, True)])
def test_frames_pass_a_full_window_once_a_gap_has_begun(overdue, allowed):
    fill(lane := measured(), 1.0)
    assert bool(lane.allowance(1.045 + overdue)) == allowed


def test_the_kernel_may_send_a_little_faster_than_the_lane():
    (lane := Lane()).expect(0.1, 1, 0.0)
    assert lane.pacing_rate == pytest.approx(1.1 * 1.53 * 144_800)


def test_a_link_stalls_after_three_round_trips_but_no_sooner_than_a_busy_host_might_answer():
    lanes = Lane(), measured(rtt=0.01), measured(rtt=0.2)
    assert [lane.stall_seconds for lane in lanes] == pytest.approx([1.0, 0.25, 0.6])


def test_the_round_trip_is_smoothed_as_tcp_does():
    (lane := measured()).sent(1448, 0.1)
    lane.update(0.156, 0)
    assert lane.rtt == pytest.approx(0.042)
