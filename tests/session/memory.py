"""Two real sessions, joined in memory by links that delay, fall silent and close, on a virtual clock."""

import heapq
import itertools
import math
from collections import Counter
from functools import partial

from splitter.datagrams.seal import Seal
from splitter.pacing.lane import Lane
from splitter.session.outbox import Outbox
from splitter.session.path import UdpPath
from splitter.session.session import Session
from splitter.session.subflow import Subflow
from splitter.wire.codec import decode, encode
from splitter.wire.frames import Ack, Data, Hold

MBIT = 125_000
AMPLE_QUOTA = 1e9


class Clock:
    def __init__(self):
        self.now = 1.0
        self._events, self._order = [], itertools.count()

    def call_at(self, at, action):
        heapq.heappush(self._events, (at, next(self._order), action))

    def run(self, seconds, until=lambda: False):
        """Return the seconds that passed."""
        began = self.now
        while not until():
            if not self._events or self._events[0][0] > began + seconds:
                self.now = began + seconds
                break
            self.now, _, action = heapq.heappop(self._events)
            action()
        return self.now - began


class End:
    """One session, what has reached it, and the calls that the socket layer would make."""

    def __init__(self, clock):
        self.clock = clock
        self.session = Session(self._send_due)
        self.messages = Counter()
        self.session.handle(Hold, lambda message: self.messages.update([message.count]))

    def collect(self, flow, size):
        """Return the buffer that the flow's bytes arrive in."""
        buffer = bytearray(size)

        def sink(offset, payload):
            assert offset + len(payload) <= size
            buffer[offset : offset + len(payload)] = payload

        self.session.sinks[flow.number] = sink
        return buffer

    def open_subflow(self, priority):
        subflow = Subflow(self.session.backlog, Lane(), priority, lambda: None)
        subflow.lane.offer(AMPLE_QUOTA, self.clock.now)
        self._follow(subflow.next_send, partial(self._wake, subflow))
        self._follow(subflow.next_check, lambda: subflow.check_silence(self.clock.now))
        return subflow

    def add_path(self, subflow, path):
        subflow.path = path
        self._follow(path.next_report, lambda: path.report(self.clock.now))

    def pump(self, subflow):
        while self.session.send_next(subflow, self.clock.now):
            pass

    def _follow(self, deadline, action):
        def on_move(_):
            if (at := deadline.at) < math.inf:
                self.clock.call_at(at, lambda: deadline.at == at and action())

        deadline.on_move = on_move

    def _wake(self, subflow):
        subflow.wake(self.clock.now)
        self.pump(subflow)

    def _send_due(self):
        for subflow in self.session.due(self.clock.now):
            self.pump(subflow)


class MemoryConnection:
    """One end of a connection. As with TCP, frames keep their order, and closing loses those under way."""

    buffered = largest_received = heard_at = 0

    def __init__(self, end, subflow, link):
        self.writable, self.close_reason, self.peer = True, "", None
        self._end, self._subflow, self._link, self._outbox = end, subflow, link, Outbox(self)
        self._received = 0

    def open(self):
        self._end.session.add(self._subflow, self._outbox, self._end.clock.now)
        self._end.session.backlog.announce()

    def send(self, frame):
        encoded = encode(frame)
        self._link.tcp_bytes += len(encoded)
        self._link.carry(self._end, len(encoded), partial(self.peer.arrive, encoded))
        return len(encoded)

    def send_data(self, flow, offset, payload):
        self.send(Data(flow, offset, bytes(payload)))

    def arrive(self, encoded):
        if not (self.writable and self.peer.writable):
            return
        self.heard_at = now = self._end.clock.now
        if type(frame := decode(encoded)) is Ack:
            self._subflow.confirm(self._outbox, frame.received, now)
            self._end.pump(self._subflow)
        else:
            self._received += len(encoded)
            self._end.session.receive(self._subflow, frame, now)
            self.send(Ack(self._received))

    def close(self, reason):
        if self.writable:
            self.writable, self.close_reason = False, reason
            self._end.session.remove(self._subflow, self._outbox, self._end.clock.now)
            self._link.carry(self._end, 0, partial(self.peer.close, "the far end closed the connection"))

    def payload_for(self, size):
        return size

    def pace(self, rate):
        pass

    def tcp_info(self):
        return None


class MemoryLink:
    def __init__(self, world, mbit, rtt, priority):
        self._world, self._rate, self._delay, self._priority = world, mbit * MBIT, rtt / 2, priority
        self._free_at = dict.fromkeys((world.near, world.far), 0.0)
        self._held = None
        self.drops_packet = lambda packet: False
        self.udp_bytes = self.tcp_bytes = 0
        self.subflow = self._far_subflow = None
        self.connect()

    def connect(self):
        """One more connection, which starts a new subflow if the last one has closed."""
        near, far = self._world.near, self._world.far
        if self.subflow is None or not self.subflow.outboxes:
            self.subflow, self._far_subflow = (
                near.open_subflow(self._priority),
                far.open_subflow(self._priority),
            )
        ours, theirs = (
            MemoryConnection(near, self.subflow, self),
            MemoryConnection(far, self._far_subflow, self),
        )
        ours.peer, theirs.peer = theirs, ours
        ours.open()
        theirs.open()

    def with_udp(self):
        near, far = (self._world.near, self.subflow), (self._world.far, self._far_subflow)
        for ours, theirs in (near, far), (far, near):
            seal = Seal(b"secret", sender=ours is near)
            ours[0].add_path(ours[1], UdpPath(seal, 1472, partial(self._carry_packet, ours[0], *theirs)))
        return self

    def _carry_packet(self, sender, end, subflow, packet, _):
        def arrive():
            if end.session.receive_packets(subflow, [(packet, None)], end.clock.now):
                end.pump(subflow)

        if self._held is None and not self.drops_packet(packet):
            self.udp_bytes += len(packet)
            self.carry(sender, len(packet), arrive)

    def carry(self, sender, size, arrive):
        clock = self._world.clock
        self._free_at[sender] = max(self._free_at[sender], clock.now) + size / self._rate
        clock.call_at(self._free_at[sender] + self._delay, partial(self._arrive, arrive))

    def _arrive(self, arrive):
        if self._held is None:
            arrive()
        else:
            self._held.append(arrive)

    def fall_silent(self):
        self._held = self._held or []

    def resume(self):
        held, self._held = self._held or [], None
        for arrive in held:
            arrive()


class World:
    def __init__(self):
        self.clock = Clock()
        self.near, self.far = End(self.clock), End(self.clock)

    def link(self, mbit, rtt, priority=1):
        return MemoryLink(self, mbit, rtt, priority)

    def send(self, data, *, back=False):
        """Return the flow, and the buffer that it arrives in."""
        sender, receiver = (self.far, self.near) if back else (self.near, self.far)
        flow = sender.session.open_flow()
        buffer = receiver.collect(flow, len(data))
        flow.write(0, data)
        return flow, buffer

    def finish(self, *flows):
        """Return the seconds until all is confirmed."""
        seconds = self.clock.run(120, until=lambda: not any(flow.unconfirmed_bytes for flow in flows))
        assert not any(flow.unconfirmed_bytes for flow in flows)
        return seconds
