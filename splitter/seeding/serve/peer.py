"""A downloading address as a channel: one lane, however many connections share it."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from splitter.engine.channel import Measurement, Outcome, Report, State, Terms
from splitter.links.paced_writer import PacedWriter, Pump
from splitter.pacing.lane import Lane
from splitter.pacing.meter import TOLERANCE
from splitter.pacing.window import PACKET

# The shortest target queue, in seconds. It is longer than an uplink's, because one event loop polls for every
# peer, and its lateness looks like queueing.
LEAST_QUEUE = 0.025
# A measurement spans several rounds. A capacity read off a few packets is too low as often as too high,
# but only the low readings would stick.
SHORTEST_STRETCH = 0.4
LONGEST_STRETCH = 4.0
STRETCH_BYTES = 16 * PACKET
BLOCK_SECONDS = 0.1
SMALLEST_BLOCK = 16 << 10
LARGEST_BLOCK = 1 << 20


class Peer:
    terms = Terms()

    def __init__(self, address: str) -> None:
        self.name = address
        self.writers: set[PacedWriter] = set()
        # Hundreds of peers have a few packets a second each. Smaller frames would be all headers and CPU.
        self._lane = Lane(least_queue=LEAST_QUEUE, smallest_frame=PACKET)
        self._pump = Pump(self._lane)
        self._downloads: set[PacedWriter] = set()
        self._delivered_on_closed = 0
        self._wanted_data = False
        self._measured_at = 0.0
        self._measured_bytes = 0
        self._last_rate = 0.0

    @property
    def block_size(self) -> int:
        """How much of a file each download reads at a time. Following the quota bounds the memory."""
        size = self._lane.quota * BLOCK_SECONDS / max(len(self._downloads), 1)
        return int(min(max(size, SMALLEST_BLOCK), LARGEST_BLOCK))

    def attach(self, transport: asyncio.WriteTransport) -> PacedWriter:
        self.writers.add(writer := self._pump.attach(transport))
        return writer

    def detach(self, writer: PacedWriter) -> None:
        writer.close()
        self.writers.remove(writer)
        self._delivered_on_closed += writer.confirmed

    @contextmanager
    def downloading(self, writer: PacedWriter) -> Iterator[None]:
        self._downloads.add(writer)
        try:
            yield
        finally:
            self._downloads.remove(writer)

    def has_changed(self, now: float) -> bool:
        """Since the last round, it has begun or ceased to want data."""
        return self._wants_data(now) != self._wanted_data

    def _wants_data(self, now: float) -> bool:
        reading = any(not writer.refused for writer in self._downloads)
        return reading and self._lane.silence(now) <= self._lane.stall_seconds

    def offer(self, rate: float, now: float) -> None:
        if rate != self._lane.quota:
            self._lane.offer(rate, now)
            self._pump.wake()

    def report(self, now: float) -> Report:
        # A pause between requests, or a full receive buffer, says nothing about the peer's link. Taking
        # it for a capacity would lower the quota, then the capacity, and so on down. The peer sits out.
        self._wanted_data = self._wants_data(now)
        return Report(
            state=State.UP if self._wanted_data else State.STALLED,
            measurement=self._measure(now),
            delivered_bytes=self._delivered_on_closed + sum(writer.confirmed for writer in self.writers),
        )

    def _measure(self, now: float) -> Measurement | None:
        enough = self._lane.delivered_bytes - self._measured_bytes >= STRETCH_BYTES
        if now - self._measured_at < (SHORTEST_STRETCH if enough else LONGEST_STRETCH):
            return None
        self._measured_at, self._measured_bytes = now, self._lane.delivered_bytes
        measurement, _ = self._lane.collect()
        if measurement is None:
            return None
        best, self._last_rate = max(measurement.delivered, self._last_rate), measurement.delivered
        if measurement.outcome is not Outcome.FULL:
            return measurement
        # One hiccup must not set the capacity: the better of two stretches does.
        if best >= (1 - TOLERANCE) * measurement.offered:
            return replace(measurement, outcome=Outcome.UNTESTED)
        return replace(measurement, delivered=best)
