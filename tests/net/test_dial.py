import socket
import threading

import anyio
import pytest

from splitter.common.errors import UsageError, describe
from splitter.net.devices import PinnedName
from splitter.net.dial import Dialer, WayOut, check_via
from splitter.net.tcp_info import Bill, TcpInfo, read_tcp_info
from tests.programs import free_port

pytestmark = pytest.mark.anyio


def answer(*ips):
    return [(socket.AF_INET6 if ":" in ip else socket.AF_INET, 1, 6, "", (ip, 0)) for ip in ips]


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield server.getsockname()[1]


async def test_binds_to_a_source_address(port):
    with await Dialer("127.0.0.7").connect("127.0.0.1", port, 5) as connected:
        assert connected.getsockname()[0] == "127.0.0.7"
        assert connected.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert not connected.getblocking()


async def test_binds_to_a_device(port):
    with await Dialer("lo").connect("127.0.0.1", port, 5) as connected:
        assert connected.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16) == b"lo\0"


@pytest.mark.parametrize(
    ("via", "reason"),
    [
        (None, "Connection refused"),
        ("wwan9", "device wwan9 does not exist on this machine"),
        ("192.0.2.77", "address 192.0.2.77 is not on this machine"),
        ("::1", "127.0.0.1 has no IPv6 address to reach from ::1"),
    ],
)
async def test_failures_are_plain(via, reason):
    with pytest.raises(OSError) as caught:
        await Dialer(via).connect("127.0.0.1", free_port(), 5)
    assert describe(caught.value) == reason


async def test_falls_back_to_the_next_address(port, monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: answer("::1", "127.0.0.2", "127.0.0.1"))
    with await Dialer().connect("backup.test", port, 5) as connected:
        assert connected.getpeername() == ("127.0.0.1", port)


async def test_a_lost_syn_is_repeated_on_a_second_socket(monkeypatch):
    """A full accept queue drops SYNs. It has room again by the time that a second socket is opened."""
    opened, bind = [], WayOut.bind

    def note(way, sock):
        bind(way, sock)
        opened.append(sock)
        if len(opened) == 2:
            server.accept()[0].close()

    monkeypatch.setattr(WayOut, "bind", note)
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as server,
        socket.create_connection(server.getsockname()),
        await Dialer().connect(*server.getsockname(), 5) as connected,
    ):
        assert connected is opened[1]
        assert opened[0].fileno() == -1


async def test_a_hung_resolver_leaves_the_last_answer_in_use(port, monkeypatch):
    link, release = Dialer(), threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: answer("127.0.0.1"))
    (await link.connect("backup.test", port, 5)).close()
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: release.wait() and [])
    try:
        (await link.connect("backup.test", port, 5)).close()
        with pytest.raises(TimeoutError, match="the name server does not answer"):
            await link.connect("other.test", port, 0.05)
    finally:
        release.set()


def test_check_via_lists_what_exists():
    check_via("lo")
    check_via("127.0.0.1")
    with pytest.raises(UsageError, match=r"device wwan9 does not exist.*devices: lo"):
        check_via("wwan9")
    with pytest.raises(UsageError, match=r"not on this machine.*addresses: .*127\.0\.0\.1"):
        check_via("192.0.2.77")


async def test_tcp_info_counts_what_was_sent(port):
    with await Dialer().connect("127.0.0.1", port, 5) as connected:
        connected.send(bytes(1000))
        while (info := read_tcp_info(connected)).bytes_acked < 1001:
            await anyio.sleep(0.005)
    assert (info.bytes_sent, info.notsent, info.bytes_received) == (1000, 0, 0)
    assert 0 < info.min_rtt < 1
    assert info.peer_window > info.mss > 500
    assert Bill(ipv6=False).update(info) == 1000 + 52 * (info.segs_in + info.segs_out)
    assert read_tcp_info(connected) is None


def test_a_bill_survives_the_wrap_of_the_packet_counters():
    bill, nothing = Bill(ipv6=False), TcpInfo(*[0] * len(TcpInfo._fields))
    for step in range(1, 20):
        sent, answers = step * 2**30, step * 2**29
        info = nothing._replace(bytes_sent=1448 * sent, segs_out=sent % 2**32, segs_in=answers % 2**32)
        assert bill.update(info) == 1500 * 2**30 + 52 * 2**29


@pytest.mark.parametrize(
    ("window", "queued", "shut"), [(0, 1448, True), (0, 0, False), (900, 500, False), (1448, 10**6, False)]
)
def test_a_shut_window_is_told_from_the_whole_queue_not_only_its_unsent_part(window, queued, shut):
    info = TcpInfo(*[0] * len(TcpInfo._fields))._replace(mss=1448, peer_window=window)
    assert info.shuts_out(queued) is shut


def test_a_name_that_has_passed_to_another_device_binds_nothing():
    index = socket.if_nametoindex("lo")
    with socket.socket() as opened:
        with pytest.raises(OSError, match="not been recognised"):
            WayOut(PinnedName("lo", index + 1)).bind(opened)
        WayOut(PinnedName("lo", index)).bind(opened)
        assert opened.getsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, 16) == b"lo\0"
