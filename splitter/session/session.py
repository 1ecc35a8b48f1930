"""One session between a sender and a receiver, over however many connections are up. Both ends have one.

The session holds what is to be sent and decides nothing about rates: each subflow pulls from the backlog as
its own quota and window allow. Whatever a subflow fails to get confirmed goes back there, and out first.

There is no I/O and no clock here. The owner of the connections reports what happens, and then sends with
`while session.send_next(subflow, now)`:

    a connection opens or closes     session.add(), session.remove()
    an Ack arrives                   subflow.confirm(), and send on that subflow
    another frame arrives            session.receive()
    UDP packets arrive               session.receive_packets(), and send on that subflow
    `on_work` is called              send on each of session.due()
    subflow.next_send passes         subflow.wake(), and send on that subflow
    subflow.next_check passes        subflow.check_silence()
"""

import itertools
from collections.abc import Callable, Container, Iterable
from contextlib import suppress
from typing import Any, TypeVar

from splitter.common.ranges import Ranges
from splitter.datagrams.pieces import Datagram
from splitter.datagrams.queue import DatagramQueue, Source
from splitter.session import dispatch
from splitter.session.backlog import Backlog
from splitter.session.flow import Flow, Piece
from splitter.session.outbox import Outbox
from splitter.session.picker import Picker
from splitter.session.subflow import Subflow
from splitter.wire.codec import decode, encode
from splitter.wire.frames import (
    FILLER_FLOW,
    RECEIVERS_FLOWS,
    Data,
    Datagrams,
    Frame,
    Ping,
    ReliableMessage,
    WireError,
)

MOST_SEQUENCE_GAPS = 10_000

Message = TypeVar("Message", bound=Frame)


class Session:
    def __init__(self, on_work: Callable[[], None], first_flow: int = FILLER_FLOW + 1) -> None:
        self.backlog = Backlog(on_work)
        self.datagrams = DatagramQueue()
        self.on_datagram: Callable[[Datagram, float], None] = lambda datagram, now: None
        self.far_extensions: Container[int] = ()
        self.far_release: str | None = None
        """Known at the sender, once a link has connected."""
        self.subflows: list[Subflow] = []
        self.sinks: dict[int, Callable[[int, bytes | memoryview], None]] = {}
        """By flow number: where incoming data goes. It is confirmed once the sink returns."""
        self.on_reset: list[Callable[[], None]] = []
        self.streams = 0
        """How many flows are `in_order`. Without any, the subflows need not weigh their delays."""
        self._picker = Picker(self.backlog, self.subflows)
        self._handlers: dict[type[Frame], Callable[[Any], None]] = {}
        self._flow_numbers = (first_flow + count % (RECEIVERS_FLOWS - 1) for count in itertools.count())
        self._datagrams_turn: set[Subflow] = set()
        self._sequence = itertools.count()
        self._seen = Ranges()

    def handle(self, message_type: type[Message], handler: Callable[[Message], None]) -> None:
        self._handlers[message_type] = handler

    def next_flow_number(self) -> int:
        return next(self._flow_numbers)

    def open_flow(self, number: int | None = None) -> Flow:
        return Flow(self.next_flow_number() if number is None else number, self.backlog.add_flow)

    def send_message(self, message: Frame) -> None:
        """Deliver exactly once, in no set order, on the quickest link and outside every quota."""
        self.backlog.add_message(ReliableMessage(next(self._sequence), encode(message)))

    def hurry(self, flow: Flow, offset: int, data: bytes, now: float) -> None:
        """Write a few bytes past all that wait, on the quickest link, if it has room for such."""
        subflow = next((each for each in self.quickest_first(now) if each.lane.quota), None)
        if subflow is not None and subflow.may_hurry(now):
            subflow.hurry(flow.skip_queue(offset, data), now)
            self.backlog.announce()
        else:
            flow.write(offset, data)

    def send_datagram(self, source: Source, payload: bytes, now: float) -> None:
        """`backlog.announce` must follow the last of a batch."""
        source.weigh(len(payload), now)
        if (
            source.heavy
            or source.waiting
            or not dispatch.rush(self.quickest_first(now), source, payload, now)
        ):
            self.datagrams.add(source, payload, now)

    def settle(self, flow: Flow, now: float) -> None:
        """The far end has all of this flow, although some confirmations are still on their way."""
        if not flow.unconfirmed_bytes:
            return
        # A piece that several subflows carry is credited to the quickest.
        for subflow in dict.fromkeys(self.quickest_first(now) + self.subflows):
            for sent in subflow.newest_unconfirmed():
                if isinstance(sent.cargo, Piece) and sent.cargo.flow is flow:
                    subflow.delivered_bytes += flow.confirm(sent.cargo)

    def set_reading(self, reading: bool) -> None:
        """While it is off, the far end hears nothing from us, not even confirmations."""
        for subflow in self.subflows:
            for outbox in subflow.outboxes:
                outbox.connection.set_reading(reading)

    def reset(self) -> None:
        """The far end has forgotten this session. No subflow may be attached."""
        self.backlog.clear()
        self._sequence, self._seen = itertools.count(), Ranges()
        for callback in self.on_reset:
            callback()

    @property
    def connected(self) -> bool:
        return any(subflow.usable for subflow in self.subflows)

    def quickest_first(self, now: float) -> list[Subflow]:
        """The subflows that can be relied on, by priority and then by how soon a frame would arrive."""
        usable = [subflow for subflow in self.subflows if subflow.usable]
        return sorted(usable, key=lambda subflow: (subflow.priority, subflow.lane.latency(now)))

    def add(self, subflow: Subflow, outbox: Outbox, now: float) -> None:
        if not subflow.outboxes:
            self.subflows.append(subflow)
        subflow.add(outbox, now)

    def remove(self, subflow: Subflow, outbox: Outbox, now: float) -> None:
        if subflow.outboxes == [outbox]:
            self.subflows.remove(subflow)
            self._datagrams_turn.discard(subflow)
        subflow.remove(outbox, now)

    def receive(self, subflow: Subflow, frame: Frame, now: float) -> None:
        if type(frame) is Data:
            subflow.received_bytes += len(frame.payload)
            if sink := self.sinks.get(frame.flow):
                sink(frame.offset, frame.payload)
        elif type(frame) is ReliableMessage:
            if self._seen.add(frame.sequence, frame.sequence + 1):
                self._act_on(decode(frame.message))
        elif type(frame) is Datagrams:
            self._take_pieces(subflow, frame.pieces, now)
            if subflow.path:
                subflow.path.probe(now)
        elif type(frame) is not Ping:
            raise WireError(f"a {type(frame).__name__} frame is out of place")

    def receive_packets(self, subflow: Subflow, packets: Iterable[tuple[bytes, object]], now: float) -> bool:
        """Each packet comes with its origin. Return whether they made room in the subflow's window."""
        if (path := subflow.path) is None:
            return False
        in_flight = path.in_flight
        for packet, origin in packets:
            with suppress(WireError):
                self._take_pieces(subflow, path.receive(packet, origin, now), now)
        path.flush(now)
        if made_room := path.in_flight < in_flight:
            subflow.confirm_packets(path, now)
        return made_room

    def _take_pieces(self, subflow: Subflow, pieces: bytes, now: float) -> None:
        for datagram in subflow.reassembly.add(pieces):
            subflow.received_bytes += len(datagram.payload)
            self.on_datagram(datagram, now)

    def _act_on(self, message: Frame) -> None:
        if type(message) not in self._handlers or len(self._seen) > MOST_SEQUENCE_GAPS:
            raise WireError(f"a {type(message).__name__} message is out of place")
        self._handlers[type(message)](message)

    def due(self, now: float) -> list[Subflow]:
        """Send the messages that wait, and return the subflows that should look for data, quickest first."""
        backlog, quickest = self.backlog, self.quickest_first(now)
        for message in backlog.take_messages() if quickest else ():
            quickest[0].send_message(message, now)
        if not backlog.has_news:
            return []
        backlog.has_news = False
        return quickest + [subflow for subflow in self.subflows if not subflow.trusted]

    def send_next(self, subflow: Subflow, now: float) -> bool:
        """Send one frame if one may go now, and return whether one did."""
        if (opening := subflow.opening(now)) is None:
            return False
        outbox, size = opening
        if subflow.filling:
            subflow.send_filler(outbox, size, now)
        elif self.datagrams and self._pull(
            subflow, size, now, urgent_only=subflow not in self._datagrams_turn
        ):
            self._datagrams_turn.discard(subflow)
        elif piece := self._picker.pick(subflow, size, now, in_order=self.streams > 0):
            subflow.send_piece(outbox, piece, now)
            self._datagrams_turn.add(subflow)
        elif not (self.datagrams and self._pull(subflow, size, now, urgent_only=False)):
            subflow.lane.starve(now)
            return False
        return True

    def _pull(self, subflow: Subflow, size: int, now: float, *, urgent_only: bool) -> bool:
        return dispatch.pull(self.datagrams, subflow, self.subflows, size, now, urgent_only=urgent_only)
