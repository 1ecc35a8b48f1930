import random
from collections import Counter, defaultdict

import pytest

from splitter.live import srtla
from splitter.live.groups import FORGET_SECONDS, MOST_GROUPS, MOST_LINKS, Groups
from tests.lab.field import FIELD
from tests.live.packets import control, data
from tests.live.world import World

JOINED, ERROR = srtla.JOINED + bytes(30), srtla.ERROR + bytes(30)


class Site:
    def __init__(self):
        self.replies, self.forwarded, self.outlets = defaultdict(list), [], 0
        self.groups = Groups(b"secret", lambda packet, peer: self.replies[peer].append(packet), self.open)

    def open(self, group_id):
        self.outlets += 1
        return self

    def send(self, packet):
        self.forwarded.append(packet)

    def close(self):
        self.outlets -= 1

    def ask(self, packet, peer):
        self.groups.from_link(packet, peer, 0.0)
        return self.replies[peer][-1]

    def new_group(self, number=0):
        return self.ask(srtla.NEW_GROUP + bytes([number]) * 256, "asker")


def test_only_a_link_that_has_joined_reaches_the_listener():
    site = Site()
    assert site.ask(srtla.GROUP + bytes(256), "a") == srtla.padded(srtla.UNKNOWN_GROUP)
    site.groups.from_link(data(1), "a", 0.0)
    group = site.new_group()
    assert (site.forwarded, site.outlets) == ([], 0)
    assert site.ask(group, "a") == JOINED
    for number in range(10):
        site.groups.from_link(data(number), "a", number / 100)
    assert site.forwarded == [data(number) for number in range(10)]
    assert srtla.acknowledged(site.replies["a"][-1]) == tuple(range(10))


def test_groups_and_links_are_bounded_and_forgotten():
    site = Site()
    links = [site.ask(site.new_group(), peer) for peer in range(MOST_LINKS + 1)]
    assert links == [JOINED] * MOST_LINKS + [ERROR]
    groups = [site.ask(site.new_group(number), -number) for number in range(1, MOST_GROUPS + 1)]
    assert groups == [JOINED] * (MOST_GROUPS - 1) + [ERROR]
    site.groups.forget_silent(FORGET_SECONDS + 1)
    assert (site.outlets, site.groups.stats.links) == (0, 0)


def test_a_silent_link_makes_room_in_a_full_group():
    site = Site()
    group = site.new_group()
    for peer in range(MOST_LINKS):
        site.ask(group, peer)
    site.groups.from_link(group, "restarted", 2.0)
    assert (site.replies["restarted"], site.groups.stats.links, site.outlets) == ([JOINED], MOST_LINKS, 1)


def test_a_bare_keepalive_is_always_echoed_and_padded_once_that_is_paid_for():
    site = Site()
    site.ask(site.new_group(), "a")
    for _ in range(300):
        site.ask(srtla.KEEPALIVE, "a")
    assert site.replies["a"][1:] == [srtla.KEEPALIVE] * 300
    site.ask(data(1), "a")
    assert site.ask(srtla.KEEPALIVE, "a") == srtla.KEEPALIVE + bytes(30)


def mangled(pick, samples):
    packet = bytearray(pick.choice(samples))
    if pick.random() < 0.3:
        packet[pick.randrange(min(len(packet), 20))] = pick.randrange(256)
    if pick.random() < 0.3:
        packet = packet[: pick.randrange(len(packet))] + pick.randbytes(pick.choice([0, 1, 2000]))
    return bytes(packet)


@pytest.mark.parametrize("seed", range(5))
def test_whatever_comes_no_address_gets_more_than_it_sent(seed):
    pick, site, sent = random.Random(seed), Site(), Counter()
    group = site.new_group()
    site.ask(group, "keeper")
    conclusion = control(0, 20) + b"\xff" * 4 + bytes(24) + b"\x00\x02" + pick.randbytes(14)
    for step in range(4000):
        samples = [group, srtla.NEW_GROUP + bytes(256), srtla.KEEPALIVE, control(2), data(step, size=0)]
        packet, peer = mangled(pick, samples), pick.randrange(20)
        sent[peer] += len(packet)
        site.groups.from_link(packet, peer, step / 1000)
        site.groups.from_listener(mangled(pick, [control(2), conclusion, data(step)]), group[2:])
        site.groups.release(step / 1000)
    assert site.forwarded
    assert all(sum(map(len, site.replies[peer])) <= sent[peer] for peer in sent)


def test_a_sender_outlasts_mangled_replies():
    pick, world = random.Random(0), World(FIELD["lte"])
    samples = [
        srtla.link_ack(range(10)),
        srtla.KEEPALIVE + bytes(16),
        srtla.GROUP + bytes(256),
        control(0, 80),
    ]
    for _ in range(1000):
        world.session.from_link(mangled(pick, samples), pick.choice(world.links), world.now)
        world.run(0.001, 5)
    calm = world.now
    world.run(2, 5)
    assert world.missed(since=calm) == 0
