from splitter.live.backlog import Backlog
from tests.live.packets import data


def with_one_sent():
    backlog = Backlog()
    backlog.add(data(1), 0.0)
    packet = backlog.take(0.0)
    packet.sent_at = 0.0
    return backlog, packet


def test_a_request_for_a_packet_that_is_only_late_costs_no_copy():
    backlog, packet = with_one_sent()
    backlog.add(data(1, again=True), 0.05)
    packet.acknowledged_at = 0.08
    backlog.add(data(1, again=True), 0.1)
    assert backlog.take(0.1) is None
    assert backlog.stats.spared_copies == 2


def test_a_packet_that_was_lost_beyond_the_receiver_is_sent_again_once():
    backlog, packet = with_one_sent()
    packet.acknowledged_at = 0.05
    backlog.add(data(1, again=True), 0.5)
    backlog.add(data(1, again=True), 0.5)
    assert backlog.take(0.5).data == data(1, again=True)
    assert backlog.take(0.5) is None


def test_a_dropped_packet_stays_dropped():
    backlog = Backlog()
    backlog.add(data(1), 0.0)
    backlog.expire(0.8)
    backlog.add(data(1, again=True), 0.85)
    assert backlog.take(0.85) is None
    assert (backlog.stats.dropped_packets, backlog.queued_bytes) == (1, 0)
