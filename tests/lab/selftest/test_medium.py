"""The packet model, with no clock and no sockets."""

import itertools
import statistics
from dataclasses import replace

import pytest
from pytest import approx

from tests.lab.field import FIELD, recorded_lte, recorded_starlink, seeded
from tests.lab.medium import FRAME_BYTES, Medium, Way
from tests.lab.path import Path, mean_mbit

FRAME_A_MILLISECOND = FRAME_BYTES * 8 / 1000


def steady(way, seconds, interval=0.001):
    """(entered, came out or None) for full frames at even intervals."""
    medium, moments = Medium(way), (number * interval for number in range(round(seconds / interval)))
    return [(now, medium.carry(FRAME_BYTES, now)) for now in moments]


def delays(way, seconds, interval=0.001):
    return [out - now for now, out in steady(way, seconds, interval) if out is not None]


def test_a_burst_leaves_at_the_rate_and_overflows_the_queue():
    medium = Medium(Way(FRAME_A_MILLISECOND, delay_ms=20, queue_ms=4.5))
    burst = [medium.carry(FRAME_BYTES, 0) for _ in range(7)]
    assert burst == [*map(approx, (0.021, 0.022, 0.023, 0.024, 0.025)), None, None]
    assert medium.carry(FRAME_BYTES, 1) == approx(1.021)


def test_loss_takes_its_share():
    assert len(delays(Way(loss=0.1), 10)) == approx(9000, abs=100)


def test_jitter_has_its_mean_and_is_held():
    assert statistics.mean(delays(Way(jitter_ms=10), 3000, interval=1)) == approx(0.010, rel=0.1)
    held = delays(Way(jitter_ms=1, jitter_hold_ms=450), 1, interval=0.1)
    assert held[:5] == approx([held[0]] * 5)
    assert held[5] != approx(held[0])


def test_slots_bunch_packets():
    assert {round(out * 1000, 6) for _, out in steady(Way(slot_ms=8), 0.02)} == {0, 8, 16, 24}


def test_a_policer_passes_its_bucket_and_then_its_rate_without_delay():
    way = Way(policer_mbit=FRAME_A_MILLISECOND / 2, policer_bytes=100 * FRAME_BYTES)
    passed = delays(way, 2)
    assert len(passed) == approx(100 + 1000, abs=2)
    assert set(passed) == {0}


def test_a_handover_stops_the_link_and_shifts_its_delay():
    way = Way(1000, handover_seconds=2, gap_ms=300, spread_ms=20)
    medium = Medium(way)
    assert medium.carry(100, 0.9) == approx(0.9, abs=1e-5)
    shift = medium.carry(100, 1.1) - 1.3
    assert 1e-5 < shift < 0.02
    assert medium.carry(100, 2) == approx(2 + shift)
    assert way.offered_bytes(1.2, 4) == approx(125e6 * (2.8 - 0.1 - 0.3))


def test_a_trace_repeats_and_its_unused_chances_are_lost():
    medium = Medium(Way(trace=(10, 10, 40), queue_bytes=1e6))
    assert [medium.carry(FRAME_BYTES, 0) for _ in range(5)] == approx([0.01, 0.01, 0.04, 0.05, 0.05])
    assert [medium.carry(700, 0.101) for _ in range(3)] == approx([0.12, 0.12, 0.13])


def test_a_delay_trace_starts_where_it_is_told():
    way = Way(delay_trace=(1, 2, 3), skip_seconds=0.015)
    assert delays(way, 0.03, interval=0.01) == approx([0.002, 0.003, 0.001])


def test_the_mtu_counts_the_ip_packet():
    medium = Medium(Way(mtu=1400))
    assert (medium.carry(1414, 0), medium.carry(1415, 0)) == (0, None)


def test_the_seed_decides_everything():
    way = FIELD["starlink"][0].up
    assert steady(way, 1) == steady(way, 1) != steady(replace(way, seed=7), 1)


@pytest.mark.parametrize(
    ("old", "new", "arrival"),
    [
        (Way(jitter_ms=50), Way(), 100),
        (Way(1e6, handover_seconds=1, spread_ms=50), Way(), 100),
        (Way(1e6, handover_seconds=1), Way(1e6, handover_seconds=40, gap_ms=1000), 101),
        (Way(trace=(1,), queue_bytes=1e6), Way(trace=(300,), queue_bytes=1e6), 100.2),
    ],
)
def test_a_replaced_way_leaves_nothing_behind(old, new, arrival):
    medium = Medium(old)
    medium.carry(FRAME_BYTES, 10)
    medium.way = new
    assert medium.carry(FRAME_BYTES, 100) == approx(arrival)


@pytest.mark.parametrize("name", [name for name in FIELD if name != "fades"])
def test_a_flooded_link_carries_what_it_offers_in_order(name):
    way, seconds = FIELD[name][-1].up, 15
    flood = steady(replace(way, queue_ms=50), seconds, FRAME_A_MILLISECOND / 1000 / mean_mbit(way) / 1.2)
    arrivals = [out for _, out in flood if out is not None]
    assert all(earlier <= later for earlier, later in itertools.pairwise(arrivals))
    assert len(arrivals) * FRAME_BYTES == approx(way.offered_bytes(0, seconds), rel=0.01)


def test_no_two_directions_share_a_seed():
    paths = FIELD["spiky"] + seeded(FIELD["spiky"], 1)
    assert len({way.seed for path in paths for way in path.ways}) == 8


def test_recorded_sets_are_read_from_a_folder(tmp_path):
    for name in ("Starlink.up", "Starlink.delay", "TMobile-LTE-short.up", "Verizon-LTE-short.up"):
        (tmp_path / name).write_text("1\n2\n")
    paths = recorded_starlink(tmp_path) + recorded_lte(tmp_path)
    assert [mean_mbit(path.up) for path in paths] == approx([FRAME_A_MILLISECOND] * 3)


@pytest.mark.parametrize("given", [{}, {"mbit": 1, "up": Way()}, {"queue_ms": 5, "up": Way()}])
def test_a_path_describes_its_upload_once(given):
    with pytest.raises(ValueError, match="`up`"):
        Path(**given)
