"""A connection from a sender, as the receiver's engine sees it when it sends the other way."""

from splitter.engine.channel import Report, State, Terms
from splitter.session.sockets.driver import SocketSession
from splitter.session.subflow import Subflow


class WayBack:
    def __init__(self, session: SocketSession, subflow: Subflow, limit: float | None) -> None:
        self.name = f"connection {id(subflow):x}"
        self.terms = Terms(subflow.priority, limit)
        self._session = session
        self._subflow = subflow

    def offer(self, rate: float, now: float) -> None:
        self._subflow.lane.offer(rate, now)
        self._session.pump(self._subflow)

    def report(self, now: float) -> Report:
        subflow = self._subflow
        measurement, starved = subflow.lane.collect()
        return Report(
            state=State.UP if subflow.usable else State.STALLED,
            measurement=measurement,
            delivered_bytes=subflow.delivered_bytes,
            starved=starved,
            resent_bytes=subflow.resent_bytes,
            rtt=subflow.lane.rtt,
            base_rtt=subflow.lane.base_rtt,
        )
