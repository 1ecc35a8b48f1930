import socket

import pytest
from splitter.links.congestion import Congestion
from splitter.pacing.baseline import Baseline
from splitter.pacing.slack import Slack

from splitter.net.tcp_info import read_tcp_info


@pytest.fixture
def connected():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
    ):
        yield near


def algorithm(sock):
    return sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).rstrip(b"\0")


def test_reno_runs_until_loss_holds_data_back(connected):
    systems, base, info = algorithm(connected), Baseline(0.01), read_tcp_info(connected)
    congestion = Congestion(connected)
    for harmless in (info._replace(bytes_retransmitted=5000), info._replace(notsent=5000)):
        for _ in range(10):
            congestion.review(harmless, base)
    assert algorithm(connected) == b"reno"
    for _ in range(3):
        congestion.review(info._replace(bytes_retransmitted=9000, notsent=5000), base)
    assert algorithm(connected) == systems
    base.shared = True
    congestion.review(info._replace(bytes_retransmitted=9000, notsent=5000), base)
    assert not algorithm(connected).startswith(b"bbr")


@pytest.mark.parametrize(("load", "queue", "expected"), [(0.9, 0.001, 0.04), (0.9, 0.02, 0), (0.2, 0.001, 0)])
def test_slack_needs_both_a_busy_sender_and_an_empty_network(connected, load, queue, expected):
    info, slack = read_tcp_info(connected)._replace(rtt=0.05 + queue, min_rtt=0.05), Slack(0.01)
    allowed = [slack.review(info, now, load * now) for now in range(20)]
    assert allowed[-1] == pytest.approx(expected)
