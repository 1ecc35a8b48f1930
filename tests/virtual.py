"""Real lanes and the real engine on modelled links and a virtual clock."""

import bisect
import math
import random
from collections import deque
from dataclasses import replace

from splitter.engine.channel import Report, State, Terms
from splitter.engine.engine import Engine
from splitter.pacing.lane import Lane
from splitter.send.socket.link import CONNECTIONS_ON_LONG_PATH, LONG_RTT
from tests.lab.medium import Medium, Way
from tests.model_tcp import SEGMENT, TICK, ModelCubic, ModelTcp

MBIT = 125_000
PING_TICKS = 20


class ModelLink:
    """A lane over a modelled TCP connection. Without `up` and `down`, a smooth link with an endless queue."""

    def __init__(self, mbit=None, rtt=0.002, *, up=None, down=None, budget=None, connections=1, **terms):
        up = up or Way(mbit, queue_bytes=math.inf)
        self.name = f"{up.mbit or up.policer_mbit:.3g}Mbit"
        self.up, self.down = Medium(up), Medium(down or Way(delay_ms=1000 * rtt))
        self.terms = Terms(**terms)
        self.state = State.UP
        self._budget, self._connections = budget, connections
        self.start_afresh(0.0)
        self.rival_window = 0
        """The bytes that another sender keeps in flight on this link."""
        self.neighbour = None
        self.confirmed = 0
        self.waits = []
        self.pings = []
        """Each has its start, its round trip, and the part of that spent in the bottleneck's queue."""
        self._pinger = _Pinger(self.up, self.down, self.pings)
        self._confirmations = [(-math.inf, 0)]
        self._payload = 0.0
        self._frame_ends = deque()
        self._rival = deque()
        self._wake_at = 0.0
        self._reported_loss = 0

    def start_afresh(self, now):
        """With a new lane, whose handshake has met the queues that stand now.

        With `connections=None`, it gets as many as a link to a receiver would.
        """
        ways = self.up, self.down
        rtt = sum(each.way.delay_ms / 1000 + max(each.free_at - now, 0) for each in ways)
        self.lane = Lane(self._budget)
        connections = self._connections or (CONNECTIONS_ON_LONG_PATH if rtt > LONG_RTT else 1)
        self.tcp = ModelTcp(self.up, self.down, connections)
        self.lane.expect(rtt, connections, now)
        self.payload_mbit = None
        """If set, payload arrives no faster than this."""

    @property
    def mbit(self):
        return self.up.way.mbit

    @mbit.setter
    def mbit(self, mbit):
        self.up.way = replace(self.up.way, mbit=mbit)

    def set_rtt(self, rtt):
        self.down.way = replace(self.down.way, delay_ms=1000 * rtt)

    def add_neighbour(self, *, downloading=False):
        self.neighbour = ModelCubic(self.down, self.up) if downloading else ModelCubic(self.up, self.down)

    def offer(self, rate, now):
        self.lane.offer(rate, now)
        self._wake_at = now

    def report(self, now):
        measurement, starved = self.lane.collect()
        known = {"rtt": self.lane.rtt, "base_rtt": self.lane.base_rtt, "condition": self.lane.condition}
        return Report(self.state, "", measurement, self.confirmed, starved, **known)

    def tick(self, now, running=True):
        """The kernel and the link go on whether or not the sender's process is `running`."""
        tcp, ends = self.tcp, self._frame_ends
        tcp.receive(now)
        if self.rival_window or self._rival:
            self._tick_rival(now)
        if self.neighbour:
            self.neighbour.receive(now)
            self.neighbour.transmit(now)
        if self.payload_mbit is not None:
            self._payload = min(self._payload, 1e5) + self.payload_mbit * MBIT * TICK
        if running and (now >= self._wake_at or (ends and ends[0] <= tcp.acked)):
            self._wake(now)
        tcp.transmit(now)
        self.waits.append(self.up.free_at - now)
        self._pinger.tick(len(self.waits), now)

    def _wake(self, now):
        lane, tcp, ends = self.lane, self.tcp, self._frame_ends
        if ends and ends[0] <= tcp.acked and lane.silence(now) > lane.stall_seconds:
            lane.skip_flight(now)
        while ends and ends[0] <= tcp.acked:
            self.confirmed = ends.popleft()
        self._confirmations.append((now, self.confirmed))
        lost, self._reported_loss = tcp.retransmitted - self._reported_loss, tcp.retransmitted
        lane.update(now, tcp.written - self.confirmed - tcp.sacked, lost, tcp.unsent)
        tcp.pacing_rate = lane.pacing_rate if tcp.retransmitted else math.inf
        while size := lane.allowance(now):
            if self.payload_mbit is not None:
                if self._payload < size:
                    lane.starve(now)
                    self._wake_at = now
                    return
                self._payload -= size
            size = round(size / SEGMENT) * SEGMENT if size > SEGMENT else size
            lane.sent(size, now)
            tcp.write(size)
            ends.append(tcp.written)
        self._wake_at = math.inf if lane.wait is None else now + lane.wait

    def _tick_rival(self, now):
        while self._rival and self._rival[0] <= now:
            self._rival.popleft()
        while len(self._rival) * SEGMENT < self.rival_window:
            self._rival.append(self.up.carry(SEGMENT, now) + self.down.way.delay_ms / 1000)

    def confirmed_between(self, start, end):
        first, last = (bisect.bisect_left(self._confirmations, (at,)) - 1 for at in (start, end))
        return self._confirmations[last][1] - self._confirmations[first][1]

    def carried_mbit(self, start, end):
        return self.confirmed_between(start, end) / (end - start) / MBIT

    def goodput(self, start, end):
        """As a share of what the link offered."""
        return self.confirmed_between(start, end) / self.up.way.offered_bytes(start, end)

    def p95_wait(self, start=0.0):
        """In the bottleneck's queue."""
        return max(_p95(self.waits[round(start / TICK) :]), 0)

    def added_ping(self, start=0.0):
        """The 95th percentile of a ping beside the transfer, less that on the same link when idle."""
        idle = _Pinger(Medium(self.up.way), Medium(self.down.way), [])
        for tick in range(len(self.waits)):
            idle.tick(tick, tick * TICK)
        loaded, alone = ([rtt for at, rtt, _ in pings if at >= start] for pings in (self.pings, idle.pings))
        return _p95(loaded) - _p95(alone)

    def ping_in_queue(self, start=0.0):
        """What the queue adds to that percentile. It compares the same pings, so luck hardly moves it."""
        pings = [(rtt, wait) for at, rtt, wait in self.pings if at >= start]
        return _p95([rtt for rtt, _ in pings]) - _p95([rtt - wait for rtt, wait in pings])


class _Pinger:
    def __init__(self, up, down, pings):
        self._up, self._down, self.pings, self._crossing = up, down, pings, deque()

    def tick(self, count, now):
        if count % PING_TICKS == 0:
            wait = max(self._up.free_at - now, 0)
            if there := self._up.carry(1, now):
                self._crossing.append((there, now, wait))
        while self._crossing and self._crossing[0][0] <= now:
            there, at, wait = self._crossing.popleft()
            if back := self._down.carry(1, there):
                self.pings.append((at, back - at, wait))


def _p95(values):
    return sorted(values)[int(0.95 * len(values))]


class World:
    def __init__(self, policy, *links, pause=0.0, seed=0):
        """On a busy host, the process runs and waits in turn, each for `pause` seconds on average."""
        self.links = links
        self.records = []
        self.engine = Engine(policy, self.records.append)
        self._ticks = self._next_round = 0
        self._pause, self._pick, self._running = pause, random.Random(seed), True
        for link in links:
            self.engine.add(link)

    @property
    def now(self):
        return self._ticks * TICK

    def run(self, seconds):
        """Return the newest record."""
        for _ in range(round(seconds / TICK)):
            now = self._ticks * TICK
            if self._pause and self._pick.random() < TICK / self._pause:
                self._running = not self._running
            if self._ticks >= self._next_round and (self._running or not self.records):
                self._next_round = self._ticks + round(self.engine.policy.round_seconds / TICK)
                self.engine.step(now)
            for link in self.links:
                link.tick(now, self._running)
            self._ticks += 1
        return self.records[-1]

    def stall(self, seconds):
        """The process stands still, once."""
        self._running = False
        self.run(seconds)
        self._running = True

    def carried(self, seconds):
        """Each link's Mbit/s over the last `seconds`."""
        return [link.carried_mbit(self.now - seconds, self.now) for link in self.links]


def allocation(record):
    return [link.allocation / MBIT for link in record.links]
