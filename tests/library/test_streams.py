import os
import socket
import struct

import anyio
import pytest

import splitter
from splitter import ConnectError, StreamBroken
from tests.library.ends import echo, leaving_nothing, target, udp_echo
from tests.programs import free_port

pytestmark = pytest.mark.anyio

DATA = os.urandom(4 << 20)


@pytest.fixture
def anyio_backend(either_loop):
    return either_loop


async def test_a_stream_carries_both_ways_and_ends_in_order(url):
    async def write():
        await stream.send(DATA)
        await stream.send_eof()

    async with target(echo) as address, splitter.connect([url, url]) as agent:
        async with await agent.open_stream(*address) as stream, anyio.create_task_group() as tasks:
            assert isinstance(stream, anyio.abc.ByteStream)
            tasks.start_soon(write)
            assert b"".join([data async for data in stream]) == DATA
        with pytest.raises(anyio.ClosedResourceError):
            await stream.receive()


async def test_what_was_sent_before_a_close_arrives_though_the_agent_ends(url):
    taken, ended = bytearray(), anyio.Event()

    async def take(connection):
        async for data in connection:
            taken.extend(data)
        ended.set()

    async with target(take) as address:
        async with splitter.connect(url) as agent, await agent.open_stream(*address) as stream:
            await stream.send(DATA)
        await ended.wait()
    assert taken == DATA


async def test_a_close_ends_a_target_that_only_talks(url):
    ended = anyio.Event()

    async def talk(connection):
        with pytest.raises(anyio.BrokenResourceError):
            while True:
                await connection.send(DATA)
        ended.set()

    async with target(talk) as address, splitter.connect(url) as agent:
        async with await agent.open_stream(*address) as stream:
            assert await stream.receive(10) == DATA[:10]
        await ended.wait()


async def test_a_stream_that_is_cut_never_looks_whole_at_either_end(url):
    endings, ended = [], anyio.Event()

    async def note_the_end(connection):
        with pytest.raises((anyio.BrokenResourceError, anyio.EndOfStream)) as ending:
            await connection.receive()
        endings.append(ending.type)
        ended.set()

    async def reset(connection):
        await connection.receive()
        raw = connection.extra(anyio.abc.SocketAttribute.raw_socket)
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        connection._transport.abort()

    async with splitter.connect(url) as agent:
        async with target(note_the_end) as address:
            with pytest.raises(KeyError):
                async with await agent.open_stream(*address):
                    raise KeyError
            await ended.wait()
        assert endings == [anyio.BrokenResourceError]
        async with target(reset) as address, await agent.open_stream(*address) as stream:
            await stream.send(b"x")
            with pytest.raises(StreamBroken, match="reset"):
                await stream.receive()
            with pytest.raises(anyio.BrokenResourceError):
                await stream.send(b"x")


async def test_a_close_wakes_a_reader(url):
    async def read():
        with pytest.raises(anyio.ClosedResourceError):
            await each.receive()

    async with target(echo) as tcp, udp_echo() as udp, splitter.connect(url) as agent:
        for each in (await agent.open_stream(*tcp), await agent.open_datagrams(*udp)):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(read)
                await anyio.wait_all_tasks_blocked()
                await each.aclose()


async def test_a_target_that_cannot_be_had_says_why(url):
    with leaving_nothing():
        async with splitter.connect(url) as agent:
            with pytest.raises(ConnectError, match="refused"):
                await agent.open_stream("127.0.0.1", free_port())
            for opening in (agent.open_stream, agent.open_datagrams):
                with pytest.raises(ConnectError, match=r"127\.0\.0\.2"):
                    await opening("127.0.0.2", free_port())
                with pytest.raises(splitter.UsageError, match="port"):
                    await opening("127.0.0.1", 70000)


async def test_datagrams_keep_their_edges(url):
    async with (
        udp_echo() as address,
        splitter.connect([url, url]) as agent,
        await agent.open_datagrams(*address) as flow,
    ):
        for payload in (b"x", DATA[:1200], DATA[:9000]):
            await flow.send(payload)
            assert await flow.receive() == payload
        with pytest.raises(splitter.UsageError, match="at most 65507 bytes"):
            await flow.send(DATA)
