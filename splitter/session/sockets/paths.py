"""The sockets of UDP paths: one for each of the sender's links, and one for each of the receiver's ports."""

import socket
from collections.abc import Callable

from splitter.datagrams.seal import ID_BYTES, Seal, load_cipher
from splitter.net import udp
from splitter.net.dial import WayOut
from splitter.net.resolver import Address
from splitter.session.path import UdpPath
from splitter.session.sockets.connection import Connection
from splitter.session.sockets.driver import SocketSession
from splitter.session.subflow import Subflow

# A TCP segment's header and timestamps, less UDP's header.
ROOM_BEYOND_MSS = 24
ETHERNET_MSS = 1428
# IPv6's and UDP's headers, so that a cap is never overrun.
HEADER_BYTES = 48

Packets = list[tuple[bytes, object]]


def largest_packet(connection: Connection) -> int:
    """TCP has learnt of the path's MTU, and of any router that clamps it."""
    return (info.mss if (info := connection.tcp_info()) else ETHERNET_MSS) + ROOM_BEYOND_MSS


class LinkPort:
    """The sender's. Its socket is opened by the first packet, so a link without datagrams has none."""

    def __init__(
        self, via: str | None, connection: Connection, secret: bytes, on_packets: Callable[[Packets], None]
    ) -> None:
        self.path = UdpPath(Seal(secret, sender=True), largest_packet(connection), self._transmit)
        self._way, self._peer = WayOut(via), connection.peer
        self._on_packets = on_packets
        self._port: udp.UdpPort | None = None
        self._packets: Packets = []
        self._unbilled = 0
        self._closed = False

    def take_billed(self) -> int:
        billed, self._unbilled = self._unbilled, 0
        return billed

    def close(self) -> None:
        self._closed = True
        if self._port is not None:
            self._port.close()

    def _transmit(self, packet: bytes, _: object) -> None:
        if self._port is None and not self._closed and self._peer is not None:
            host, port, *ipv6 = self._peer
            address = Address(
                socket.AF_INET6 if ipv6 else socket.AF_INET, host, str(ipv6[1] or "") if ipv6 else ""
            )
            try:
                self._port = udp.UdpPort(
                    udp.connect_any([address], port, self._way), self._read, self._end_batch
                )
            except OSError:
                return
        if self._port is not None and not self._closed:
            self._unbilled += len(packet) + HEADER_BYTES
            self._port.send(packet)

    def _read(self, packet: bytes, _: udp.Origin) -> None:
        self._unbilled += len(packet) + HEADER_BYTES
        self._packets.append((packet, None))

    def _end_batch(self) -> None:
        packets, self._packets = self._packets, []
        self._on_packets(packets)


class SharedPort:
    """The receiver's. A packet that belongs to no path, or fails its check, gets no answer."""

    def __init__(self, opened: socket.socket) -> None:
        load_cipher()
        self._port = udp.UdpPort(opened, self._read, self._end_batch)
        self._routes: dict[bytes, tuple[SocketSession, Subflow]] = {}
        self._batches: dict[tuple[SocketSession, Subflow], Packets] = {}

    def attach(
        self, session: SocketSession, subflow: Subflow, connection: Connection, secret: bytes
    ) -> Callable[[], object]:
        """Returns what to call when the subflow has closed."""
        path = UdpPath(Seal(secret, sender=False), largest_packet(connection), self._transmit)
        if path.path_id in self._routes:
            return lambda: None
        self._routes[path.path_id] = session, subflow
        session.attach_path(subflow, path)
        return lambda: self._routes.pop(path.path_id, None)

    def close(self) -> None:
        self._port.close()

    def _transmit(self, packet: bytes, origin: udp.Origin | None) -> None:
        if origin is not None:
            self._port.reply(packet, origin)

    def _read(self, packet: bytes, origin: udp.Origin) -> None:
        if route := self._routes.get(packet[:ID_BYTES]):
            self._batches.setdefault(route, []).append((packet, origin))

    def _end_batch(self) -> None:
        batches, self._batches = self._batches, {}
        for (session, subflow), packets in batches.items():
            session.on_packets(subflow, packets)
