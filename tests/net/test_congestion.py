import socket

import pytest

from splitter.net.congestion import FASTEST_PACING, RESTART_SECONDS, SO_MAX_PACING_RATE, Congestion
from splitter.net.tcp_info import read_tcp_info


class Watched:
    """A real socket that notes each algorithm chosen, and refuses some as the kernel does."""

    def __init__(self, real, forbidden=()):
        self.getsockopt, self.fileno = real.getsockopt, real.fileno
        self._real, self._forbidden = real, forbidden
        self.chosen = []

    def setsockopt(self, level, option, value):
        if (level, option) != (socket.IPPROTO_TCP, socket.TCP_CONGESTION):
            return self._real.setsockopt(level, option, value)
        if value in self._forbidden:
            raise PermissionError
        if value == b"reno":
            self._real.setsockopt(level, option, value)
        return self.chosen.append(value)

    @property
    def pacing_rate(self):
        return self.getsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE)


@pytest.fixture
def connected():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
    ):
        yield near


def test_reno_runs_unpaced_until_a_packet_is_really_lost_and_then_bbr_is_paced(connected):
    info, congestion = read_tcp_info(connected), Congestion(sock := Watched(connected))
    congestion.review(info._replace(bytes_retransmitted=info.mss, segs_duplicated=1), 0)
    congestion.pace(1e6)
    assert (sock.chosen, sock.pacing_rate) == ([b"reno"], -1)
    congestion.review(info._replace(bytes_retransmitted=1000, segs_sacked=1), 1)
    congestion.pace(1e6)
    assert (sock.chosen, sock.pacing_rate) == ([b"reno", b"reno", b"bbr"], 1_000_000)


def test_a_packet_resent_into_a_silence_is_lost_only_if_the_answer_says_so(connected):
    silent = read_tcp_info(connected)._replace(bytes_retransmitted=1000)
    late = silent._replace(bytes_acked=5000, segs_duplicated=1)
    silent_again = late._replace(bytes_retransmitted=late.mss + 1000)
    congestion = Congestion(sock := Watched(connected))
    for second, info in enumerate([silent, silent, late, silent_again, silent_again]):
        congestion.review(info, second)
    assert sock.chosen == [b"reno"]
    congestion.review(silent_again._replace(bytes_acked=6000), 5)
    assert sock.chosen[-1] == b"bbr"


def test_bbr_is_started_afresh_before_it_would_idle_the_link(connected):
    lossy = read_tcp_info(connected)._replace(bytes_retransmitted=1000, segs_sacked=1)
    congestion = Congestion(sock := Watched(connected))
    for second in range(10):
        congestion.review(lossy, second)
    assert RESTART_SECONDS < 9
    assert sock.chosen[1:] == [b"reno", b"bbr", b"reno", b"bbr"]


def test_without_bbr_a_lossy_connection_takes_cubic_and_is_not_paced(connected):
    congestion = Congestion(sock := Watched(connected, forbidden=[b"bbr"]))
    for second in range(20):
        congestion.review(read_tcp_info(connected)._replace(bytes_retransmitted=1000, segs_sacked=1), second)
        congestion.pace(1e6)
    assert (sock.chosen[1:], sock.pacing_rate) == ([b"reno", b"cubic"], -1)


def test_bbr_gives_way_to_cubic_while_a_queue_keeps_the_round_trip_beyond_its_window(connected):
    calm = read_tcp_info(connected)._replace(
        bytes_retransmitted=1000, segs_sacked=1, min_rtt_microseconds=10_000, rtt_microseconds=25_000
    )
    queued = calm._replace(rtt_microseconds=150_000)
    starved = queued._replace(notsent=10 * calm.mss)
    congestion = Congestion(sock := Watched(connected))
    running, rates = [], []
    for step, info in enumerate([queued, calm, queued, starved, queued, calm]):
        congestion.review(info, step / 10)
        congestion.pace(1e6)
        running.append(sock.chosen[-1])
        rates.append(sock.pacing_rate)
    assert running == [b"reno", b"bbr", b"bbr", b"cubic", b"cubic", b"bbr"]
    assert rates == [-1, 1e6, 1e6, FASTEST_PACING, FASTEST_PACING, 1e6]
