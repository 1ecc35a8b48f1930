"""Room in the window for delay that arises in this process, not in the network.

When the sender is short of CPU, frames and confirmations wait for its event loop. The window would take
that for a queue and shrink, and smaller frames cost more CPU still. The kernel's own round trip tells the two
apart.
"""

from splitter.net.tcp_info import TcpInfo

BUSY = 0.5
# In delay budgets.
STEP = 0.5
MOST = 4.0
EMPTY_QUEUE = 0.7
DECAY = 0.7


class Slack:
    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._seconds = 0.0
        self._last: tuple[float, float] | None = None

    def review(self, info: TcpInfo, now: float, cpu_time: float) -> float:
        """Call once a round. Return the seconds to allow on top of the budget."""
        then, cpu_time_then = self._last or (now, cpu_time)
        self._last = (now, cpu_time)
        busy = cpu_time - cpu_time_then > BUSY * (now - then)
        if busy and info.rtt - info.min_rtt < EMPTY_QUEUE * self._budget:
            self._seconds = min(self._seconds + STEP * self._budget, MOST * self._budget)
        else:
            self._seconds *= DECAY
        return self._seconds
