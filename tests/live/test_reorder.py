import random

import pytest

from splitter.datagrams.reorder import MOST_HELD
from splitter.live import srt
from splitter.live.reorder import SrtReorderer
from tests.live.packets import data, fec


@pytest.mark.parametrize("seed", range(5))
def test_late_packets_leave_in_order_across_the_wrap(seed):
    pick, reorderer, first = random.Random(seed), SrtReorderer(), 2**31 - 500
    arrivals = sorted((n / 1000 + pick.uniform(0, 0.08) * bool(n), first + n) for n in range(1000))
    out = [packet for at, number in arrivals for packet in reorderer.add_packet(data(number), at)]
    assert list(map(srt.sequence, out)) == [(first + n) % 2**31 for n in range(1000)]


def test_a_gap_is_passed_on_and_its_lateness_learned_within_half_the_latency():
    reorderer = SrtReorderer()
    reorderer.set_latency(0.8)
    before = reorderer.hold
    reorderer.add_packet(data(1), 0)
    assert reorderer.add_packet(data(3), 0) == reorderer.expire(before - 0.01) == []
    assert reorderer.expire(before) == [data(3)]
    assert reorderer.add_packet(data(2, again=True), 0.6) == [data(2, again=True)]
    assert reorderer.hold == before
    reorderer.add_packet(data(2), 0.7)
    assert reorderer.hold == 0.4


def test_only_so_many_packets_are_held():
    reorderer = SrtReorderer()
    for number in range(0, 4 * MOST_HELD, 2):
        reorderer.add_packet(data(number, size=0), 0)
    assert len(reorderer) == MOST_HELD


def test_a_new_connection_does_not_wait_for_the_old_one():
    reorderer = SrtReorderer()
    reorderer.add_packet(data(1), 0)
    reorderer.add_packet(data(3), 0)
    assert reorderer.add_packet(data(900, connection=8), 0) == [data(3), data(900, connection=8)]


def test_fec_packets_follow_the_data_whose_number_they_share():
    reorderer = SrtReorderer()
    arrivals = [data(1), fec(3, 0), data(3), fec(3, 1), data(4), data(2), fec(5), data(6)]
    out = [packet for each in arrivals for packet in reorderer.add_packet(each, 0)]
    assert out == [data(1), data(2), data(3), fec(3, 0), fec(3, 1), data(4)]
    assert reorderer.expire_packets(1) == [fec(5), data(6)]


def test_a_stream_without_message_numbers_is_not_taken_for_fec():
    reorderer = SrtReorderer()
    out = [packet for n in (1, 3, 2) for packet in reorderer.add_packet(data(n, message=0), 0)]
    assert out == [data(n, message=0) for n in (1, 2, 3)]
