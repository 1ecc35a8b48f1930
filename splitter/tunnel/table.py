"""The circuits of one session, at either end: it routes their messages, and holds them to the limits."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import anyio

from splitter.common.log import log
from splitter.common.text import printable
from splitter.datagrams.pieces import Datagram
from splitter.session.session import Session
from splitter.tunnel.circuit import Circuit, Unreachable
from splitter.tunnel.credit import FLOOR, POOL, Pool
from splitter.tunnel.stats import TunnelStats
from splitter.tunnel.stream import Stream
from splitter.tunnel.udp_flow import UdpFlow
from splitter.wire.frames import Accept, Credit, Finish, Frame, Option, Refused, Reset, WireError

MOST_STREAMS = 1024
MOST_UDP_FLOWS = 2048
MOST_IN_ALL = 4096
"""Of each kind, over all sessions of a receiver."""
# Twice what the far end's windows allow, because it stops counting a broken stream before we do.
MOST_BUFFERED = 2 * (POOL + MOST_STREAMS * FLOOR)
# A flow's first datagrams need not wait for the message that opens it, so they may overtake that.
MOST_EARLY = 1024
MOST_EARLY_BYTES = 2 << 20
EARLY_SECONDS = 1.0
# Streams must survive an outage of 90 s; the rest is time to reconnect. The receiver keeps a session for
# longer still.
OUTAGE_SECONDS = 100.0
WATCH_SECONDS = 1.0
LONGEST_REASON = 500
# A program that retries in a loop must not flood the log.
WARNING_SECONDS = 10.0


class Table:
    """After an `open_` method, the caller must enter `running`. Without a number, this end is the opener."""

    def __init__(self, session: Session, stats: TunnelStats, on_change: Callable[[], None]) -> None:
        self._session = session
        self._stats = stats
        self._on_change = on_change
        self._circuits: dict[int, Circuit] = {}
        self._streams: dict[int, Stream] = {}
        self._flows: dict[int, UdpFlow] = {}
        self._early: deque[tuple[float, Datagram]] = deque()
        self._pool = Pool()
        self._buffered: dict[int, int] = {}
        self._buffered_total = self._early_bytes = 0
        self._sent_before = 0
        self._warned_at = -WARNING_SECONDS
        session.handle(Accept, self._on_accept)
        session.handle(Credit, self._on_credit)
        session.handle(Finish, self._on_finish)
        session.handle(Reset, self._on_reset)
        session.on_datagram = self._on_datagram
        session.datagrams.on_drop = self.count_drop
        session.on_reset.append(self._on_forgotten)

    def __len__(self) -> int:
        return len(self._circuits)

    def open_circuit(self, number: int | None = None) -> Circuit:
        return self._add(Circuit(self._free(number)), answering=number is not None)

    def open_stream(self, number: int | None = None) -> Stream:
        """Raises Unreachable at a limit."""
        _check_room(len(self._streams), MOST_STREAMS, self._stats.connections, "connections")
        stream = Stream(self._free(number), self._session, self._pool, self._stats)
        self._streams[stream.number] = stream
        self._session.sinks[stream.number] = partial(self._on_data, stream)
        self._stats.connections += 1
        self._session.streams += 1
        self._add(stream, answering=number is not None)
        return stream

    def open_flow(self, options: Option, number: int | None = None) -> UdpFlow:
        """Raises Unreachable at a limit."""
        _check_room(len(self._flows), MOST_UDP_FLOWS, self._stats.udp_flows, "UDP flows")
        flow = UdpFlow(self._free(number), self._session, options, self._stats)
        self._flows[flow.number] = flow
        self._stats.udp_flows += 1
        self._add(flow, answering=number is not None)
        for at, datagram in self._early if number is not None else ():
            if datagram.flow == number and flow.opened_at - at < EARLY_SECONDS:
                flow.on_datagram(datagram, flow.opened_at)
        return flow

    def _free(self, number: int | None) -> int:
        chosen = self._session.next_flow_number() if number is None else number
        while chosen in self._circuits or chosen in self._session.sinks:
            if number is not None:
                raise WireError("a flow was opened twice")
            chosen = self._session.next_flow_number()
        return chosen

    def _add(self, circuit: Circuit, *, answering: bool) -> Circuit:
        circuit.far_end_holds_it = answering
        self._circuits[circuit.number] = circuit
        self._on_change()
        return circuit

    def ask(self, circuit: Circuit, request: Frame) -> None:
        """Only while a link is up: without one, a restart of the receiver would lose the request."""
        circuit.far_end_holds_it = True
        self._session.send_message(request)

    @contextmanager
    def running(self, circuit: Circuit) -> Iterator[None]:
        try:
            yield
        except BaseException:
            circuit.abort("splitter was stopped")
            raise
        finally:
            number = circuit.number
            if circuit.far_end_holds_it:
                circuit.abort("it was given up")
            circuit.close()
            del self._circuits[number]
            self._stats.udp_flows -= self._flows.pop(number, None) is not None
            if stream := self._streams.pop(number, None):
                self._forget(stream)
            if circuit.far_end_holds_it:
                self._session.send_message(Reset(number, circuit.refused, _encode(circuit.failure or "")))
            if circuit.refused:
                self._note_refusal(Unreachable(circuit.failure or "", circuit.refused), quiet=circuit.quiet)
            self._on_change()

    def _forget(self, stream: Stream) -> None:
        self._session.sinks.pop(stream.number, None)
        self._hold(stream, 0)
        del self._buffered[stream.number]
        self._stats.connections -= 1
        self._session.streams -= 1
        if stream.failure is None:
            self._stats.closed_connections += 1
            log.debug("tunnel connection closed", stream=stream.number)
        elif not stream.refused:
            self._stats.reset_connections += 1
            log.debug("tunnel connection reset", stream=stream.number, reason=stream.failure)

    def refuse(self, number: int | None, why: Unreachable) -> None:
        """For what never became a circuit. `number` is given if the far end must be told."""
        self._note_refusal(why, quiet=False)
        if number is not None:
            self._session.send_message(Reset(number, why.cause, _encode(str(why))))

    def _note_refusal(self, why: Unreachable, *, quiet: bool) -> None:
        self._stats.refused_connections += 1
        if quiet and why.cause is not Refused.NOT_ALLOWED:
            log.debug("tunnel connection refused", reason=str(why))
        elif time.monotonic() - self._warned_at >= WARNING_SECONDS:
            self._warned_at = time.monotonic()
            log.warning("tunnel connection refused", reason=str(why), so_far=self._stats.refused_connections)

    def count_drop(self) -> None:
        self._stats.dropped_datagrams += 1

    def abort_all(self, reason: str) -> None:
        for circuit in self._circuits.values():
            circuit.abort(reason)

    async def watch(self) -> None:
        last_usable = time.monotonic()
        while True:
            await anyio.sleep(WATCH_SECONDS)
            now = time.monotonic()
            if self._session.connected:
                last_usable = now
            cut_off = [
                each
                for each in self._circuits.values()
                if each.failure is None and now - max(last_usable, each.opened_at) > OUTAGE_SECONDS
            ]
            _announce_loss(cut_off, reason := f"no link has worked for {OUTAGE_SECONDS:.0f} s")
            for circuit in cut_off:
                circuit.abort(reason)
            for stream in self._streams.values():
                stream.check_socket()
                self._hold(stream, stream.incoming.memory)
            self._trim_early(now)
            self._time_idle_links(now)

    def _time_idle_links(self, now: float) -> None:
        """A light load keeps to the quickest link, so a link that once seemed slow would seem so for ever."""
        sent = sum(stream.sent_bytes for stream in self._streams.values())
        if sent != self._sent_before or any(
            now - each.used_at < WATCH_SECONDS for each in self._flows.values()
        ):
            self._sent_before = sent
            for subflow in self._session.quickest_first(now):
                if subflow.lane.quota and not subflow.lane.in_flight:
                    subflow.ping(now)

    def _hold(self, stream: Stream, size: int) -> None:
        change = size - self._buffered.get(stream.number, 0)
        self._buffered[stream.number] = size
        self._buffered_total += change
        self._stats.buffered_bytes += change

    def _on_data(self, stream: Stream, offset: int, payload: bytes | memoryview) -> None:
        if stream.failure is not None:
            return
        stream.on_data(offset, payload)
        self._hold(stream, stream.incoming.memory)
        if self._buffered_total > MOST_BUFFERED:
            # A stream's figure only falls when it is looked at, so look at all before blaming one.
            for each in self._streams.values():
                self._hold(each, each.incoming.memory)
            if self._buffered_total > MOST_BUFFERED:
                stream.abort("it was sent more than its credit allows")

    def _on_datagram(self, datagram: Datagram, now: float) -> None:
        if flow := self._flows.get(datagram.flow):
            flow.on_datagram(datagram, now)
        else:
            self._early.append((now, datagram))
            self._early_bytes += len(datagram.payload)
            self._trim_early(now)

    def _trim_early(self, now: float) -> None:
        early = self._early
        while early and (
            len(early) > MOST_EARLY
            or self._early_bytes > MOST_EARLY_BYTES
            or now - early[0][0] > EARLY_SECONDS
        ):
            self._early_bytes -= len(early.popleft()[1].payload)

    def _on_accept(self, message: Accept) -> None:
        if circuit := self._circuits.get(message.flow):
            circuit.accepted.set()
        else:
            # Our Reset may have overtaken our request.
            self._session.send_message(Reset(message.flow, Refused.NO, b"it was given up"))

    def _on_credit(self, message: Credit) -> None:
        if stream := self._streams.get(message.flow):
            stream.on_credit(message.taken)

    def _on_finish(self, message: Finish) -> None:
        if stream := self._streams.get(message.flow):
            stream.on_finish(message.size)

    def _on_reset(self, message: Reset) -> None:
        if circuit := self._circuits.get(message.flow):
            reason = printable(message.reason[:LONGEST_REASON].decode(errors="replace"))
            known = message.refused <= max(Refused)
            circuit.on_reset(reason, Refused(message.refused) if known else Refused.OTHER)

    def _on_forgotten(self) -> None:
        lost = [each for each in self._circuits.values() if each.far_end_holds_it]
        _announce_loss(lost, reason := "the receiver has restarted, or had given them up")
        for circuit in lost:
            circuit.on_reset(reason)
        self._early.clear()
        self._early_bytes = 0


def _check_room(here: int, most_here: int, in_all: int, what: str) -> None:
    if here >= most_here:
        raise Unreachable(f"the tunnel is at its limit of {most_here} {what}")
    if in_all >= MOST_IN_ALL:
        raise Unreachable(f"the receiver is at its limit of {MOST_IN_ALL} {what}")


def _announce_loss(circuits: list[Circuit], reason: str) -> None:
    if count := sum(isinstance(each, Stream) for each in circuits):
        log.warning("tunnel connections lost", connections=count, reason=reason)


def _encode(reason: str) -> bytes:
    return reason.encode(errors="replace")[:LONGEST_REASON]
