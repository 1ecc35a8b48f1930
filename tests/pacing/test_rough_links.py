"""What the model learns of links that jitter, lose and stop, on a virtual clock."""

from dataclasses import replace
from statistics import median

import pytest
from pytest import approx

from splitter.engine.channel import Limit
from splitter.engine.policy import Policy
from tests.lab.field import FIELD
from tests.lab.medium import Way
from tests.virtual import MBIT, ModelLink, World


def field_link(name, index=0, **options):
    up, down = FIELD[name][index].ways
    return ModelLink(up=up, down=down, **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["home", "lte", "wifi", "starlink", "lossy", "shallow", "policed"])
def test_each_link_of_the_field_fills_from_its_start(name):
    for index in range(len(FIELD[name])):
        World(Policy(), link := field_link(name, index)).run(12)
        assert link.goodput(0, 12) > 0.93
        assert link.added_ping() < 0.045


@pytest.mark.parametrize(("mbit", "delay_ms"), [(5, 60), (30, 110)])
def test_on_a_long_path_the_start_queues_once_and_briefly(mbit, delay_ms):
    World(Policy(), link := ModelLink(up=Way(mbit, delay_ms), down=Way(None, delay_ms), connections=8)).run(
        12
    )
    assert link.goodput(0, 12) > 0.91
    assert link.added_ping() < 0.018 + 0.025 * 2 * delay_ms / 1000


def test_a_link_that_stops_for_seconds_goes_on_where_it_was():
    up, down = FIELD["spiky"][0].ways
    links = [ModelLink(up=replace(up, seed=seed), down=down, connections=8) for seed in range(5)]
    for link in links:
        World(Policy(), link).run(30)
    assert median(link.goodput(0, 30) for link in links) > 0.85
    assert median(link.goodput(13.5, 16.5) for link in links) > 0.8


@pytest.mark.parametrize(("loss", "connections"), [(0.0, 1), (0.01, 1), (0.08, 8)])
def test_random_loss_is_measured_and_not_taken_for_overflow(loss, connections):
    link = ModelLink(up=Way(20, 20, loss=loss), down=Way(None, 20), connections=connections)
    world = World(Policy(), link)
    condition = world.run(12).links[0].report.condition
    assert condition.loss == approx(loss, rel=0.3)
    assert link.goodput(6, 12) > 0.93 * (1 - loss)


@pytest.mark.parametrize("name", ["shallow", "policed"])
def test_a_link_without_a_queue_is_not_flooded(name):
    world = World(Policy(), link := field_link(name))
    world.run(3)
    lost, written = link.tcp.retransmitted, link.tcp.written
    world.run(9)
    assert link.tcp.retransmitted - lost < 0.07 * (link.tcp.written - written)


def test_jitter_is_told_from_our_own_queue():
    links = ModelLink(20, 0.040, budget=0.060), field_link("lte", 1)
    queueing, jittery = (link.report.condition for link in World(Policy(), *links).run(8).links)
    assert (queueing.queue, queueing.jitter) == (approx(0.060, abs=0.01), approx(0, abs=0.005))
    assert 0.025 < jittery.jitter < 0.150


@pytest.mark.parametrize("budget", [0.005, 0.015])
def test_a_budget_bounds_our_own_queue_on_a_jittery_link(budget):
    up, down = FIELD["lte"][1].ways
    links = [ModelLink(up=replace(up, seed=n), down=replace(down, seed=~n), budget=budget) for n in range(5)]
    for link in links:
        World(Policy(), link).run(12)
    assert median(median(link.waits[2000:]) for link in links) < budget
    assert max(link.p95_wait(start=2) for link in links) < budget + 0.010


def test_a_queue_on_the_way_back_is_not_ours():
    world = World(Policy(), link := ModelLink(10, 0.230, connections=8))
    for step in range(200):
        link.set_rtt(0.230 + 0.090 * (step % 60) / 60)
        world.run(0.1)
    assert link.goodput(0, 20) > 0.8


@pytest.mark.parametrize("seconds", [0.06, 0.15, 0.3])
@pytest.mark.parametrize(("mbit", "rtt"), [(20, 0.040), (5, 0.120), (10, 0.220)])
def test_one_pause_of_the_sender_leaves_no_queue_behind(mbit, rtt, seconds):
    world = World(Policy(), link := ModelLink(mbit, rtt, connections=8))
    world.run(3)
    world.stall(seconds)
    world.run(5)
    assert link.added_ping(3) < 0.025
    assert link.goodput(4, 8) > 0.97


@pytest.mark.parametrize("trips", [1.5, 2, 3, 4])
@pytest.mark.parametrize("rtt", [0.020, 0.060])
def test_a_pause_during_the_start_neither_ends_it_nor_leaves_a_queue(rtt, trips):
    world = World(Policy(), link := ModelLink(20, rtt))
    world.run(trips * rtt)
    world.stall(0.2)
    world.run(4)
    assert link.added_ping(1.5) < 0.020
    assert link.goodput(1, 4) > 0.97


def test_a_capacity_that_has_fallen_gets_a_reserve_for_a_while():
    world = World(Policy(), link := ModelLink(5, 0.040))
    targets = []
    for link.mbit, seconds in (5, 3), (20, 3), (5, 1), (5, 8):
        world.run(seconds)
        targets.append(link.lane.condition.target)
    assert targets == approx([0.012, 0.012, 0.029, 0.012], abs=0.002)


def test_pauses_that_come_again_are_learned_as_jitter():
    world = World(Policy(), link := ModelLink(20, 0.040))
    for _ in range(2):
        world.run(2)
        assert link.lane.condition.jitter < 0.005
        world.stall(0.1)
    world.run(0.2)
    assert link.lane.condition.jitter > 0.030


def test_one_gap_leaves_the_capacity_as_it_was():
    up = Way(20, 15, handover_seconds=6, gap_ms=120)
    world = World(Policy(), link := ModelLink(up=up, down=Way(None, 15)))
    world.run(2.9)
    assert min(world.run(0.05) and link.lane.window.capacity for _ in range(20)) > 0.9 * 20 * MBIT


@pytest.mark.parametrize(
    ("rate", "payload_mbit", "budget", "limit"),
    [
        (None, None, None, Limit.CAPACITY),
        (3 * MBIT, None, None, Limit.QUOTA),
        (None, 1, None, Limit.PAYLOAD),
        (None, None, 0.004, Limit.BUDGET),
    ],
)
def test_one_word_says_what_holds_a_link_back(rate, payload_mbit, budget, limit):
    up, down = FIELD["lte"][1].ways
    link = ModelLink(up=replace(up, seed=3), down=down, budget=budget)
    link.payload_mbit = payload_mbit
    (world := World(Policy(rate), link)).run(6)
    words = [record.links[0].report.condition.limit for record in world.records[20:]]
    assert max(words, key=words.count) is limit


@pytest.mark.slow
@pytest.mark.parametrize("head_start", [0, 3])
def test_two_splitters_on_one_link_share_it_without_outbidding_each_other(head_start):
    first, second = ModelLink(20, 0.030), ModelLink(20, 0.030)
    second.up = second.tcp.up = first.up
    world = World(Policy(), first, second)
    second.payload_mbit = 0
    world.run(head_start or 0.1)
    second.payload_mbit = None
    world.run(60)
    assert min(world.carried(30)) > 0.25 * 20
    assert sum(world.carried(30)) > 0.95 * 20
    assert first.p95_wait(start=30) < 0.060


@pytest.mark.parametrize("rise_ms", [12, 16, 20])
@pytest.mark.parametrize("seed", range(2))
def test_a_route_that_grows_by_less_than_the_target_is_found_too(rise_ms, seed):
    up = Way(12, 13, slot_ms=4, jitter_ms=5, jitter_hold_ms=15, seed=seed)
    world = World(Policy(), link := ModelLink(up=up, down=replace(up, mbit=None, slot_ms=0, seed=~seed)))
    world.run(3)
    link.set_rtt((13 + rise_ms) / 1000)
    world.run(5)
    assert link.goodput(3, 8) > 0.89


def test_a_fade_is_neither_overflow_nor_a_lower_capacity():
    up = Way(30, 15, fade_seconds=1, fade_ms=40)
    world = World(Policy(), link := ModelLink(up=up, down=Way(None, 15)))
    world.run(12)
    assert link.goodput(0, 12) > 0.82
    capacities = sorted(record.links[0].report.condition.capacity for record in world.records[10:])
    assert capacities[len(capacities) // 10] > 0.9 * 30 * MBIT


def test_sending_on_through_a_fade_finds_its_end_before_tcps_timeout():
    up = Way(15, 25, fade_seconds=2, fade_ms=150)
    World(Policy(), link := ModelLink(up=up, down=Way(None, 25))).run(20)
    assert link.goodput(0, 20) > 0.8


def test_a_lone_loss_on_a_smooth_link_is_no_fade():
    World(Policy(), link := ModelLink(up=Way(14, 48, codel_ms=5), down=Way(None, 48))).run(12)
    assert link.goodput(2, 12) > 0.97


def test_a_lossy_link_whose_host_stalls_every_second_keeps_its_capacity():
    up = Way(50, 5, loss=0.005, handover_seconds=1.1, gap_ms=70)
    world = World(Policy(), ModelLink(up=up, down=Way(None, 5)))
    world.run(8)
    assert min(record.links[0].report.condition.capacity for record in world.records[20:]) > 25 * MBIT


@pytest.mark.parametrize("seed", range(4))
def test_a_thin_link_on_a_long_path_gets_no_eight_first_windows(seed):
    up = Way(0.5, 61, queue_ms=2000, jitter_ms=20, seed=seed)
    world = World(Policy(), link := ModelLink(up=up, down=Way(None, 61)))
    world.run(0.15)
    link.lane.expect(0.17, 8, world.now)
    world.run(11.85)
    assert link.added_ping() < 0.2
    assert link.goodput(0, 12) > 0.93


@pytest.mark.parametrize("seed", range(3))
def test_jitter_that_is_never_absent_becomes_part_of_the_base(seed):
    up = Way(12, 10, scatter_ms=40, seed=seed)
    World(Policy(), link := ModelLink(up=up, down=replace(up, mbit=None, seed=~seed))).run(12)
    assert link.goodput(4, 12) > 0.9


@pytest.mark.parametrize("queue", [{"codel_ms": 5}, {"queue_ms": 10}], ids=["codel", "short"])
def test_a_neighbour_behind_a_short_queue_gets_its_share(queue):
    world = World(Policy(), link := ModelLink(up=Way(20, 20, **queue), down=Way(None, 20)))
    link.add_neighbour()
    world.run(6)
    before = link.neighbour.acked
    world.run(10)
    assert (link.neighbour.acked - before) / 10 > 0.3 * 20 * MBIT
    assert link.goodput(6, 16) > 0.3


def test_random_loss_wins_no_lasting_concession():
    World(Policy(), link := ModelLink(up=Way(30, 20, loss=0.01), down=Way(None, 20))).run(12)
    assert link.goodput(2, 12) > 0.98


def test_random_loss_behind_a_long_queue_of_ours_is_not_blamed_on_it():
    link = ModelLink(up=Way(30, 20, loss=0.004), down=Way(None, 20), budget=0.040)
    (world := World(Policy(), link)).run(8)
    assert not any(record.links[0].report.condition.wary for record in world.records[10:])
