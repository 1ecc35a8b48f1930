"""The kernel's account of a TCP connection: Linux's `struct tcp_info`."""

import fcntl
import socket
import struct
import sys
import termios
from typing import NamedTuple, Protocol

# The fields we use, with padding over the rest.
_LAYOUT = struct.Struct("=3xB12xI4xIIII24xII8xI8xI8xQ8xQQIIII48xQQI4xII")
# The struct has grown with the kernel, which hands out as much of it as it has.
SIZE_SINCE_4_6 = 160
SIZE_SINCE_4_19 = 224
SIZE_SINCE_5_4 = _LAYOUT.size
_TOTAL_RETRANS = struct.Struct("=100xI")
_LARGEST_WINDOW = 1 << 30
_NO_SAMPLE = 0xFFFFFFFF
# IP and TCP headers with the timestamp option.
IPV4_HEADER_BYTES = 52
IPV6_HEADER_BYTES = 72


class HasOptions(Protocol):
    """A socket, or the stand-in for one that a transport gives out."""

    def getsockopt(self, level: int, option: int, length: int, /) -> bytes: ...

    def fileno(self) -> int: ...


class BorrowedSocket(socket.socket):
    """A transport's socket, for as long as that is open. uvloop's own stand-in builds one at each call."""

    def __init__(self, lender: socket.socket) -> None:
        super().__init__(lender.family, lender.type, lender.proto, lender.fileno())

    def __del__(self) -> None:
        self.detach()


class TcpInfo(NamedTuple):
    """Sizes are bytes and times seconds."""

    unanswered_probes: int
    """Keep-alive or zero-window probes in a row."""
    mss: int
    segs_unacked: int
    segs_sacked: int
    """Of the unacknowledged segments, those that have arrived behind a lost one."""
    segs_lost: int
    segs_resent: int
    window_threshold: int
    """The receive window stays below this. It grows as packets arrive, up to the clamp."""
    rtt_microseconds: int
    """Smoothed over about eight acknowledgements."""
    congestion_window: int
    """In segments."""
    receiver_rtt_microseconds: int
    """From our acknowledgement to the data that echoes it. Zero until measured."""
    pacing_rate: int
    bytes_acked: int
    """On the side that connected, the SYN counts as one."""
    bytes_received: int
    segs_out: int
    segs_in: int
    notsent: int
    min_rtt_microseconds: int
    bytes_sent: int
    """Retransmissions included."""
    bytes_retransmitted: int
    segs_duplicated: int
    """Retransmissions that the peer had already."""
    reordered_in: int
    """Packets received behind a gap."""
    peer_window: int

    @property
    def rtt(self) -> float:
        return self.rtt_microseconds / 1e6

    @property
    def min_rtt(self) -> float:
        return self.rtt if self.min_rtt_microseconds == _NO_SAMPLE else self.min_rtt_microseconds / 1e6

    @property
    def bytes_unacked(self) -> int:
        return max(self.bytes_sent - self.bytes_retransmitted - self.bytes_acked, 0)

    @property
    def bytes_sacked(self) -> int:
        """An estimate, since the kernel counts segments and not all are full."""
        return self.segs_sacked and self.bytes_unacked * self.segs_sacked // max(self.segs_unacked, 1)

    @property
    def bytes_lost(self) -> int:
        """A retransmission counts until it turns out to have been needless."""
        return max(self.bytes_retransmitted - self.segs_duplicated * self.mss, 0)

    @property
    def room(self) -> int:
        """The bytes that the congestion window would let out now."""
        in_network = self.segs_unacked - self.segs_sacked - self.segs_lost + self.segs_resent
        return (self.congestion_window - in_network) * self.mss

    def shuts_out(self, queued: int) -> bool:
        """Whether the peer has no room for the send queue. A full one may also drop bytes already sent."""
        return self.peer_window < min(self.mss, queued)


def read_tcp_info(sock: HasOptions) -> TcpInfo | None:
    """None if the socket is closed or the system does not tell."""
    if sys.platform != "linux":
        return None
    try:
        raw = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, SIZE_SINCE_5_4)
        if len(raw) == _LAYOUT.size:
            return TcpInfo._make(_LAYOUT.unpack(raw))
        return _complete(raw, sock) if len(raw) >= SIZE_SINCE_4_6 else None
    except (OSError, ValueError):
        return None


def _complete(raw: bytes, sock: HasOptions) -> TcpInfo:
    """Estimates the fields that a kernel before 5.4 leaves out."""
    info = TcpInfo._make(_LAYOUT.unpack(raw.ljust(_LAYOUT.size, b"\0")))
    # Bytes that wait while none are under way can only be waiting for the peer's window.
    info = info._replace(peer_window=0 if info.notsent and not info.segs_unacked else _LARGEST_WINDOW)
    if len(raw) >= SIZE_SINCE_4_19:
        return info
    resent = _TOTAL_RETRANS.unpack_from(raw)[0] * info.mss
    under_way = max(read_send_queue(sock) - info.notsent, 0)
    return info._replace(bytes_sent=info.bytes_acked + under_way + resent, bytes_retransmitted=resent)


def billing_problem() -> str | None:
    """Why a monthly cap cannot be kept on this system."""
    with socket.socket() as trial:
        if read_tcp_info(trial) is None:
            return "this system does not count a connection's bytes: a monthly cap needs Linux 4.6 or later"
    return None


def read_send_queue(sock: HasOptions) -> int:
    """Bytes written to the socket and not yet acknowledged. Only for a socket that has a TcpInfo."""
    return int.from_bytes(fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4)), sys.byteorder)


class Bill:
    """What a provider counts for one connection: both directions, with packet headers."""

    def __init__(self, ipv6: bool) -> None:
        self.total = 0
        self._header = IPV6_HEADER_BYTES if ipv6 else IPV4_HEADER_BYTES
        self._packets = 0

    def update(self, info: TcpInfo) -> int:
        """Return the bytes added to the total."""
        # The kernel counts packets in 32 bits, which wrap after about 6 TB.
        self._packets += (info.segs_out + info.segs_in - self._packets) % 2**32
        before = self.total
        # An old kernel's bytes are estimated, and the estimate can fall.
        self.total = max(before, info.bytes_sent + info.bytes_received + self._header * self._packets)
        return self.total - before
