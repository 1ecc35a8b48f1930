import random

import pytest

from splitter.wire.codec import encode
from splitter.wire.frames import Abandon, Ack, Hold, ReliableMessage, WireError
from tests.session.memory import MBIT, World


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def test_links_carry_a_flow_in_proportion_to_their_rates_and_nothing_twice():
    world = World()
    links = [world.link(8, 0.02), world.link(2, 0.06)]
    flow, arrived = world.send(data := noise(5_000_000))
    assert world.finish(flow) < 1.1 * len(data) / (10 * MBIT)
    assert arrived == data
    assert [link.subflow.delivered_bytes / len(data) for link in links] == pytest.approx([0.8, 0.2], abs=0.03)
    assert not any(link.subflow.resent_bytes for link in links)


def disturb(link, pick):
    match pick.choice(["close", "close all", "silence", "resume", "connect", "connect"]):
        case "close" if link.subflow.outboxes:
            pick.choice(link.subflow.outboxes).connection.close("lost")
        case "close all":
            link.subflow.close("lost")
        case "silence":
            link.fall_silent()
        case "resume":
            link.resume()
        case "connect":
            link.connect()


@pytest.mark.parametrize("seed", range(40))
def test_all_bytes_arrive_and_each_message_counts_once_whatever_happens_to_connections(seed):
    pick, world = random.Random(seed), World()
    links = [world.link(pick.uniform(0.3, 3), pick.uniform(0.005, 0.2)) for _ in range(pick.randint(1, 3))]
    world.near.session.streams = world.far.session.streams = seed % 2
    sent, steps = [], range(30)
    for step in steps:
        data = noise(pick.randint(1, 40_000), step)
        flow, arrived = world.send(data, back=pick.random() < 0.3)
        flow.in_order, flow.finishing = bool(seed % 2), True
        sent.append((flow, arrived, data))
        for end in (world.near, world.far):
            end.session.send_message(Hold(step))
        world.clock.run(pick.expovariate(5))
        disturb(pick.choice(links), pick)
    # One working link is enough, even while the others stay silent with bytes on them.
    world.link(2, 0.03)
    world.finish(*(flow for flow, _, _ in sent))
    world.clock.run(30)
    assert all(arrived == data for _, arrived, data in sent)
    for link in links:
        link.resume()
    world.clock.run(5)
    assert world.near.messages == world.far.messages == dict.fromkeys(steps, 1)


def test_a_silent_links_bytes_go_elsewhere_and_its_connection_is_kept():
    world = World()
    steady, silent = world.link(4, 0.02), world.link(4, 0.02)
    flow, arrived = world.send(data := noise(2_000_000))
    world.clock.run(1)
    silent.fall_silent()
    assert world.clock.run(5, until=lambda: silent.subflow.stalled) < 0.3
    stranded = silent.subflow.lane.in_flight
    world.finish(flow)
    assert arrived == data
    assert 0 < steady.subflow.resent_bytes <= stranded
    silent.resume()
    assert silent.subflow.usable


def test_a_lone_link_that_comes_back_sends_nothing_twice():
    world = World()
    link = world.link(4, 0.02)
    flow, arrived = world.send(data := noise(1_000_000))
    world.clock.run(1)
    link.fall_silent()
    world.clock.run(5)
    assert link.subflow.stalled
    link.resume()
    world.finish(flow)
    assert (arrived, link.subflow.resent_bytes) == (data, 0)


def test_the_end_of_a_flow_is_raced_on_a_quicker_link():
    seconds = {}
    for finishing in (False, True):
        world = World()
        world.link(8, 0.02), world.link(0.2, 0.6)
        flow, _ = world.send(noise(200_000))
        flow.finishing = finishing
        seconds[finishing] = world.finish(flow)
    assert seconds[True] < 0.4 < 0.6 < seconds[False]


def test_a_link_on_probation_carries_only_copies():
    world = World()
    trusted, doubtful = world.link(4, 0.02), world.link(4, 0.02)
    doubtful.subflow.trusted = False
    flow, arrived = world.send(data := noise(1_000_000))
    world.clock.run(0.5)
    assert doubtful.subflow.resent_bytes
    doubtful.fall_silent()
    world.finish(flow)
    assert (arrived, trusted.subflow.resent_bytes) == (data, 0)


def test_a_message_takes_the_quickest_link_of_the_best_priority():
    world = World()
    world.link(4, 0.3), world.link(4, 0.1), world.link(4, 0.01, priority=2)
    world.clock.run(1)
    world.near.session.send_message(Hold(1))
    assert world.clock.run(1, until=lambda: world.far.messages) == pytest.approx(0.05, abs=0.001)


@pytest.mark.parametrize("frame", [Ack(1), Hold(1), ReliableMessage(0, encode(Abandon(1, True)))])
def test_a_frame_or_message_that_nobody_expects_is_refused(frame):
    with pytest.raises(WireError, match="out of place"):
        (world := World()).far.session.receive(world.far.open_subflow(1), frame, 1.0)


def test_a_connection_goes_ahead_of_files_until_it_has_become_bulk_itself():
    world = World()
    world.link(8, 0.02)
    files = [world.send(bytes(2_000_000))[0] for _ in range(3)]
    world.clock.run(1)
    stream = world.near.session.open_flow()
    stream.in_order, stream.waiting_since = True, world.clock.now
    stream.write(0, bytes(3_000_000))

    def shares_of_next(seconds):
        before = [flow.unsent_bytes for flow in (stream, *files)]
        world.clock.run(seconds)
        sent = [earlier - flow.unsent_bytes for earlier, flow in zip(before, (stream, *files), strict=True)]
        return [each / sum(sent) for each in sent]

    assert shares_of_next(1) == [1, 0, 0, 0]
    assert shares_of_next(2) == pytest.approx([0.25] * 4, abs=0.02)
