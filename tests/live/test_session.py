import random

import pytest
from structlog.testing import capture_logs

from splitter.engine.channel import State
from splitter.engine.policy import Policy
from splitter.protocols.base import Feedback
from tests.lab.field import FIELD, seeded
from tests.live.world import World

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("links", "mbit", "latency", "most_missed"),
    [("lte", 26, 1.0, 0.001), ("home", 50, 1.0, 0.001), ("lte", 20, 0.4, 0.005), ("lossy", 10, 1.0, 0.001)],
)
def test_a_stream_that_fits_arrives_in_time_and_nearly_in_order(links, mbit, latency, most_missed):
    world = World(seeded(FIELD[links], 1), latency)
    world.run(10, mbit)
    assert world.missed() <= most_missed
    assert world.overhead <= 1.15 + max(path.up.loss for path in FIELD[links])
    assert world.out_of_order <= 0.005


@pytest.mark.parametrize("failing", [0, 1])
def test_nothing_is_missed_when_a_link_is_black_holed_and_restored(failing):
    world = World(FIELD["lte"])
    world.run(3, 10)
    world.links[failing].set_loss(1.0)
    world.run(4, 10)
    assert world.links[failing].state is State.DOWN
    world.links[failing].set_loss(0.0)
    world.run(3, 10)
    assert world.links[failing].state is State.UP
    assert world.missed() == 0


def test_the_stream_carries_on_after_the_receiver_restarts():
    world = World(FIELD["lte"])
    world.run(2, 10)
    world.start_receiver()
    restarted = world.now
    world.run(4, 10)
    assert world.missed(since=restarted + 2) == 0


def test_a_stream_that_does_not_fit_is_reported_once_and_not_queued():
    world = World(FIELD["lte"])
    with capture_logs() as lines:
        world.run(5, 45)
    assert len([line for line in lines if "does not fit" in line["event"]]) == 1
    assert world.session.queue.queued_bytes < 0.6 * 45 * 125_000
    assert not world.records[-1].feasible
    assert 0.2 < world.missed() < 0.5
    with capture_logs() as lines:
        world.run(10, 2)
    assert [line["event"] for line in lines] == ["packets are no longer dropped"]


def test_a_dearer_link_carries_nothing_of_a_stream_that_the_cheaper_one_can():
    world = World(FIELD["clean"][:2], terms=[{}, {"priority": 2}])
    world.run(4, 8)
    assert world.missed() == 0
    assert world.links[1].wire_bytes < 0.02 * world.links[0].wire_bytes


def test_a_dearer_link_takes_what_is_left_over_and_all_when_the_cheaper_one_fails():
    world = World(FIELD["clean"][1:], terms=[{}, {"priority": 2}])
    world.run(5, 24)
    cheap, dear = (link.delivered_bytes for link in world.links)
    assert 0.15 < dear / (cheap + dear) < 0.35
    world.run(1, 10)
    world.links[0].set_loss(1.0)
    world.run(2, 10)
    assert world.missed() == 0


def test_a_link_keeps_to_its_limit_and_another_to_its_cap():
    world = World(FIELD["clean"], terms=[{}, {"limit": 125_000}, {"monthly_cap": 500_000}])
    world.run(5, 12)
    assert world.missed() == 0
    assert 0 < world.links[1].delivered_bytes <= 125_000 * 5.2
    assert 0 < world.links[2].wire_bytes <= 500_000


@pytest.mark.parametrize(
    "policy",
    [
        Policy(),
        Policy(protocol="equal-split"),
        Policy(protocol="proportional"),
        Policy(protocol="min-waste"),
        Policy(protocol="scaled", total=25 * 125_000),
        Policy(protocol="proportional", feedback=Feedback.THROUGHPUT),
    ],
    ids=lambda policy: f"{policy.protocol}-{policy.feedback_kind}",
)
def test_each_protocol_finds_a_split_and_the_links_keep_to_it(policy):
    world = World(FIELD["clean"][:2], policy=policy)
    world.links[1].set_mbit(3)
    world.run(6, 10)
    settled, before = world.now, [link.delivered_bytes for link in world.links]
    world.run(2, 10)
    records = [record for record in world.records if record.now > settled]
    assert all(record.converged and record.feasible for record in records)
    assert records[-1].protocol == policy.protocol
    quotas = [sum(record.links[index].quota for record in records) for index in (0, 1)]
    carried = [link.delivered_bytes - then for link, then in zip(world.links, before, strict=True)]
    assert carried[1] / sum(carried) == pytest.approx(quotas[1] / sum(quotas), abs=0.03)
    assert world.safe_mbit > 9
    assert world.missed(since=settled) == 0


def test_key_frames_are_carried_and_bring_no_extra_probes():
    world = World(FIELD["lte"])
    for frame in range(300):
        world.run(0.002, 4 * 20 * (0.857 if frame % 50 else 8))
        world.run(0.038, 0)
    assert world.missed() == 0
    assert world.overhead <= 1.2


def test_the_safe_bitrate_is_unknown_at_first_and_then_above_a_stream_that_has_room():
    world = World(FIELD["lte"])
    assert world.session.demand.safe is None
    world.run(6, 8)
    assert 9 < world.safe_mbit < 30
    assert all(record.feasible for record in world.records[-60:])
    assert world.records[-1].demand == pytest.approx(8 * 125_000, rel=0.03)


def test_an_encoder_that_follows_the_safe_bitrate_finds_the_capacity_as_it_moves():
    world = World(FIELD["lte"])

    def follow(capacity, seconds):
        for link in world.links:
            link.set_mbit(capacity / 2)
        for _ in range(seconds):
            world.run(1, world.safe_mbit)
        return world.safe_mbit / capacity

    world.run(5, 3)
    assert 0.7 < follow(8, 15) < 0.9
    assert world.session.queue.stats.dropped_packets == 0
    assert 0.7 < follow(3, 6) < 0.9
    recovered = world.now
    assert 0.7 < follow(8, 25) < 0.9
    assert world.missed(since=recovered) == 0


@pytest.mark.parametrize("failing", [0, 1])
def test_copies_of_what_a_silent_link_holds_arrive_within_a_short_latency(failing):
    world = World(FIELD["lte"], latency=0.4)
    world.run(4, 6)
    world.links[failing].set_loss(1.0)
    while not world.links[failing].doubtful:
        assert world.links[failing].state is State.UP
        world.run(0.001, 6)
    resent = world.links[1 - failing].resent_bytes
    world.run(0.05, 6)
    assert world.links[failing].state is State.UP
    assert world.links[1 - failing].resent_bytes > resent
    world.run(1, 6)
    assert world.missed() == 0


@pytest.mark.parametrize(("latency", "used"), [(0.25, False), (2.0, True)])
def test_a_link_is_used_only_if_its_packets_would_be_in_time(latency, used):
    world = World(FIELD["geo"], latency)
    world.run(2, 0)
    world.run(4, 5)
    assert (world.links[0].delivered_bytes > 0, world.links[0].reason == "") == (used, used)
    assert world.missed() == 0


@pytest.mark.parametrize("seed", range(6))
def test_no_run_of_freezes_outages_and_restarts_leaves_the_stream_stuck(seed):
    pick, world = random.Random(seed), World(seeded(FIELD["lte"], seed), latency=0.4)
    for _ in range(25):
        pick.choice(world.links).set_loss(pick.choice([0.0, 0.0, 0.3, 1.0]))
        if pick.random() < 0.1:
            world.start_receiver()
        world.freeze(pick.choice([0, 0.1, 0.5, 3]))
        world.run(pick.uniform(0, 0.4), pick.choice([0, 0.1, 4]))
    for link in world.links:
        link.set_loss(0.0)
    world.run(3, 4)
    calm = world.now
    world.run(1, 4)
    assert world.missed(since=calm) == 0


def test_a_stream_starts_and_runs_where_small_packets_are_dropped():
    world = World(FIELD["lte"], smallest=32)
    world.run(3, 5)
    assert [link.state for link in world.links] == [State.UP, State.UP]
    assert world.missed() == 0


@pytest.mark.parametrize("pause", [0.02, 0.12, 0.5])
def test_withheld_acknowledgements_are_not_read_as_loss(pause):
    world = World(FIELD["lte"])
    world.run(2, 15)
    world.links[0].ack_pause = pause
    world.run(12, 15)
    assert world.records[-1].links[0].report.condition.loss < 0.02
    assert world.missed() == 0
    assert world.overhead <= 1.2
    assert sum(link.delivered_bytes for link in world.links) > 0.97 * world.session.queue.stats.stream_bytes


def test_brief_outages_are_not_taken_for_withheld_acknowledgements():
    world = World(FIELD["lte"])
    world.run(2, 10)
    for _ in range(15):
        world.links[0].set_loss(1.0)
        world.run(0.06, 10)
        world.links[0].set_loss(0.0)
        world.run(0.1, 10)
    world.run(1, 10)
    assert world.missed() == 0
