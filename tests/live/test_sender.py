import socket

import anyio
import pytest

from splitter.common.address import parse_host_port
from splitter.engine.policy import Policy
from splitter.links.parse import LinkWords, parse_links
from splitter.live.sender import open_stream
from tests.live.packets import control, data

HANDSHAKE, KEEPALIVE, SHUTDOWN = 0, 1, 5


@pytest.mark.anyio
@pytest.mark.parametrize(("last", "taken"), [(HANDSHAKE, False), (KEEPALIVE, True), (SHUTDOWN, False)])
async def test_only_a_connected_encoder_keeps_another_out(last, taken):
    receiver, first, second = sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(3)]
    with receiver, first, second:
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        links = parse_links([LinkWords(f"srtla://127.0.0.1:{receiver.getsockname()[1]}")])
        async with open_stream(("127.0.0.1", 0), links, Policy(), lambda record: None) as sender:
            address, stats = parse_host_port(sender.address), sender.session.queue.stats
            first.sendto(control(last), address)
            second.sendto(data(1, size=100), address)
            first.sendto(data(2, size=200), address)
            with anyio.fail_after(10):
                while not stats.stream_bytes:
                    await anyio.sleep(0.01)
    assert stats.stream_bytes == len(data(2, size=200) if taken else data(1, size=100))
