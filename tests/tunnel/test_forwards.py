"""-L and -R, for TCP and UDP, between a real tunnel and receiver on loopback."""

import os
import socket
from contextlib import suppress
from ipaddress import ip_network

import anyio
import pytest
from structlog.testing import capture_logs
from yarl import URL

from splitter.tunnel import end, publishing, udp_flow
from splitter.tunnel import tunnel as tunnel_module
from splitter.tunnel.grants import Grants
from splitter.tunnel.targets import Forward, Port
from splitter.wire.frames import RECEIVERS_FLOWS, Connect, Visit
from tests.tunnel.rig import (
    HOST,
    Wire,
    bond,
    bounce,
    echo,
    echoes,
    granting,
    is_reset,
    read_all,
    send_all,
    serving,
    tunnel_through,
    udp_echo,
    udp_socket,
    until,
    unused_port,
)

pytestmark = pytest.mark.anyio


def udp_bond(server, **settings):
    grants = Grants([Port(*server.address, udp=True)])
    return bond(grants, local=[Forward(Port(HOST, 0, udp=True), server.address)], **settings)


def reasons(logs):
    return " ".join(entry.get("reason", "") for entry in logs if entry["log_level"] == "warning")


async def visit(port):
    """Once the port is open."""
    while True:
        with suppress(OSError):
            return await anyio.connect_tcp(*port[:2])
        await anyio.sleep(0.02)


async def greeting(port):
    async with await visit(port) as visitor:
        return await read_all(visitor)


def is_free(port):
    with suppress(OSError), socket.create_server(port[:2]):
        return True
    return False


async def test_each_of_several_forwards_leads_to_its_own_target():
    async with (
        serving(lambda peer: send_all(peer, b"a")) as a,
        serving(lambda peer: send_all(peer, b"b")) as b,
    ):
        local = [Forward(Port(HOST, 0), each) for each in (a, b)]
        async with bond(Grants([Port(*a), Port(*b)]), local=local) as rig:
            assert [await greeting(port) for port in rig.ports] == [b"a", b"b"]


@pytest.mark.parametrize("size", [0, 1, 1452, 20_000, 65_507])
async def test_datagrams_of_any_size_come_back_once_and_over_udp(size):
    async with udp_echo() as server, udp_bond(server) as rig, udp_socket() as client:
        paths = [subflow.path for subflow in rig.sender.session.subflows]
        while not all(path.size for path in paths):
            await bounce(client, b"open", rig.ports[0])
        before, data = rig.far.received_datagrams, os.urandom(size)
        await client.send(data, rig.ports[0])
        while (answer := await client.receive())[0] == b"open":
            before += 1
        assert answer == (data, rig.ports[0])
        await anyio.sleep(0.05)
        assert rig.far.received_datagrams <= before + 1


async def test_each_source_has_its_own_port_at_the_far_end_until_it_is_idle(monkeypatch):
    async with udp_echo() as server, udp_bond(server) as rig, udp_socket() as one, udp_socket() as other:
        for client, data in (one, b"1"), (other, b"2"), (one, b"1"):
            assert await bounce(client, data, rig.ports[0]) == data
        assert len(set(server.sources)) == rig.near.udp_flows == rig.far.udp_flows == 2
        monkeypatch.setattr(udp_flow, "IDLE_SECONDS", 0.2)
        async with udp_socket() as brief:
            await bounce(brief, b"3", rig.ports[0])
            await until(lambda: rig.near.udp_flows == rig.far.udp_flows == 2)
            assert await bounce(brief, b"3", rig.ports[0]) == b"3"


async def test_at_a_full_port_the_idlest_source_makes_way(monkeypatch):
    monkeypatch.setattr(end, "MOST_SOURCES", 2)
    monkeypatch.setattr(end, "EVICT_AFTER_SECONDS", 0)
    async with udp_echo() as server, udp_bond(server) as rig, udp_socket() as call:
        await bounce(call, b"call", rig.ports[0])
        for _ in range(5):
            async with udp_socket() as query:
                assert await bounce(query, b"query", rig.ports[0]) == b"query"
            await bounce(call, b"call", rig.ports[0])
        assert server.sources[0] == server.sources[-1]
        await until(lambda: rig.near.udp_flows == rig.far.udp_flows == 2)


async def test_a_grant_for_tcp_lets_no_datagram_through():
    with capture_logs() as logs:
        async with udp_echo() as server, udp_socket() as client:
            local = [Forward(Port(HOST, 0, udp=True), server.address)]
            async with bond(Grants([Port(*server.address)], exit=True), local=local) as rig:
                await client.send(b"x", rig.ports[0])
                await until(lambda: rig.near.refused_connections)
    assert "may not reach" in reasons(logs) and not server.sources


async def test_a_link_without_udp_carries_datagrams_on_its_connection():
    async with udp_echo() as server, granting(Grants([Port(*server.address, udp=True)])) as receiver:
        local = [Forward(Port(HOST, 0, udp=True), server.address)]
        async with (
            serving((wire := Wire(receiver.addresses[0].port)).relay) as relay,
            tunnel_through(URL(f"tcp://{HOST}:{relay[1]}"), links=1, local=local) as tunnel,
            udp_socket() as client,
        ):
            assert await bounce(client, data := os.urandom(5000), tunnel.listening[0][:2]) == data
            assert min(wire.up, wire.down) > 5000


@pytest.mark.parametrize("grants", [Grants([Port(HOST, 9)]), Grants(exit=True)])
async def test_the_udp_port_is_open_only_if_udp_is_granted_and_never_answers_a_stranger(grants):
    async with granting(grants) as receiver:
        with socket.socket(type=socket.SOCK_DGRAM) as stranger:
            stranger.setblocking(False)
            stranger.connect((HOST, receiver.addresses[0].port))
            with pytest.raises(BlockingIOError if grants.has_udp else ConnectionRefusedError):
                for size in (0, 6, 37, 1200):
                    stranger.send(os.urandom(size))
                await anyio.sleep(0.1)
                stranger.recv(1)


async def test_a_published_port_leads_here_and_closes_with_the_tunnel():
    port = Port(HOST, unused_port())
    async with serving(echo) as server, granting(Grants(publish=[port])) as receiver:
        async with tunnel_through(receiver.addresses[0], remote=[Forward(port, server)]) as tunnel:
            await echoes(await visit(port), 3 << 20)
            await until(
                lambda: tunnel.stats.closed_connections == receiver.tunnel_stats.closed_connections == 1
            )
        await until(lambda: is_free(port))


async def test_the_proxy_protocol_names_the_visitor():
    port, heard = Port(HOST, unused_port()), []

    async def listen(peer):
        heard.append(await read_all(peer))

    async with (
        serving(listen) as server,
        bond(Grants(publish=[port]), remote=[Forward(port, server, True)]),
        await visit(port) as visitor,
    ):
        own = visitor.extra(anyio.abc.SocketAttribute.local_port)
        await send_all(visitor, b"hello")
        await until(lambda: heard)
    assert heard == [f"PROXY TCP4 {HOST} {HOST} {own} {port.port}\r\nhello".encode()]


async def test_a_published_udp_port_keeps_its_visitors_apart():
    port = Port(HOST, unused_port(), udp=True)
    async with udp_echo() as server, bond(Grants(publish=[port]), remote=[Forward(port, server.address)]):
        for data in (b"one", os.urandom(3000)):
            async with udp_socket() as visitor:
                assert await bounce(visitor, data, port[:2]) == data
    assert len(set(server.sources)) == 2


async def test_a_port_that_was_not_granted_stays_shut():
    port = Port(HOST, unused_port())
    with capture_logs() as logs:
        async with bond(
            Grants(exit=True, publish=[port._replace(udp=True)]), remote=[Forward(port, (HOST, 9))]
        ):
            await until(lambda: "a forward does not work" in [entry["event"] for entry in logs])
            assert is_free(port)
    assert f"--publish {port}" in reasons(logs)


async def test_a_port_stays_with_a_live_sender_and_passes_from_a_silent_one(monkeypatch):
    monkeypatch.setattr(tunnel_module, "REFUSED_PUBLISH_SECONDS", 0.1)
    monkeypatch.setattr(publishing, "CHALLENGE_SECONDS", 30)
    port = Port(HOST, unused_port())
    with capture_logs() as logs:
        async with (
            serving(lambda peer: send_all(peer, b"old")) as old,
            serving(lambda peer: send_all(peer, b"new")) as new,
            granting(Grants(publish=[port])) as receiver,
            serving((wire := Wire(receiver.addresses[0].port)).relay) as relay,
            tunnel_through(URL(f"tcp://{HOST}:{relay[1]}"), remote=[Forward(port, old)]),
        ):
            assert await greeting(port) == b"old"
            async with tunnel_through(receiver.addresses[0], remote=[Forward(port, new)]):
                await until(lambda: "another sender has opened" in reasons(logs))
                assert await greeting(port) == b"old"
                monkeypatch.setattr(publishing, "CHALLENGE_SECONDS", 0.1)
                wire.frozen = True
                await until(
                    lambda: [entry["event"] for entry in logs].count("a sender has opened a port") == 2
                )
                assert await greeting(port) == b"new"


@pytest.mark.parametrize("fault", ["severed", "frozen"])
async def test_a_sender_that_is_gone_loses_its_port_and_gets_it_back_on_its_return(monkeypatch, fault):
    port = Port(HOST, unused_port())
    async with (
        serving(echo) as server,
        granting(Grants(publish=[port])) as receiver,
        serving((wire := Wire(receiver.addresses[0].port)).relay) as relay,
        tunnel_through(URL(f"tcp://{HOST}:{relay[1]}"), remote=[Forward(port, server)]),
        await visit(port) as survivor,
    ):
        await survivor.send(b"x")
        assert await survivor.receive() == b"x"
        with monkeypatch.context() as patch:
            setattr(wire, fault, True)
            wire.cut() if fault == "severed" else patch.setattr(publishing, "SILENT_SECONDS", 0.2)
            await until(lambda: is_free(port))
        setattr(wire, fault, False)
        await echoes(await visit(port), 10)
        await echoes(survivor, 10)


async def test_visitors_leave_the_sender_room_for_its_own_connections(monkeypatch):
    monkeypatch.setattr(publishing, "MOST_STREAMS_FOR_VISITS", 1)
    port = Port(HOST, unused_port())
    async with serving(echo) as server:
        forwards = {"local": [Forward(Port(HOST, 0), server)], "remote": [Forward(port, server)]}
        async with bond(Grants([Port(*server)], publish=[port]), **forwards) as rig, await visit(port):
            await until(lambda: rig.near.connections)
            assert await is_reset(anyio.connect_tcp(*port[:2]))
            await echoes(await visit(rig.ports[0]), 10)


@pytest.mark.parametrize("zone", ["²", "\0", "9" * 20, "nothing"])
async def test_no_zone_upsets_a_receiver(zone):
    """A link-local address cannot be dialled without a device, so nothing leaves."""
    grants, local = (
        Grants(exit_allow=[ip_network("fe80::1")]),
        [Forward(Port(HOST, 0), (f"fe80::1%{zone}", 9))],
    )
    async with bond(grants, local=local) as rig:
        assert await is_reset(anyio.connect_tcp(*rig.ports[0]))
        assert rig.far.refused_connections == 1


async def test_a_receiver_cannot_make_the_sender_connect_to_anything():
    async with granting(Grants(exit=True)) as receiver, tunnel_through(receiver.addresses[0]) as tunnel:
        (kept,) = receiver._sessions._sessions.values()
        kept.session.send_message(Visit(RECEIVERS_FLOWS, 1, b""))
        await until(lambda: tunnel.stats.refused_connections)
        assert not tunnel.stats.connections


async def test_a_sender_that_takes_the_receivers_numbers_does_not_upset_it():
    port = Port(HOST, unused_port())
    async with (
        serving(echo) as server,
        bond(Grants([Port(*server)], publish=[port]), remote=[Forward(port, server)]) as rig,
    ):
        rig.sender.session.send_message(Connect(RECEIVERS_FLOWS, 0, b""))
        await echoes(await visit(port), 10)
