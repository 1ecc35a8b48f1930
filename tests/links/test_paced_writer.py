import asyncio
import contextlib
import os
import socket
import ssl
import time

import anyio
import pytest
import trustme

from splitter.links import paced_writer
from splitter.links.paced_writer import Pump
from splitter.pacing.lane import Lane

pytestmark = pytest.mark.anyio


def pump_at(rate):
    pump = Pump(Lane())
    pump.lane.offer(rate, time.monotonic())
    return pump


class Sink(asyncio.Protocol):
    def __init__(self):
        self.data = bytearray()

    def data_received(self, data):
        self.data += data


@contextlib.asynccontextmanager
async def connection(tls=False):
    """Our transport, and the far end's protocol and transport."""
    loop, sink = asyncio.get_running_loop(), Sink()
    server_options, client_options = {}, {}
    if tls:
        authority = trustme.CA()
        server_options = {"ssl": ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)}
        client_options = {"ssl": ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), "server_hostname": "localhost"}
        authority.issue_cert("localhost").configure_cert(server_options["ssl"])
        authority.configure_trust(client_options["ssl"])
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)
        near = socket.create_connection(listener.getsockname())
        far = listener.accept()[0]
    (theirs, _), (ours, _) = await asyncio.gather(
        loop.connect_accepted_socket(lambda: sink, far, **server_options),
        loop.create_connection(asyncio.Protocol, sock=near, **client_options),
    )
    try:
        yield ours, sink, theirs
    finally:
        ours.abort()
        theirs.abort()
        await anyio.sleep(0.01)


async def until(condition):
    with anyio.fail_after(20):
        while not condition():
            await anyio.sleep(0.005)


@pytest.mark.parametrize("tls", [False, True])
async def test_sends_no_faster_than_the_quota_and_confirms_the_payload_exactly(tls):
    pump, data = pump_at(2e6), os.urandom(600_000)
    async with connection(tls) as (ours, sink, _):
        ours.write(b"header")
        began = time.monotonic()
        with pump.attach(ours) as writer:
            for offset in range(0, len(data), 50_000):
                await writer.write(data[offset : offset + 50_000])
            await writer.drain()
        assert time.monotonic() - began > 0.2
        await until(lambda: sink.data == b"header" + data)
    assert (writer.confirmed, pump.lane.delivered_bytes, pump.lane.in_flight) == (len(data), len(data), 0)
    await until(lambda: pump._timer is None)


async def test_works_without_tcp_info(monkeypatch):
    monkeypatch.setattr(paced_writer, "read_tcp_info", lambda _: None)
    async with connection() as (ours, sink, _):
        with pump_at(1e8).attach(ours) as writer:
            await writer.write(bytes(500_000))
            await writer.drain()
        await until(lambda: len(sink.data) == 500_000)


async def test_a_quota_of_zero_sends_nothing_until_the_next_offer():
    pump = pump_at(0)
    async with connection() as (ours, _, _):
        with pump.attach(ours) as writer:
            await writer.write(b"x" * 1000)
            assert (writer.written, pump._timer) == (0, None)
            pump.lane.offer(1e6, time.monotonic())
            pump.wake()
            await writer.drain()
            assert writer.confirmed == 1000


async def test_a_reader_that_stops_holds_up_no_other_connection_and_its_bytes_are_given_back():
    pump = pump_at(1e8)
    async with connection() as (stuck, _, deaf), connection() as (ours, _, _):
        deaf.pause_reading()
        with pump.attach(stuck) as first, pump.attach(ours) as second:
            await first.write(bytes(20 << 20))
            await until(lambda: first.refused)
            await second.write(bytes(2 << 20))
            with anyio.fail_after(20):
                await second.drain()
            assert first.confirmed < 1 << 20
            deaf.abort()
            with pytest.raises(ConnectionResetError):
                await first.flush()
    await until(lambda: pump.lane.in_flight == 0)
