"""Both ends of a stream and the real engine, on the lab's packet model and a virtual clock.

The encoder never resends, so whatever arrives is the work of the two ends alone.
"""

import heapq
import itertools
from dataclasses import replace

from yarl import URL

from splitter.engine.policy import Policy
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.links.usage import UsageLedger
from splitter.live import srt, srtla
from splitter.live.groups import Groups
from splitter.live.link import StreamLink
from splitter.live.session import StreamSession
from tests.lab.medium import Medium
from tests.live.packets import PAYLOAD, data

TICK = 0.001
HEADERS = 42


class ModelLink(StreamLink):
    def __init__(self, world, spec, context, path):
        super().__init__(spec, context, world.session.queue)
        self.world, self.up, self.down = world, Medium(path.up), Medium(path.down)
        self.wire_bytes = 0
        self.ack_pause = self.acked_at = 0.0
        """The receiver withholds this link's acknowledgements for so long after each that it sends."""

    async def run(self):
        raise AssertionError("the world drives a modelled link")

    def transmit(self, packet):
        world = self.world
        self.wire_bytes += len(packet) + HEADERS
        world.carry(self.up, packet, lambda: world.groups.from_link(packet, self, world.now))

    def set_mbit(self, mbit):
        self.up.way = replace(self.up.way, mbit=mbit)

    def set_loss(self, loss):
        self.up.way, self.down.way = replace(self.up.way, loss=loss), replace(self.down.way, loss=loss)


class World:
    def __init__(self, paths, latency=1.0, terms=(), policy=None, smallest=0):
        """`terms` has each link's fields of LinkSpec. The carriers drop packets under `smallest` bytes."""
        self.now, self.latency = 0.0, latency
        self._smallest = smallest
        self.born, self.arrived, self.records = [], {}, []
        self._events, self._order = [], itertools.count()
        self._owed = self._tick_at = 0.0
        self.session = StreamSession(
            policy or Policy(), bytes(range(256)), lambda packet: None, self.records.append
        )
        self.session.queue.latency = latency
        context = LinkContext(UsageLedger(None))
        for number, (path, given) in enumerate(itertools.zip_longest(paths, terms, fillvalue={})):
            spec = LinkSpec(f"link{number}", URL("srtla://receiver:5000"), **given)
            self.session.add(ModelLink(self, spec, context, path))
        self.links = self.session.links
        self.start_receiver()
        self.run(1, mbit=0)

    def start_receiver(self):
        self.groups = Groups(repr(self.now).encode(), self._reply, lambda group_id: self)

    def _reply(self, packet, link):
        if packet[:2] == srtla.LINK_ACK:
            if self.now < link.acked_at + link.ack_pause:
                return
            link.acked_at = self.now
        self.carry(link.down, packet, lambda: self.session.from_link(packet, link, self.now))

    def send(self, packet):
        """As the receiver's outlet."""
        self.arrived.setdefault(srt.sequence(packet), self.now)

    def carry(self, medium, packet, deliver):
        if (
            len(packet) >= self._smallest
            and (at := medium.carry(len(packet) + HEADERS, self.now)) is not None
        ):
            heapq.heappush(self._events, (at, next(self._order), deliver))

    def run(self, seconds, mbit):
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            while self._events and self._events[0][0] <= self.now:
                heapq.heappop(self._events)[2]()
            self._owed += mbit * 125_000 * TICK / PAYLOAD
            while self._owed >= 1:
                self._owed -= 1
                self.session.from_encoder(data(len(self.born)), self.now)
                self.born.append(self.now)
            if self.now >= self._tick_at:
                self.session.tick(self.now)
                self._tick_at = self.now + self.session.wait - TICK / 2
            self.groups.release(self.now)

    def freeze(self, seconds):
        """The host runs neither end for a while, and the sender's timer is the first to notice."""
        self.now += seconds
        self.session.tick(self.now)

    def missed(self, since=0.0):
        """The share of the packets that did not arrive in time, once the rest have had time to."""
        self.run(self.latency, mbit=0)
        late = [
            self.arrived.get(number, float("inf")) > born + self.latency
            for number, born in enumerate(self.born)
            if born >= since
        ]
        return sum(late) / len(late)

    @property
    def safe_mbit(self):
        return self.session.demand.safe / 125_000

    @property
    def overhead(self):
        """Bytes sent for each byte of the stream."""
        return sum(link.wire_bytes for link in self.links) / (len(self.born) * PAYLOAD)

    @property
    def out_of_order(self):
        """The share of the packets that the listener got right after a higher one."""
        return sum(b < a for a, b in itertools.pairwise(self.arrived)) / len(self.arrived)
