"""Real lanes and the real engine on modelled links and a virtual clock."""

import bisect
import math
import random
from collections import deque
from dataclasses import replace

from splitter.engine.channel import Report, State, Terms
from splitter.engine.engine import Engine
from splitter.pacing.lane import Lane
from tests.lab.medium import Medium, Way

MBIT = 125_000
TICK = 0.001
SEGMENT = 1448
ACK_BYTES = 66
SHORTEST_TIMEOUT = 0.2
PING_TICKS = 20


class ModelTcp:
    """TCP with selective acknowledgements, slow start and pacing, which loss does not slow: as BBR is.

    Packets have no headers here, so a link of 20 Mbit/s carries 20 Mbit/s of payload.
    """

    def __init__(self, up, down, connections=1):
        self.up, self.down = up, down
        self.pacing_rate = math.inf
        self.unsent = self.written = self.acked = self.sacked = self.retransmitted = 0
        self._window = 10 * SEGMENT * connections
        self._in_network = 0
        self._next_departure = self._last_ack = 0.0
        self._acks = deque()
        self._unnoticed = deque()
        self._resend = deque()
        self._beyond_hole = {}
        self._number = 0

    def write(self, size):
        self.unsent += size
        self.written += size

    def receive(self, now):
        acks, unnoticed = self._acks, self._unnoticed
        while acks and acks[0][0] <= now:
            _, number, offset, size = acks.popleft()
            self._in_network -= size
            self._window += size
            self._beyond_hole[offset] = size
            self.sacked += size
            while size := self._beyond_hole.pop(self.acked, 0):
                self.acked += size
                self.sacked -= size
            while unnoticed and unnoticed[0][0] < number:
                self._notice_loss()
        while unnoticed and not acks and now - unnoticed[0][1] > SHORTEST_TIMEOUT:
            self._notice_loss()

    def _notice_loss(self):
        *_, offset, size = self._unnoticed.popleft()
        self._in_network -= size
        self._resend.append((offset, size))

    def transmit(self, now):
        while (self._resend or self.unsent) and self._in_network < self._window:
            if (at := max(now, self._next_departure)) >= now + TICK:
                return
            if self._resend:
                offset, size = self._resend.popleft()
                self.retransmitted += size
            else:
                offset, size = self.written - self.unsent, min(self.unsent, SEGMENT)
                self.unsent -= size
            self._next_departure = at + size / self.pacing_rate
            self._number += 1
            self._in_network += size
            if (arrival := self.up.carry(size, at)) is None:
                self._unnoticed.append((self._number, at, offset, size))
            else:
                # The next acknowledgement covers one that is lost.
                while (back := self.down.carry(ACK_BYTES, arrival)) is None:
                    arrival += TICK
                self._acks.append((back, self._number, offset, size))


class ModelLink:
    """A lane over a modelled TCP connection. Without `up` and `down`, a smooth link with an endless queue."""

    def __init__(self, mbit=None, rtt=0.002, *, up=None, down=None, budget=None, connections=1, **terms):
        up = up or Way(mbit, queue_bytes=math.inf)
        self.name = f"{up.mbit}Mbit"
        self.up, self.down = Medium(up), Medium(down or Way(delay_ms=1000 * rtt))
        self.tcp = ModelTcp(self.up, self.down, connections)
        self.terms = Terms(**terms)
        self.state = State.UP
        self.lane = Lane(budget)
        self.lane.expect((up.delay_ms + self.down.way.delay_ms) / 1000, connections, 0.0)
        self.payload_mbit = None
        """If set, payload arrives no faster than this."""
        self.rival_window = 0
        """The bytes that another sender keeps in flight on this link."""
        self.confirmed = 0
        self.waits = []
        self.pings = []
        self._confirmations = [(-math.inf, 0)]
        self._payload = 0.0
        self._frame_ends = deque()
        self._rival = deque()
        self._wake_at = 0.0
        self._reported_loss = 0

    @property
    def mbit(self):
        return self.up.way.mbit

    @mbit.setter
    def mbit(self, mbit):
        self.up.way = replace(self.up.way, mbit=mbit)

    def set_rtt(self, rtt):
        self.down.way = replace(self.down.way, delay_ms=1000 * rtt)

    def offer(self, rate, now):
        self.lane.offer(rate, now)
        self._wake_at = now

    def report(self, now):
        measurement, starved = self.lane.collect()
        return Report(self.state, "", measurement, self.confirmed, starved, condition=self.lane.condition)

    def tick(self, now, running=True):
        """The kernel and the link go on whether or not the sender's process is `running`."""
        tcp, ends = self.tcp, self._frame_ends
        tcp.receive(now)
        if self.rival_window or self._rival:
            self._tick_rival(now)
        if self.payload_mbit is not None:
            self._payload = min(self._payload, 1e5) + self.payload_mbit * MBIT * TICK
        if running and (now >= self._wake_at or (ends and ends[0] <= tcp.acked)):
            self._wake(now)
        tcp.transmit(now)
        self.waits.append(self.up.free_at - now)
        if len(self.waits) % PING_TICKS == 0:
            self.pings += _ping(self.up, self.down, now)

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
        up, down = Medium(self.up.way), Medium(self.down.way)
        idle = [rtt for tick in range(0, len(self.waits), PING_TICKS) for rtt in _ping(up, down, tick * TICK)]
        loaded, idle = ([rtt for at, rtt in pings if at >= start] for pings in (self.pings, idle))
        return _p95(loaded) - _p95(idle)


def _ping(up, down, now):
    there = up.carry(1, now)
    back = there and down.carry(1, there)
    return [(now, back - now)] if back else []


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
