"""-D, spoken to byte by byte. Every target is a server that the test has started."""

import base64
import os
import socket
import threading
from contextlib import asynccontextmanager, suppress
from ipaddress import ip_network

import anyio
import h11
import pytest
from anyio.streams.buffered import BufferedByteReceiveStream
from hypothesis import given
from hypothesis import strategies as st

from splitter.common.address import is_host
from splitter.tunnel import exit as exit_module
from splitter.tunnel import table
from splitter.tunnel.bypass import Bypass
from splitter.tunnel.grants import Grants
from splitter.tunnel.proxy import http, server, socks
from splitter.tunnel.targets import Port
from splitter.tunnel.udp_flow import split_address, with_address
from tests.tunnel.rig import (
    BROKEN,
    HOST,
    bond,
    bounce,
    echo,
    read_all,
    reset,
    send_all,
    serving,
    udp_echo,
    udp_socket,
    until,
)

pytestmark = pytest.mark.anyio
OTHER = "127.0.0.2"
ALLOWED = Grants(exit=True, exit_allow=[ip_network(HOST)])
LOGIN = ("me", "pass:wörd")


def proxy(grants=ALLOWED, **settings):
    return bond(grants, proxies=[Port(HOST, 0)], **settings)


def address(host, port):
    with suppress(OSError):
        return b"\1" + socket.inet_pton(socket.AF_INET, host) + port.to_bytes(2)
    return bytes([3, len(host)]) + host.encode() + port.to_bytes(2)


def socks5(target, command=1):
    return bytes([5, 1, 0, 5, command, 0]) + address(*target)


def socks4a(target):
    return b"\4\1" + target[1].to_bytes(2) + b"\0\0\0\1user\0" + target[0].encode() + b"\0"


def connect(target, more=""):
    return f"CONNECT {target[0]}:{target[1]} HTTP/1.1\r\nHost: x\r\n{more}\r\n".encode()


def get(target, path="/", more=""):
    return f"GET http://{target[0]}:{target[1]}{path} HTTP/1.1\r\nHost: wrong\r\n{more}\r\n".encode()


def basic(user, password):
    return f"Proxy-Authorization: Basic {base64.b64encode(f'{user}:{password}'.encode()).decode()}\r\n"


SUCCESS = {
    socks5: b"\5\0" + socks.reply(socks.Reply.SUCCEEDED),
    socks4a: socks.GRANTED_4,
    connect: b"HTTP/1.1 200 Connection established\r\n\r\n",
}


async def say(rig, data):
    """All that the proxy answers."""
    async with await anyio.connect_tcp(*rig.ports[0]) as client:
        await send_all(client, data)
        return await read_all(client)


def verdicts(answers):
    five, four, web = answers
    return five[3], four[1], int(web.split()[1])


@pytest.mark.parametrize("host", [HOST, "localhost"])
@pytest.mark.parametrize("request_for", SUCCESS)
async def test_one_port_speaks_every_protocol_and_loses_nothing_that_came_early(request_for, host):
    data = os.urandom(50_000)
    async with serving(echo) as (_, port), proxy() as rig:
        assert await say(rig, request_for((host, port)) + data) == SUCCESS[request_for] + data


async def test_a_request_may_come_a_byte_at_a_time():
    async with serving(echo) as target, proxy() as rig, await anyio.connect_tcp(*rig.ports[0]) as client:
        for byte in socks5(target):
            await client.send(bytes([byte]))
            await anyio.sleep(0.002)
        await send_all(client, b"hi")
        assert await read_all(client) == SUCCESS[socks5] + b"hi"


async def test_a_failure_has_its_own_code(monkeypatch):
    def no_such_name(*_, **__):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    with socket.socket() as deaf, socket.create_server((HOST, 0), backlog=0) as full:
        deaf.bind((HOST, 0))
        async with proxy() as rig, await anyio.connect_tcp(*full.getsockname()):
            ask = lambda target: [say(rig, each(target)) for each in SUCCESS]  # noqa: E731
            assert verdicts([await each for each in ask(deaf.getsockname())]) == (5, 0x5B, 502)
            monkeypatch.setattr(socket, "getaddrinfo", no_such_name)
            assert verdicts([await each for each in ask(("nowhere.invalid", 80))]) == (4, 0x5B, 502)
            monkeypatch.setattr(exit_module, "CONNECT_SECONDS", 0.1)
            assert verdicts([await each for each in ask(full.getsockname())]) == (6, 0x5B, 504)
            assert (await say(rig, socks5((HOST, 1), command=2)))[3] == 7
            assert (await say(rig, bytes([5, 1, 0, 5, 1, 0, 9])))[3] == 8


@pytest.mark.parametrize(
    "grants", [Grants([Port(HOST, 9)]), Grants(exit=True), Grants(exit_allow=[ip_network(OTHER)])]
)
async def test_no_spelling_of_a_private_address_gets_past_the_rule(grants):
    visits = []

    async def count(peer):
        visits.append(peer)

    async with serving(count) as (_, port), proxy(grants) as rig:
        for host in (HOST, "localhost", "2130706433", "0x7f.1", "0.0.0.0", "[::ffff:127.0.0.1]"):
            assert verdicts([await say(rig, each((host, port))) for each in SUCCESS]) == (2, 0x5B, 403)
            assert (await say(rig, get((host, port)))).startswith(b"HTTP/1.1 403")
    assert not visits


async def test_a_name_is_resolved_once_and_only_its_allowed_addresses_are_dialled(monkeypatch):
    lookups = []

    def rebinding(host, *_, **__):
        lookups.append(host)
        return [
            (socket.AF_INET, socket.SOCK_STREAM, 6, "", (ip, 0)) for ip in (OTHER, HOST)[: 3 - len(lookups)]
        ]

    async with serving(echo) as (_, port), proxy() as rig:
        with socket.create_server((OTHER, port)) as forbidden:
            monkeypatch.setattr(socket, "getaddrinfo", rebinding)
            assert await say(rig, socks5(("both.test", port)) + b"hi") == SUCCESS[socks5] + b"hi"
            assert (await say(rig, socks5(("both.test", port))))[3] == 2
            forbidden.setblocking(False)
            with pytest.raises(BlockingIOError):
                forbidden.accept()
    assert lookups == ["both.test"] * 2


def with_password(user, password, rest):
    fields = b"".join(bytes([len(each.encode())]) + each.encode() for each in (user, password))
    return bytes([5, 1, 2, 1]) + fields + rest[3:]


async def test_with_a_login_nothing_passes_without_it(monkeypatch):
    monkeypatch.setattr("splitter.tunnel.proxy.client.WRONG_LOGIN_SECONDS", 0)
    async with serving(echo) as target, proxy(proxy_login=LOGIN) as rig:
        assert await say(rig, socks5(target)) == b"\5\xff"
        assert await say(rig, socks4a(target)) == socks.REJECTED_4
        for wrong in ("me", "pass"), ("you", LOGIN[1]), ("", ""):
            assert await say(rig, with_password(*wrong, socks5(target))) == b"\5\2\1\1"
            for request in (connect(target), connect(target, basic(*wrong)), get(target, more=basic(*wrong))):
                assert (await say(rig, request)).startswith(b"HTTP/1.1 407 ")
        assert rig.far.closed_connections == rig.far.connections == 0
        assert (await say(rig, with_password(*LOGIN, socks5(target)) + b"hi")).endswith(b"hi")
        assert (await say(rig, connect(target, basic(*LOGIN)) + b"hi")).endswith(b"hi")


async def test_without_a_login_any_password_will_do():
    async with serving(echo) as target, proxy() as rig:
        assert (await say(rig, with_password("any", "thing", socks5(target)) + b"hi")).endswith(b"hi")


async def test_silent_connections_make_way(monkeypatch):
    monkeypatch.setattr(server, "MOST_GREETING", 2)
    async with (
        serving(echo) as target,
        proxy() as rig,
        await anyio.connect_tcp(*rig.ports[0]) as oldest,
        await anyio.connect_tcp(*rig.ports[0]),
    ):
        assert (await say(rig, socks5(target) + b"hi")).endswith(b"hi")
        with pytest.raises(BROKEN):
            await oldest.receive()


@asynccontextmanager
async def web(answer=b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"):
    """Yields its address, and for each connection the heads that it has read."""
    connections = []

    async def serve(peer):
        connections.append(heads := [])
        reader = BufferedByteReceiveStream(peer)
        with suppress(anyio.IncompleteRead):
            while True:
                heads.append((await reader.receive_until(b"\r\n\r\n", 1 << 16)).decode())
                await peer.send(answer)

    async with serving(serve) as place:
        yield place, connections


async def test_pipelined_requests_each_reach_their_own_host_without_the_proxys_headers():
    more = basic(*LOGIN) + "Proxy-Connection: keep-alive\r\nConnection: X-Hop\r\nX-Hop: 1\r\nX-Kept: 1\r\n"
    async with web() as (one, first), web() as (other, second), proxy(proxy_login=LOGIN) as rig:
        asked = get(one, "/a?b", more) + get(one, "?c", more) + get(other, "", more) + get(one, "/unpaid")
        answers = await say(rig, asked)
    head = "GET {} HTTP/1.1\r\nHost: {}:{}\r\nX-Kept: 1".format
    assert (first, second) == ([[head("/a?b", *one), head("/?c", *one)]], [[head("/", *other)]])
    assert answers.count(b"200 OK") == 3 and b"okHTTP/1.1 407" in answers


async def test_a_body_that_ends_with_a_reset_is_not_passed_on_as_whole():
    async def cut_short(peer):
        await peer.receive()
        await peer.send(b"HTTP/1.1 200 OK\r\n\r\nhalf")
        await anyio.sleep(0.1)
        await reset(peer)

    async with serving(cut_short) as target, proxy() as rig:
        with pytest.raises(BROKEN):
            await say(rig, get(target))


async def test_a_server_may_reset_a_connection_that_its_client_keeps(monkeypatch):
    monkeypatch.setattr(table, "WATCH_SECONDS", 0.01)

    async def answer_once(peer):
        await peer.receive()
        await peer.send(b"HTTP/1.1 204 No Content\r\n\r\n")
        await anyio.sleep(0.05)
        await reset(peer)

    async with (
        serving(answer_once) as target,
        proxy() as rig,
        await anyio.connect_tcp(*rig.ports[0]) as client,
    ):
        for count in (1, 2):
            await client.send(get(target))
            assert b" 204 " in await client.receive()
            await until(lambda: rig.far.reset_connections == count)  # noqa: B023
            await anyio.sleep(0.2)


@pytest.mark.parametrize("leave", [reset, anyio.aclose_forcefully, lambda client: client.send_eof()])
async def test_a_client_that_leaves_before_its_answer_holds_nothing(monkeypatch, leave):
    monkeypatch.setattr(http, "LEFT_SECONDS", 0.05)
    async with serving(read_all) as target, proxy() as rig, await anyio.connect_tcp(*rig.ports[0]) as client:
        await client.send(get(target))
        await until(lambda: rig.far.received_bytes)
        await leave(client)
        await until(lambda: rig.near.connections == rig.far.connections == 0)


async def test_slow_look_ups_are_limited_and_hold_up_no_address(monkeypatch):
    def hang(*_, **__):
        asked.set()
        answered.wait()
        raise socket.gaierror

    asked, answered = threading.Event(), threading.Event()
    monkeypatch.setattr(exit_module, "MOST_LOOKUPS", 1)
    async with serving(echo) as target, proxy() as rig, await anyio.connect_tcp(*rig.ports[0]) as waiting:
        monkeypatch.setattr(socket, "getaddrinfo", hang)
        try:
            await waiting.send(socks5(("slow.test", 80)))
            await until(asked.is_set)
            assert b"limit of 1 look-ups" in await say(rig, connect(("other.test", 80)))
            assert (await say(rig, socks5(target) + b"hi")).endswith(b"hi")
        finally:
            answered.set()


@pytest.mark.parametrize(
    "asked",
    [
        b"GET / HTTP/1.1\r\nHost: x\r\n\r\n",
        b"GET https://x/ HTTP/1.1\r\nHost: x\r\n\r\n",
        b"CONNECT x HTTP/1.1\r\nHost: x\r\n\r\n",
        b"POST http://x/ HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
        b"\x16\x03\x01 a TLS greeting",
        b"GET http://x/ HTTP/1.1\r\nSecret\r\n\r\n",
        b"GET http://x/" + b"a" * 200_000,
    ],
    ids=lambda asked: asked[:20],
)
async def test_what_is_no_proxy_request_is_refused_and_not_quoted(asked):
    async with proxy() as rig:
        answer = await say(rig, asked)
    assert answer.startswith(b"HTTP/1.1 4") and b"Secret" not in answer


@asynccontextmanager
async def associated(rig):
    """Yields where datagrams go."""
    async with await anyio.connect_tcp(*rig.ports[0]) as control:
        await control.send(socks5(("0", 0), command=3))
        answer = await BufferedByteReceiveStream(control).receive_exactly(12)
        assert answer[:6] == b"\5\0\5\0\0\1"
        yield socket.inet_ntoa(answer[6:10]), int.from_bytes(answer[10:])


async def test_an_association_reaches_many_targets_from_one_port_until_its_connection_ends():
    async with udp_echo() as one, udp_echo() as other, proxy() as rig, udp_socket() as client:
        async with associated(rig) as relay:
            for host, port in one.address, ("localhost", other.address[1]):
                answer = await bounce(client, bytes(3) + address(host, port) + b"hi", relay)
                assert answer == bytes(3) + address(HOST, port) + b"hi"
        assert len({*one.sources, *other.sources}) == 1
        await until(lambda: rig.near.udp_flows == rig.far.udp_flows == 0)


async def test_the_rule_holds_for_every_datagram_in_both_directions():
    async with (
        udp_echo() as allowed,
        udp_echo(OTHER) as forbidden,
        proxy() as rig,
        associated(rig) as relay,
        udp_socket() as client,
        udp_socket() as intruder,
    ):
        await bounce(client, bytes(3) + address(*allowed.address), relay)
        await client.send(bytes(3) + address(*forbidden.address), relay)
        await forbidden.send(b"unasked", allowed.sources[0])
        await intruder.send(bytes(3) + address(*allowed.address), relay)
        await until(lambda: rig.far.dropped_datagrams >= 2 and rig.near.dropped_datagrams)
        assert not forbidden.sources and rig.near.received_datagrams <= len(allowed.sources)


async def test_a_receiver_that_grants_no_udp_refuses_an_association():
    async with proxy(Grants([Port(HOST, 9)])) as rig:
        assert (await say(rig, socks5(("0", 0), command=3)))[3] == 2


async def test_what_the_bypass_lists_does_not_touch_the_receiver():
    async with (
        serving(echo) as target,
        web() as (site, _),
        udp_echo() as udp,
        proxy(Grants(exit=True), bypass=Bypass.parse([HOST])) as rig,
        associated(rig) as relay,
        udp_socket() as client,
    ):
        data = os.urandom(50_000)
        assert await say(rig, socks5(target) + data) == SUCCESS[socks5] + data
        assert (await say(rig, get(site))).endswith(b"ok")
        assert await bounce(client, packet := bytes(3) + address(*udp.address) + b"hi", relay) == packet
        assert (await say(rig, socks5(("localhost", target[1]))))[3] == 2
        assert rig.far.received_bytes == 0


PARSERS = (socks.parse_methods, socks.parse_login, socks.parse_request, socks.parse_request_4)
starts = st.sampled_from(
    [b"", b"\1", b"\5\1\0\1", b"\5\1\0\3", b"\5\3\0\4", b"\4\1\0\x50\0\0\0\1\0", b"\0\0\0\3"]
)


@given(
    starts,
    st.binary(max_size=300)
    | st.text(max_size=9).map(lambda text: bytes([len(text.encode())]) + text.encode() + b"\0P"),
)
def test_any_bytes_give_a_socks_message_or_a_refusal(start, rest):
    data = start + rest
    for parse in PARSERS:
        with suppress(socks.Incomplete, socks.Malformed):
            message, length = parse(data)
            assert parse(data[:length]) == (message, length)
            with pytest.raises(socks.Incomplete):
                parse(data[: length - 1])
    if parts := socks.parse_datagram(data):
        assert is_host(parts[0][0]) and split_address(with_address(*parts)) == parts
        assert Bypass.parse(["example.org", "::/0"]).covers(parts[0][0]) in (True, False)
    assert (parts := split_address(data)) is None or data.endswith(parts[1])


words = st.sampled_from(
    ["http://", "HTTP://", "a.test", "[::1]", ":", "80", "99999", "/", "?", "#", "@", "%", "[", ".", "\\"]
)
fields = st.sampled_from(
    ["Connection: host, content-length", "Content-Length: 3", "Transfer-Encoding: chunked", "TE: x"]
)


@given(
    st.sampled_from(["GET", "CONNECT"]), st.lists(words, min_size=1, max_size=7), st.lists(fields, max_size=3)
)
def test_any_http_request_is_refused_or_goes_on_to_the_host_that_it_names(method, target, headers):
    reader = h11.Connection(h11.SERVER)
    reader.receive_data(
        "\r\n".join([f"{method} {''.join(target)} HTTP/1.1", "Host: x", *headers, "", ""]).encode()
    )
    with suppress(h11.RemoteProtocolError, http._Refusal):
        request = reader.next_event()
        (host, port), onward = http.understand(request)
        assert is_host(host) and 0 <= port < 65536
        if onward is not None:
            sent, came = dict(onward.headers), dict(request.headers)
            assert onward.target.startswith(b"/") and host.encode() in sent[b"host"].lower()
            assert all(sent.get(name) == came.get(name) for name in (b"content-length", b"transfer-encoding"))
