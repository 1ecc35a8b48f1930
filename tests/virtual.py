"""Real lanes and the real engine on modelled links and a virtual clock."""

from collections import deque

from splitter.engine.channel import Report, State, Terms
from splitter.engine.engine import Engine
from splitter.pacing.lane import Lane

MBIT = 125_000
TICK = 0.001


class ModelLink:
    """A first-in, first-out bottleneck of `mbit`, with an endless queue, behind a round trip of `rtt`."""

    def __init__(self, mbit, rtt=0.002, *, priority=1, limit=None, weight=1.0, budget=0.010):
        self.name = f"{mbit}Mbit"
        self.mbit, self.rtt = mbit, rtt
        self.terms = Terms(priority, limit, weight)
        self.state = State.UP
        self.lane = Lane(budget)
        self.payload_mbit = None
        """If set, payload arrives no faster than this."""
        self.rival_window = 0
        """The bytes that another sender keeps in flight on this link."""
        self.confirmations = []
        self.waits = []
        self._payload = 0.0
        self._free_at = 0.0
        self._under_way = deque()
        self._rival_in_flight = 0

    def offer(self, rate, now):
        self.lane.offer(rate, now)

    def report(self, now):
        measurement, starved = self.lane.collect()
        return Report(self.state, "", measurement, self.lane.confirmed_bytes, starved)

    def tick(self, now):
        while self._under_way and self._under_way[0][0] <= now:
            _, size, ours = self._under_way.popleft()
            if ours:
                self.lane.confirm(size, now)
                self.confirmations.append((now, size))
            else:
                self._rival_in_flight -= size
        while self._rival_in_flight < self.rival_window:
            self._rival_in_flight += 1448
            self._enqueue(1448, now, ours=False)
        self._payload = float("inf") if self.payload_mbit is None else min(self._payload, 1e5)
        self._payload += (self.payload_mbit or 0) * MBIT * TICK
        while size := self.lane.allowance(now):
            if self._payload < size:
                self.lane.starve(now)
                break
            self._payload -= size
            self.lane.sent(size, now)
            self._enqueue(size, now, ours=True)
        self.waits.append((now, max(self._free_at - now, 0)))

    def _enqueue(self, size, now, ours):
        self._free_at = max(self._free_at, now) + size / (self.mbit * MBIT)
        self._under_way.append((self._free_at + self.rtt, size, ours))

    def carried_mbit(self, start, end):
        return sum(size for at, size in self.confirmations if start <= at < end) / (end - start) / MBIT

    def p95_wait(self, start=0.0):
        waits = sorted(wait for at, wait in self.waits if at >= start)
        return waits[int(0.95 * len(waits))]


class World:
    def __init__(self, policy, *links):
        self.links = links
        self.records = []
        self.engine = Engine(policy, self.records.append)
        self._ticks = 0
        for link in links:
            self.engine.add(link)

    @property
    def now(self):
        return self._ticks * TICK

    def run(self, seconds):
        """Return the newest record."""
        for _ in range(round(seconds / TICK)):
            if self._ticks % round(self.engine.policy.round_seconds / TICK) == 0:
                self.engine.step(self.now)
            for link in self.links:
                link.tick(self.now)
            self._ticks += 1
        return self.records[-1]

    def carried(self, seconds):
        """Each link's Mbit/s over the last `seconds`."""
        return [link.carried_mbit(self.now - seconds, self.now) for link in self.links]


def allocation(record):
    return [link.allocation / MBIT for link in record.links]
