"""Which of the kernel's congestion controls runs beneath a lane's window.

While nothing is lost, the window decides and the kernel should stay out of its way. Reno does: it follows the
window up at once, whereas BBR idles the link every ten seconds and CUBIC takes our small queue as a reason to
grow slowly. Once lost packets make Reno hold data back, the system's own choice takes over. The exception
is a queue that a loss-based rival fills, where BBR would starve.
"""

import contextlib
import socket
import sys

from splitter.net.tcp_info import TcpInfo
from splitter.pacing.baseline import Baseline

# Reviews in a row with data waiting in the socket. Stray resends, which reordering causes too, are no reason.
HINDERED_AFTER = 3
_NAME_LENGTH = 16
_TRANSPARENT = b"reno"


class Congestion:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._hindered = self._retransmitted = 0
        self._systems = self._current = b""
        if sys.platform == "linux":
            with contextlib.suppress(OSError):
                name = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, _NAME_LENGTH)
                self._systems = self._current = name.rstrip(b"\0")
        self._use(_TRANSPARENT)

    def review(self, info: TcpInfo, base: Baseline) -> None:
        if info.bytes_retransmitted > self._retransmitted:
            self._retransmitted = info.bytes_retransmitted
            base.note_loss()
        self._hindered = self._hindered + 1 if info.bytes_retransmitted and info.notsent else 0
        if self._hindered < HINDERED_AFTER:
            return
        if base.shared and self._systems.startswith(b"bbr"):
            # Only Reno is open to every user.
            self._use(b"cubic", _TRANSPARENT)
        else:
            self._use(self._systems)

    def _use(self, *choices: bytes) -> None:
        if self._systems and choices[0] != self._current:
            self._current = choices[0]
            for name in choices:
                with contextlib.suppress(OSError):
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)
                    return
