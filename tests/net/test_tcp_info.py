"""Older kernels. Asked for fewer bytes, this one answers with just the fields that they had."""

import json
import socket
import subprocess
import sys

import pytest

from splitter.net import tcp_info
from splitter.net.tcp_info import Bill, billing_problem, read_send_queue, read_tcp_info
from tests.command import TIMEOUT, receiving, until

SIZES = {"4.4": 144, "4.9": 168, "4.15": 192, "4.19": 224}
old_kernels = pytest.mark.parametrize("kernel", ["4.9", "4.15", "4.19"])


def on_kernel(kernel, *arguments):
    program = f"""
from splitter.net import tcp_info
from splitter.cli.main import main
tcp_info.SIZE_SINCE_5_4 = {SIZES[kernel]}
main()
"""
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=TIMEOUT)


@pytest.fixture
def connected():
    """Its peer reads nothing."""
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection(server.getsockname()) as near,
    ):
        yield near


@old_kernels
def test_an_old_kernels_bill_is_that_of_a_new_one(connected, monkeypatch, kernel):
    connected.sendall(bytes(20_000))
    until(lambda: read_send_queue(connected) == 0)
    exact = Bill(ipv6=False).update(read_tcp_info(connected))
    monkeypatch.setattr(tcp_info, "SIZE_SINCE_5_4", SIZES[kernel])
    info = read_tcp_info(connected)
    assert Bill(ipv6=False).update(info) == pytest.approx(exact, abs=1)
    assert (info.bytes_unacked, info.shuts_out(1000), billing_problem()) == (0, False, None)


@old_kernels
def test_a_shut_window_is_noticed_without_its_field(connected, monkeypatch, kernel):
    monkeypatch.setattr(tcp_info, "SIZE_SINCE_5_4", SIZES[kernel])
    connected.setblocking(False)
    with pytest.raises(BlockingIOError):
        for _ in range(1000):
            connected.send(bytes(1 << 20))
    assert until(lambda: read_tcp_info(connected).shuts_out(read_send_queue(connected)))


def test_a_monthly_cap_holds_on_an_old_kernel(tmp_path):
    (tmp_path / "file").write_bytes(bytes(3_000_000))
    with receiving(tmp_path / "inbox") as receiver:
        links = ["--to", receiver.url, "--via=127.0.0.1", "--via=127.0.0.2", "--limit=127.0.0.2=40Mbit"]
        sent = on_kernel("4.15", "send", tmp_path / "file", *links, "--monthly-cap=127.0.0.1=1MB", "--json")
    capped, free = json.loads(sent.stdout)["links"]
    assert capped["delivered_bytes"] <= capped["used_bytes"] <= 1_100_000
    assert 1_900_000 <= free["delivered_bytes"] <= free["used_bytes"]


def test_a_kernel_that_cannot_count_says_so(tmp_path):
    config = tmp_path / "splitter.toml"
    config.write_text('[source]\nspool = "in"\n[[link]]\nto = "tcp://127.0.0.1"\nmonthly_cap = "1GB"\n')
    assert "a monthly cap needs Linux 4.6" in on_kernel("4.4", "check", "--config", config).stderr
