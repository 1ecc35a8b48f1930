"""Datagrams between two sessions, on a virtual clock."""

import random
import struct
from functools import partial

import pytest

from splitter.datagrams.queue import LONGEST_STANDING_WAIT, Source
from splitter.datagrams.sink import Sink
from tests.session.memory import MBIT, World


class Talk:
    """One flow from the near end, at a steady rate."""

    def __init__(self, world, per_second=100, size=1000, **options):
        self.sent, self.numbers, self.delays = 0, [], []
        self._world, self._gap, self._size = world, 1 / per_second, size
        self._source = Source(1, **{"copied": True} | options)
        self._sink = Sink(self._arrived)
        world.far.session.on_datagram = self._sink.add

    def run(self, seconds):
        clock = self._world.clock
        for count in range(round(seconds / self._gap)):
            clock.call_at(clock.now + count * self._gap, self._send)
        clock.run(seconds)
        return self

    def finish(self):
        for _ in range(100):
            self._world.clock.run(0.01)
            self._sink.expire(self._world.clock.now)
        return self

    def _send(self):
        session, now = self._world.near.session, self._world.clock.now
        session.send_datagram(self._source, struct.pack("Id", self.sent, now).ljust(self._size), now)
        session.backlog.announce()
        self.sent += 1

    def _arrived(self, payload):
        number, sent_at = struct.unpack_from("Id", payload)
        assert len(payload) == self._size
        self.numbers.append(number)
        self.delays.append(self._world.clock.now - sent_at)

    @property
    def whole(self):
        return sorted(self.numbers) == list(range(self.sent))


def world_with(*links):
    world = World()
    made = [world.link(*each).with_udp() for each in links]
    world.clock.run(1)
    return world, *made


def test_a_call_takes_udp_on_two_links_and_arrives_once_by_the_quicker():
    world, quick, slow, slowest = world_with((10, 0.02), (10, 0.08), (10, 0.2))
    talk = Talk(world).run(3).finish()
    assert talk.whole and max(talk.delays) < 0.02
    assert min(quick.udp_bytes, slow.udp_bytes) > 290_000 and slowest.udp_bytes == 0
    assert quick.tcp_bytes < 10_000
    assert quick.subflow.delivered_bytes == 300_000 and slow.subflow.resent_bytes >= 290_000


@pytest.mark.parametrize(("copied", "priority"), [(False, 1), (True, 2)])
def test_no_copy_goes_if_the_user_says_so_or_the_other_link_is_dearer(copied, priority):
    world, _, other = world_with((10, 0.02), (10, 0.08, priority))
    assert Talk(world, copied=copied).run(2).finish().whole
    assert other.udp_bytes == 0 and other.tcp_bytes < 1000


def test_a_call_loses_nothing_to_a_dead_link_and_returns_to_it():
    world, quick, _ = world_with((10, 0.02), (10, 0.08))
    talk = Talk(world).run(2)
    quick.fall_silent()
    talk.run(4)
    assert quick.subflow.stalled
    quick.resume()
    talk.run(3).finish()
    assert talk.whole and max(talk.delays) < 0.05 and talk.delays[-1] < 0.02


def test_without_copies_a_dead_link_costs_a_tenth_of_a_second():
    world, quick, _ = world_with((10, 0.02), (10, 0.08))
    talk = Talk(world, copied=False).run(2)
    quick.fall_silent()
    talk.run(3).finish()
    assert 0 < talk.sent - len(talk.numbers) <= 10


def test_a_call_goes_ahead_of_bulk_which_gets_the_rest():
    world, *_ = world_with((10, 0.04), (5, 0.06))
    flow, _ = world.send(bytes(20_000_000))
    talk = Talk(world).run(3)
    before = flow.unconfirmed_bytes
    talk.run(4)
    assert before - flow.unconfirmed_bytes > 0.95 * 4 * (15 * MBIT - 2 * 105_000)
    assert talk.finish().whole and max(talk.delays[300:]) < 0.045


def test_copies_do_not_fill_the_queue_of_a_link_that_is_too_thin_for_them():
    world, _, thin = world_with((10, 0.02), (0.3, 0.08))
    talk = Talk(world)
    # Unchecked, they would add 1.7 s of queue each second. The link counts as late from 0.22 s on, and by
    # then has been given 2.8 times what it carries.
    assert max(talk.run(0.1) and thin.subflow.lane.latency(world.clock.now) for _ in range(50)) < 2.8 * 0.23
    assert talk.finish().whole


def test_originals_and_copies_keep_to_a_links_quota():
    world, first, second = world_with((10, 0.02), (10, 0.04))
    for link in first, second:
        link.subflow.lane.offer(60_000, world.clock.now)
    talk = Talk(world).run(5).finish()
    assert len(talk.numbers) > 0.98 * talk.sent
    assert max(first.udp_bytes, second.udp_bytes) < 1.2 * 5 * 60_000


def test_a_heavy_flow_is_split_without_copies_and_arrives_in_order():
    world, first, second = world_with((10, 0.04), (8, 0.1))
    talk = Talk(world, per_second=1500, size=1300).run(2)
    talk.numbers.clear()
    before = first.udp_bytes + second.udp_bytes
    talk.run(3)
    assert talk.numbers == list(range(talk.numbers[0], talk.numbers[0] + len(talk.numbers)))
    assert len(talk.numbers) > 4400
    assert first.udp_bytes + second.udp_bytes - before < 1.1 * 4500 * 1300


def test_what_does_not_fit_is_dropped_and_not_queued():
    world, _ = world_with((5, 0.04))
    talk = Talk(world, per_second=1500, size=1300).run(5)
    assert len(talk.numbers) * 1300 > 0.85 * 5 * 5 * MBIT
    one_way, lanes_queue = 0.02, 0.05
    assert max(talk.delays[1000:]) < LONGEST_STANDING_WAIT + one_way + lanes_queue


@pytest.mark.parametrize(("live", "least", "most"), [(False, 0.4, 0.6), (True, 0.7, 0.85)])
def test_a_heavy_flow_takes_turns_with_bulk_unless_it_is_live(live, least, most):
    world, _ = world_with((10, 0.04))
    world.send(bytes(20_000_000))
    talk = Talk(world, per_second=750, size=1300, live=live).run(2)
    before = len(talk.numbers)
    talk.run(3)
    assert least < (len(talk.numbers) - before) * 1300 / (3 * 10 * MBIT) < most


def test_a_link_that_is_far_slower_carries_no_part_of_a_heavy_flow():
    world, _, satellite = world_with((5, 0.02), (10, 0.6))
    talk = Talk(world, per_second=1000, size=1300).run(2)
    before = satellite.udp_bytes + satellite.tcp_bytes
    talk.run(2)
    assert satellite.udp_bytes + satellite.tcp_bytes == before


def test_where_udp_is_blocked_datagrams_take_tcp_until_it_passes():
    world, link = world_with((10, 0.04))
    link.drops_packet = lambda packet: True
    talk = Talk(world).run(3)
    link.drops_packet = lambda packet: False
    talk.run(5)
    before = link.tcp_bytes
    assert talk.run(2).finish().whole and link.tcp_bytes == before


def test_udp_that_is_blocked_later_costs_a_moment_and_is_no_stall():
    world, link = world_with((10, 0.04))
    talk, stalls = Talk(world).run(2), []
    link.subflow._on_change = partial(stalls.append, True)
    link.drops_packet = lambda packet: True
    talk.run(3).finish()
    assert talk.sent - len(talk.numbers) < 35 and not stalls


def test_a_lost_last_packet_is_no_stall():
    world, link = world_with((10, 0.04))
    talk, stalls = Talk(world).run(1).finish(), []
    link.subflow._on_change = partial(stalls.append, True)
    link.drops_packet = lambda packet: True
    talk.run(0.01).finish()
    assert not stalls and not link.subflow.lane.in_flight


@pytest.mark.parametrize("mtu", [1472, 1300, 548])
@pytest.mark.parametrize("size", [1000, 1452, 9000, 65507])
def test_datagrams_larger_than_a_path_takes_still_arrive(mtu, size):
    world, link = world_with((100, 0.02))
    link.drops_packet = lambda packet: len(packet) > mtu
    assert Talk(world, per_second=4, size=size).run(3).finish().whole
    assert link.udp_bytes > 10 * size


def test_a_path_whose_mtu_falls_is_measured_again():
    world, link = world_with((10, 0.02))
    talk = Talk(world, size=1400).run(1)
    link.drops_packet = lambda packet: len(packet) > 1300
    talk.run(1).finish()
    before = len(talk.numbers), link.tcp_bytes
    assert (len(talk.run(1).finish().numbers) - 100, link.tcp_bytes) == before


def test_the_lane_hears_of_lost_packets_and_not_of_a_report_that_waited():
    world, link = world_with((10, 0.04))
    chance = random.Random(1).random
    link.drops_packet = lambda packet: len(packet) > 500 and chance() < 0.05
    talk = Talk(world, per_second=25).run(40).finish()
    lane = link.subflow.lane
    assert 0.01 < lane.window.loss.share < 0.15
    assert link.subflow.delivered_bytes == pytest.approx(1000 * len(talk.numbers), rel=0.01)
    assert lane.rtt < 0.04 + 0.015
