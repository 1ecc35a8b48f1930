import socket

import anyio

from splitter.net import udp


def test_a_socket_still_hears_after_its_peer_refused_a_packet():
    async def exchange():
        with socket.socket(type=socket.SOCK_DGRAM) as peer:
            peer.bind(("127.0.0.1", 0))
            # While it is connected elsewhere, the kernel refuses our packets as at a closed port.
            peer.connect(peer.getsockname())
            opened, heard = udp.new_socket(socket.AF_INET), []
            opened.connect(peer.getsockname())
            endpoint = udp.UdpPort(opened, lambda packet, _: heard.append(packet))
            endpoint.send(b"too early")
            with anyio.move_on_after(5):
                while not endpoint.error:
                    await anyio.sleep(0.01)
                peer.connect(opened.getsockname())
                peer.send(b"here now")
                while not heard:
                    await anyio.sleep(0.01)
            endpoint.close()
            return endpoint.error, heard

    assert anyio.run(exchange, backend_options={"use_uvloop": True}) == ("Connection refused", [b"here now"])
