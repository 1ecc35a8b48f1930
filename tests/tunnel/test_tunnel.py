import hashlib
import os
import socket
from contextlib import suppress

import anyio
import pytest
from structlog.testing import capture_logs

from splitter.engine.channel import State
from splitter.tunnel import credit, table
from splitter.wire.frames import Connect, Credit, Reset
from tests.tunnel.rig import (
    BROKEN,
    HOST,
    echo,
    echoes,
    is_reset,
    read_all,
    receiver_for,
    reset,
    send_all,
    tunnel_to,
    until,
)

pytestmark = pytest.mark.anyio
MIB = 1 << 20


def refusal(logs):
    return [entry["reason"] for entry in logs if entry["event"] == "tunnel connection refused"][-1]


async def ping(peer):
    await peer.send(b"x")
    assert await peer.receive() == b"x"


async def flood(peer):
    with suppress(*BROKEN):
        while True:
            await peer.send(bytes(MIB))


async def never_read(peer):
    await peer.receive()  # until the first receive, anyio reads ahead without limit
    await anyio.sleep_forever()


async def settled(read):
    """The value, once it has stopped moving."""
    before = 0
    while not before or read() != before:
        before = read()
        await anyio.sleep(0.3)
    return before


@pytest.mark.parametrize("size", [0, 1, 5000, 8 * MIB])
async def test_bytes_come_back_in_order_and_nothing_is_left_behind(size):
    async with tunnel_to(echo) as rig:
        await echoes(await rig.connect(), size)
        await until(lambda: rig.near.closed_connections == rig.far.closed_connections == 1)
        for stats in (rig.near, rig.far):
            assert (stats.sent_bytes, stats.received_bytes) == (size, size)
            assert stats.connections == stats.buffered_bytes == 0
        assert not rig.sender.session.sinks


async def test_the_target_may_speak_first_and_close_first_and_still_be_sent_to():
    data, heard = os.urandom(MIB), []

    async def greet(peer):
        await send_all(peer, b"hello")
        heard.append(hashlib.sha256(await read_all(peer)).digest())

    async with tunnel_to(greet) as rig, await rig.connect() as client:
        assert await read_all(client) == b"hello"
        await send_all(client, data)
        await until(lambda: heard)
    assert heard == [hashlib.sha256(data).digest()]


async def test_a_targets_reset_follows_its_last_words():
    async def complain(peer):
        await peer.receive()
        await peer.send(b"413")
        await reset(peer)

    async with tunnel_to(complain) as rig, await rig.connect() as client:
        await client.send(b"x")
        assert await client.receive() == b"413"
        with pytest.raises(anyio.BrokenResourceError):
            await client.receive()


async def test_a_clients_reset_reaches_the_target_as_a_reset():
    ends = []

    async def listen(peer):
        try:
            await echo(peer)
        except anyio.BrokenResourceError:
            ends.append("reset")
        else:
            ends.append("closed")

    async with tunnel_to(listen) as rig:
        await ping(client := await rig.connect())
        await reset(client)
        await until(lambda: ends)
    assert ends == ["reset"]


async def test_a_reader_that_never_reads_stops_its_writer_only_and_a_reset_still_passes():
    handlers = [echo, never_read]
    async with tunnel_to(lambda peer: handlers.pop()(peer)) as rig, anyio.create_task_group() as tasks:
        tasks.start_soon(flood, stuck := await rig.connect())
        assert await settled(lambda: rig.near.sent_bytes) < credit.POOL
        await echoes(await rig.connect(), 2 * MIB)
        tasks.cancel_scope.cancel()
        with anyio.CancelScope(shield=True):
            await reset(stuck)
            await until(lambda: rig.far.reset_connections == 1)
        assert rig.far.buffered_bytes == 0


async def test_a_far_end_that_ignores_its_credit_loses_the_stream(monkeypatch):
    monkeypatch.setattr(credit.CreditAccount, "room", MIB)
    monkeypatch.setattr(table, "MOST_BUFFERED", 2 * MIB)
    async with tunnel_to(never_read) as rig, await rig.connect() as client:
        await flood(client)
        assert rig.far.reset_connections == 1


async def test_credit_for_bytes_never_sent_costs_the_connection_not_the_receiver():
    async with tunnel_to(echo) as rig, await rig.connect() as client:
        await ping(client)
        before = set(rig.sender.session.subflows)
        rig.sender.session.send_message(Credit(1, 99))
        await until(lambda: set(rig.sender.session.subflows) != before)
        await ping(client)


async def test_a_reset_that_overtakes_its_connect_leaves_nothing_open():
    async with tunnel_to(echo, links=[{}]) as rig:
        rig.sender.session.send_message(Reset(7, False, b""))
        rig.sender.session.send_message(Connect(7, 0, b""))
        await until(lambda: rig.far.reset_connections == 1)
        assert rig.far.connections == 0


async def test_a_stream_survives_cut_and_frozen_links():
    async with tunnel_to(echo, links=[{"limit": 4e6}] * 2) as rig, anyio.create_task_group() as tasks:
        tasks.start_soon(echoes, await rig.connect(), 6 * MIB)
        await until(lambda: rig.near.received_bytes > MIB)
        for wire in rig.wires:
            wire.cut()
        await until(lambda: rig.near.received_bytes > 3 * MIB)
        rig.wires[0].frozen = True


async def test_with_no_link_connections_wait_and_are_reset_after_the_stated_time(monkeypatch):
    monkeypatch.setattr(table, "WATCH_SECONDS", 0.05)
    async with tunnel_to(echo, links=[{}]) as rig, await rig.connect() as client:
        (wire,) = rig.wires
        await ping(client)
        wire.severed = True
        wire.cut()
        await until(lambda: not rig.sender.session.subflows)
        await client.send(b"during")
        newcomer = await rig.connect()
        await anyio.sleep(0.2)
        wire.severed = False
        assert await client.receive() == b"during"
        await echoes(newcomer, 10)

        monkeypatch.setattr(table, "OUTAGE_SECONDS", 0.2)
        wire.severed = True
        wire.cut()
        with pytest.raises(anyio.BrokenResourceError):
            await client.receive()
        await until(lambda: rig.far.connections == 0)
        monkeypatch.undo()
        wire.severed = False
        await echoes(await rig.connect(), 10)


async def test_a_restarted_receiver_resets_old_connections_and_takes_new_ones():
    async with tunnel_to(echo) as rig, receiver_for(rig.server) as second, await rig.connect() as client:
        await ping(client)
        for wire in rig.wires:
            wire.port = second.addresses[0].port
            wire.cut()
        await until(lambda: not rig.sender.session.subflows)
        await echoes(await rig.connect(), 100_000)
        with pytest.raises(anyio.BrokenResourceError):
            await client.receive()


@pytest.mark.parametrize(
    ("forward", "target", "words"),
    [
        (lambda server: [], None, "forwards nothing"),
        (lambda server: [], lambda server: server, "forwards nothing"),
        (lambda server: [("localhost", server[1])], lambda server: server, "does not forward to 127.0.0.1"),
        (lambda server: [server, ("localhost", server[1])], None, "--target"),
    ],
)
async def test_the_receiver_connects_only_to_a_target_that_was_named(forward, target, words):
    visits = []

    async def count(peer):
        visits.append(peer)

    with capture_logs() as logs:
        async with tunnel_to(count, forward=forward, target=target) as rig:
            assert await is_reset(rig.connect())
            assert (rig.near.refused_connections, rig.far.refused_connections) == (1, 1)
    assert words in refusal(logs)
    assert not visits


async def test_a_target_is_chosen_among_several_and_one_that_is_down_is_named():
    with socket.socket() as deaf, capture_logs() as logs:
        deaf.bind((HOST, 0))
        down = deaf.getsockname()
        async with tunnel_to(
            echo, forward=lambda server: [down, server], target=lambda server: server
        ) as rig:
            await echoes(await rig.connect(), 10)
        async with tunnel_to(echo, forward=lambda server: [down, server], target=lambda _: down) as rig:
            assert await is_reset(rig.connect())
    assert refusal(logs) == f"the receiver cannot connect to {HOST}:{down[1]}: Connection refused"


@pytest.mark.parametrize("name", ["MOST_STREAMS", "MOST_IN_ALL"])
async def test_a_connection_beyond_a_limit_is_refused_at_once(monkeypatch, name):
    monkeypatch.setattr(table, name, 1)
    with capture_logs() as logs:
        async with tunnel_to(echo) as rig, await rig.connect() as first:
            await ping(first)
            assert await is_reset(rig.connect())
            await ping(first)
    assert "limit of 1 connections" in refusal(logs)


async def test_the_way_back_keeps_to_a_links_limit():
    size, limit = 500_000, 500_000
    async with tunnel_to(lambda peer: send_all(peer, bytes(size)), links=[{"limit": limit}]) as rig:
        began = anyio.current_time()
        async with await rig.connect() as client:
            assert len(await read_all(client)) == size
        assert anyio.current_time() - began > 0.8 * size / limit


async def test_a_backup_link_rests_in_both_directions_until_it_is_needed():
    async with tunnel_to(echo, links=[{}, {"priority": 2}]) as rig, await rig.connect() as client:
        cheap, dear = rig.wires
        for _ in range(300):
            await ping(client)
        # The backup has its greeting and keepalives, and a byte for which a busy host made the other late.
        assert dear.up < cheap.up / 5
        assert dear.down < cheap.down / 5
        cheap.frozen = True
        await ping(client)


async def test_a_download_stops_at_a_monthly_cap():
    links = [{"limit": 1e6, "monthly_cap": 500_000}]
    async with tunnel_to(flood, links=links) as rig, await rig.connect() as client:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(read_all, client)
            await until(lambda: rig.sender.links[0].state is State.CAPPED and not rig.sender.session.subflows)
            tasks.cancel_scope.cancel()
        assert rig.wires[0].down < 3_000_000
