import pytest
from structlog.testing import capture_logs

from splitter.engine.channel import State
from tests.lab.field import FIELD, seeded
from tests.live.world import World


@pytest.mark.parametrize(
    ("links", "mbit", "latency", "most_missed"),
    [("lte", 26, 1.0, 0.001), ("home", 50, 1.0, 0.001), ("lte", 20, 0.4, 0.005), ("lossy", 10, 1.0, 0.001)],
)
def test_a_stream_that_fits_arrives_in_time_and_nearly_in_order(links, mbit, latency, most_missed):
    world = World(seeded(FIELD[links], 1), latency)
    world.run(10, mbit)
    assert world.missed() <= most_missed
    assert world.overhead <= 1.15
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
    assert world.bond.backlog.queued_bytes < 0.6 * 45 * 125_000
    assert 0.2 < world.missed() < 0.5


def test_a_dearer_link_carries_nothing_of_a_stream_that_the_cheaper_one_can():
    world = World(FIELD["clean"][:2], terms=[{}, {"priority": 2}])
    world.run(4, 8)
    assert world.missed() == 0
    assert world.links[1].delivered_bytes < 0.02 * world.links[0].delivered_bytes


def test_a_link_keeps_to_its_limit_and_another_to_its_cap():
    world = World(FIELD["clean"], terms=[{}, {"limit": 125_000}, {"monthly_cap": 500_000}])
    world.run(5, 12)
    assert world.missed() == 0
    assert 0 < world.links[1].delivered_bytes <= 125_000 * 5.2
    assert 0 < world.links[2].wire_bytes <= 500_000
