"""Keeps the kernel's TCP out of the way of a lane, which does the congestion control itself.

While nothing is lost, Reno does that best: it stays in slow start and follows the lane's window at once. But
Reno and CUBIC halve their window at each loss, which on a lossy radio link leaves a fraction of the capacity.
So the first loss brings BBR, if this user may choose it. BBR only follows while it is starting up: later it
paces by its own estimate, and idles the link every ten seconds. It is therefore started afresh in time.

BBR also sizes its window by the connection's shortest round trip ever, and starves once somebody else's queue
has made the round trip several times that. CUBIC takes over for as long as that lasts.
"""

import contextlib
import socket
import sys

from splitter.net.tcp_info import TcpInfo, read_tcp_info

SO_MAX_PACING_RATE = 47
NAME_LENGTH = 16
FASTEST_PACING = 2**31 - 1
# A pacing rate is passed on once it has changed by this part.
PACING_STEP = 0.04
# BBR is started afresh before its ten seconds are up, and sooner if it holds data back.
RESTART_SECONDS = 8.0
SOONEST_RESTART = 0.3
# BBR's window covers this multiple of the shortest round trip, plus this many seconds.
BBR_REACH_TRIPS = 3
BBR_REACH_SECONDS = 0.04


def running_algorithm(sock: socket.socket) -> str:
    """Empty if the kernel does not tell."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            return (
                sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, NAME_LENGTH).rstrip(b"\0").decode()
            )
    return ""


def choose_algorithm(sock: socket.socket, name: str) -> bool:
    """Return whether the kernel allowed it."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
            return True
    return False


class Congestion:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._bbr_runs = self._bbr_refused = False
        self._started_at = 0.0
        self._acked_at_resend: int | None = None
        self._pacing_rate = 0.0
        if (info := read_tcp_info(sock)) and not info.bytes_lost:
            choose_algorithm(self._socket, "reno")

    def review(self, info: TcpInfo, now: float) -> None:
        within_reach = info.rtt < BBR_REACH_TRIPS * info.min_rtt + BBR_REACH_SECONDS
        if not self._bbr_runs:
            if self._has_lost(info) and within_reach and not self._bbr_refused:
                self._start_bbr(now)
            return
        holds_back = info.notsent > 2 * info.mss
        if holds_back and not within_reach and choose_algorithm(self._socket, "cubic"):
            self._bbr_runs = False
            # Nobody would raise the last rate, and it would hold CUBIC to that for good.
            self._limit_pacing(FASTEST_PACING)
            return
        hinders = holds_back and info.pacing_rate < 0.9 * self._pacing_rate
        if now - self._started_at > (SOONEST_RESTART if hinders else RESTART_SECONDS):
            self._start_bbr(now)

    def _has_lost(self, info: TcpInfo) -> bool:
        """TCP also resends into a silence, when the packets may only be late. So an answer must come."""
        if not info.bytes_lost:
            self._acked_at_resend = None
            return False
        if self._acked_at_resend is None:
            self._acked_at_resend = info.bytes_acked
        return info.segs_sacked > 0 or info.bytes_acked > self._acked_at_resend

    def _start_bbr(self, now: float) -> None:
        self._started_at = now
        # Choosing BBR while it runs would change nothing.
        choose_algorithm(self._socket, "reno")
        # A route may forbid any change, and have BBR already.
        chosen = choose_algorithm(self._socket, "bbr")
        self._bbr_runs = chosen or running_algorithm(self._socket).startswith("bbr")
        if not self._bbr_runs:
            self._bbr_refused = True
            # It gives up less at a loss than Reno does, and regains it sooner on a long path.
            choose_algorithm(self._socket, "cubic")
        rate, self._pacing_rate = self._pacing_rate, 0.0
        self.pace(rate)

    def pace(self, rate: float) -> None:
        """Have the kernel space packets out, so that a frame does not hit a short queue in one burst.

        Only BBR is paced. Reno and CUBIC would then also pace by their own window, and hold frames up.
        """
        if abs(rate - self._pacing_rate) > PACING_STEP * self._pacing_rate and self._bbr_runs:
            self._pacing_rate = rate
            self._limit_pacing(rate)

    def _limit_pacing(self, rate: float) -> None:
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, int(min(rate, FASTEST_PACING)))
