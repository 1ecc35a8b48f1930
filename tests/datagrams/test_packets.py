import os
from contextlib import suppress

from hypothesis import given
from hypothesis import strategies as st

from splitter.datagrams.pieces import MOST_INCOMPLETE, NUMBER_SPACE, PIECE, Datagram, Reassembly, pack
from splitter.datagrams.replay import WIDTH, ReplayWindow
from splitter.datagrams.seal import HEADER, Seal
from splitter.datagrams.sink import Sink
from splitter.session.path import UdpPath
from splitter.wire.frames import WireError


@given(st.lists(st.integers(0, 3000), max_size=8), st.integers(100, 1500), st.randoms())
def test_datagrams_survive_packing_and_any_order_of_packets(sizes, room, random):
    datagrams = [Datagram(7, number, number % 2 == 0, os.urandom(size)) for number, size in enumerate(sizes)]
    bodies, reassembly = list(pack(datagrams, room)), Reassembly()
    assert all(0 < len(body) <= room for body in bodies)
    random.shuffle(bodies)
    assert sorted(each for body in bodies for each in reassembly.add(body)) == datagrams


def test_a_datagram_that_fits_a_packet_is_not_cut():
    datagrams = [Datagram(1, number, False, bytes(800)) for number in range(3)]
    assert [len(body) for body in pack(datagrams, 1400)] == [800 + PIECE.size] * 3


def test_only_so_many_datagrams_wait_for_their_other_pieces():
    halves = [
        list(pack([Datagram(1, number, False, bytes(150))], 100)) for number in range(MOST_INCOMPLETE + 1)
    ]
    reassembly = Reassembly()
    assert not [each for first, _ in halves for each in reassembly.add(first)]
    assert [len(list(reassembly.add(halves[number][1]))) for number in (1, 0)] == [1, 0]


pieces = st.builds(
    lambda head, tail: PIECE.pack(*head) + tail, st.tuples(*[st.integers(0, 6)] * 5), st.binary(max_size=8)
)


@given(st.lists(st.binary(max_size=40) | pieces))
def test_any_body_gives_datagrams_or_a_wire_error(bodies):
    reassembly = Reassembly()
    for body in bodies:
        with suppress(WireError):
            assert all(len(each.payload) <= 0xFFFF for each in reassembly.add(body))


@given(st.lists(st.binary(max_size=30)))
def test_no_content_of_an_authentic_packet_upsets_a_path(contents):
    theirs, path = Seal(b"k", sender=True), UdpPath(Seal(b"k", sender=False), 1472, lambda *_: None)
    path.size = 1200
    path.send([Datagram(1, 0, False, bytes(5000))], 5000, 1.0)
    for content in contents:
        path.receive(theirs.seal(content), None, 2.0)
        assert path.in_flight >= 0 and path.take_loss() >= 0 and 0 <= path.take_delivered() <= 5000


def test_a_packet_opens_once_and_only_at_the_other_end_of_its_path():
    sender, receiver = Seal(b"k", sender=True), Seal(b"k", sender=False)
    packet = sender.seal(b"attack at dawn")
    assert b"attack" not in packet
    assert sender.open(packet) is Seal(b"other", sender=False).open(packet) is None
    for at in range(len(packet)):
        assert receiver.open(packet[:at]) is None
        assert receiver.open(packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :]) is None
    assert (receiver.open(packet), receiver.open(packet)) == ((0, b"attack at dawn"), None)


def test_no_nonce_comes_twice():
    seal = Seal(b"k", sender=True)
    assert len({seal.seal(b"same")[:HEADER] for _ in range(1000)}) == 1000


def test_only_the_newest_authentic_packet_moves_a_path_and_strangers_get_no_answer():
    answers, sent = [], []
    sender = UdpPath(Seal(b"k", sender=True), 1472, lambda packet, _: sent.append(packet))
    receiver = UdpPath(Seal(b"k", sender=False), 1472, lambda _, origin: answers.append(origin))
    sender.probe(1.0)
    receiver.receive(sent[0][:-1], "stranger", 1.0)
    receiver.receive(sent[2], "sender", 1.0)
    receiver.receive(sent[2], "replayer", 1.0)
    receiver.receive(sent[1], "latecomer", 1.0)
    assert answers == ["sender", "sender"]


@given(st.lists(st.integers(0, 3 * WIDTH)))
def test_the_window_admits_each_recent_number_once(numbers):
    window, seen = ReplayWindow(), set()
    for number in numbers:
        assert window.admit(number) == (number not in seen and number > max(seen, default=0) - WIDTH)
        seen.add(number)


def test_a_flow_is_ordered_across_the_wrap_of_its_numbers():
    out = []
    sink = Sink(out.append)
    for count, number in enumerate(range(0, NUMBER_SPACE, NUMBER_SPACE // 4)):
        sink.add(Datagram(1, number, False, b"light"), count)
    for number in (-2, 0, -1, 1, 0):
        sink.add(Datagram(1, number % NUMBER_SPACE, number != -2, b"%d" % number), 5.0)
    assert out[4:] == [b"-2", b"-1", b"0", b"1"]
