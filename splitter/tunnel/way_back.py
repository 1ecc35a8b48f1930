"""A connection from a sender, as the receiver's engine sees it when it sends the other way."""

from splitter.engine.channel import Report, State, Terms
from splitter.session.subflow import Strand


class WayBack:
    def __init__(self, strand: Strand, limit: float | None) -> None:
        self.name = f"connection {id(strand):x}"
        self.terms = Terms(strand.priority, limit)
        self._strand = strand

    def offer(self, rate: float, now: float) -> None:
        self._strand.lane.offer(rate, now)
        self._strand.pump()

    def report(self, now: float) -> Report:
        strand = self._strand
        strand.review(now)
        measurement, starved = strand.lane.collect()
        return Report(
            state=State.UP if strand.usable else State.STALLED,
            measurement=measurement,
            delivered_bytes=strand.delivered_bytes,
            starved=starved,
            resent_bytes=strand.resent_bytes,
            rtt=strand.lane.rtt,
            base_rtt=strand.lane.base_rtt,
        )
