from splitter.live.send_queue import SendQueue
from tests.live.packets import data, fec


def with_one_sent():
    queue = SendQueue()
    queue.add(data(1), 0.0)
    packet = queue.take(0.0)
    packet.sent_at = 0.0
    return queue, packet


def test_a_request_for_a_packet_that_is_only_late_costs_no_copy():
    queue, packet = with_one_sent()
    queue.add(data(1, again=True), 0.05)
    packet.acknowledged_at = 0.08
    queue.add(data(1, again=True), 0.1)
    assert queue.take(0.1) is None
    assert queue.stats.spared_copies == 2


def test_a_packet_that_was_lost_beyond_the_receiver_is_sent_again_once():
    queue, packet = with_one_sent()
    packet.acknowledged_at = 0.05
    queue.add(data(1, again=True), 0.5)
    queue.add(data(1, again=True), 0.5)
    assert queue.take(0.5).data == data(1, again=True)
    assert queue.take(0.5) is None


def test_a_dropped_packet_stays_dropped():
    queue = SendQueue()
    queue.add(data(1), 0.0)
    queue.expire(0.8)
    queue.add(data(1, again=True), 0.85)
    assert queue.take(0.85) is None
    assert (queue.stats.dropped_packets, queue.queued_bytes) == (1, 0)


def test_fec_packets_are_no_copies_and_are_sent_once():
    queue, _ = with_one_sent()
    queue.add(fec(1, 0), 0.0)
    queue.add(fec(1, 1), 0.0)
    row, column = queue.take(0.0), queue.take(0.0)
    assert (row.data, column.data, queue.stats.spared_copies) == (fec(1, 0), fec(1, 1), 0)
    queue.repair(row)
    queue.acknowledge(column, 0.1)
    assert queue.take(0.1) is queue.take_padding(0.1) is None
