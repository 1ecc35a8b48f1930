"""The kernel's account of a TCP connection: Linux's `struct tcp_info`."""

import fcntl
import socket
import struct
import sys
import termios
from typing import NamedTuple, Protocol

# The fields we use, with padding over the rest. `snd_wnd`, the last, came with Linux 5.4.
_LAYOUT = struct.Struct("=3xB12xI48xI48xQQIIII48xQQ12xI")
_NO_SAMPLE = 0xFFFFFFFF
# IP and TCP headers with the timestamp option.
IPV4_HEADER_BYTES = 52
IPV6_HEADER_BYTES = 72


class HasOptions(Protocol):
    """A socket, or the stand-in for one that a transport gives out."""

    def getsockopt(self, level: int, option: int, length: int, /) -> bytes: ...

    def fileno(self) -> int: ...


class TcpInfo(NamedTuple):
    """Sizes are bytes and times seconds."""

    unanswered_probes: int
    """Keep-alive or zero-window probes in a row."""
    mss: int
    rtt: float
    """Smoothed over about eight acknowledgements."""
    bytes_acked: int
    """On the side that connected, the SYN counts as one."""
    bytes_received: int
    segs_out: int
    segs_in: int
    notsent: int
    min_rtt: float
    bytes_sent: int
    """Retransmissions included."""
    bytes_retransmitted: int
    peer_window: int

    def shuts_out(self, queued: int) -> bool:
        """Whether the peer has no room for the send queue. A full one may also drop bytes already sent."""
        return self.peer_window < min(self.mss, queued)


def read_tcp_info(sock: HasOptions) -> TcpInfo | None:
    """None if the socket is closed or the system does not tell."""
    if sys.platform != "linux":
        return None
    try:
        raw = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _LAYOUT.size)
    except (OSError, ValueError):
        return None
    if len(raw) < _LAYOUT.size:
        return None
    probes, mss, rtt, *counts, min_rtt, sent, resent, window = _LAYOUT.unpack(raw)
    acked, received, out, in_, notsent = counts
    lowest = rtt if min_rtt == _NO_SAMPLE else min_rtt
    return TcpInfo(
        probes,
        mss,
        rtt / 1e6,
        acked,
        received,
        out,
        in_,
        notsent,
        lowest / 1e6,
        sent,
        resent,
        window,
    )


def read_send_queue(sock: HasOptions) -> int:
    """Bytes written to the socket and not yet acknowledged. Only for a socket that has a TcpInfo."""
    return int.from_bytes(fcntl.ioctl(sock.fileno(), termios.TIOCOUTQ, bytes(4)), sys.byteorder)


def billed_bytes(info: TcpInfo, ipv6: bool) -> int:
    """What a provider counts for the connection so far: both directions, with packet headers."""
    header = IPV6_HEADER_BYTES if ipv6 else IPV4_HEADER_BYTES
    return info.bytes_sent + info.bytes_received + header * (info.segs_out + info.segs_in)
