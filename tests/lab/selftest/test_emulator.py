"""Emulated links between real sockets. A busy machine only makes packets later, so times are lower bounds."""

import math
import socket
import time
from dataclasses import replace

import pytest
from pytest import approx

from tests.lab import FAR, Path, Way
from tests.lab.medium import ETHERNET_HEADER

pytestmark = pytest.mark.lab

PORT = 9000
UDP_OVERHEAD = 28


@pytest.fixture
def ends(make_lab):
    """Makes a lab of one link, and returns it with a UDP socket at each end."""
    opened = []

    def make(path):
        lab = make_lab([path])
        opened.extend(host.socket(kind=socket.SOCK_DGRAM) for host in (lab.sender, lab.far))
        near, far = opened
        far.bind((FAR, PORT))
        near.connect((FAR, PORT))
        far.connect(near.getsockname())
        for end in opened:
            end.settimeout(30)
        return lab.links[0], near, far

    yield make
    for end in opened:
        end.close()


def crossing(source, sink, count=1, size=100):
    began = time.monotonic()
    for number in range(count):
        source.send(bytes([number]) * size)
    assert [sink.recv(2000) for _ in range(count)] == [bytes([number]) * size for number in range(count)]
    return time.monotonic() - began


def test_each_direction_has_its_own_rate_and_delay_and_keeps_order(ends):
    up, down = Way(1, delay_ms=30, jitter_ms=5, queue_ms=1000), Way(0.5, delay_ms=60, queue_ms=1000)
    link, near, far = ends(Path(up=up, down=down))
    size = 1250 - UDP_OVERHEAD - ETHERNET_HEADER
    assert crossing(near, far, 10, size) >= 0.129
    assert crossing(far, near, 10, size) >= 0.259
    assert 12_500 <= link.carried_bytes() < 15_000  # IPv6 says a few words of its own


def test_the_way_back_can_be_shaped_beside_a_kernel_shaped_upload(ends):
    link, near, far = ends(Path(10, rtt_ms=20, down=Way(0.1, queue_ms=1000)))
    assert crossing(far, near, size=1250) >= 0.12
    with pytest.raises(ValueError, match="kernel"):
        link.set_ways(up=Way())


def test_a_way_can_be_replaced(ends):
    link, near, far = ends(Path(up=Way(10)))
    crossing(near, far, size=1401 - UDP_OVERHEAD)
    link.set_ways(up=replace(link.up, mtu=1400), down=Way(delay_ms=100))
    near.send(bytes(1401 - UDP_OVERHEAD))
    crossing(near, far, size=1400 - UDP_OVERHEAD)  # it would have come second
    assert crossing(far, near) >= 0.099
    link.set_rate(0.1)
    assert crossing(near, far, size=1250) >= 0.1
    assert (link.mbit, link.up.mtu) == (0.1, 1400)


def test_the_clock_can_be_set_into_a_gap(ends):
    link, near, far = ends(Path(up=Way(10, handover_seconds=2000, gap_ms=300)))
    began = time.monotonic()
    link.set_clock(1000.001)
    crossing(near, far)
    assert time.monotonic() - began >= 0.29


@pytest.mark.parametrize("path", [Path(8), Path(up=Way(8)), Path(up=Way(policer_mbit=8))])
def test_what_was_offered_follows_the_changes(make_lab, path):
    link = make_lab([path]).links[0]
    spans = []
    for change in (link.restore, lambda: link.set_rate(4), link.black_hole, link.restore):
        change()
        start = time.monotonic()
        time.sleep(0.01)
        spans.append((start, time.monotonic()))
    rates = [link.offered_bytes(start, end) / (end - start) for start, end in spans]
    assert rates == approx([1e6, 5e5, 0, 5e5])
    assert link.offered_bytes(*spans[0], down=True) == math.inf
