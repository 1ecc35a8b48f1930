"""The streams of one session, at either end: it routes their messages, and holds them to the limits."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import anyio

from splitter.common.log import log
from splitter.common.text import printable
from splitter.session.session import Session
from splitter.tunnel.credit import FLOOR, POOL, Pool
from splitter.tunnel.stream import Stream, StreamStats
from splitter.wire.frames import Credit, Finish, Reset, WireError

MOST_STREAMS = 1024
# Twice what the far end's windows allow, because it stops counting a broken stream before we do.
MOST_BUFFERED = 2 * (POOL + MOST_STREAMS * FLOOR)
# Streams must survive an outage of 90 s; the rest is time to reconnect. The receiver keeps a session for
# longer still.
OUTAGE_SECONDS = 100.0
WATCH_SECONDS = 1.0
LONGEST_REASON = 500
# A program that retries in a loop must not flood the log.
WARNING_SECONDS = 10.0


class StreamTable:
    def __init__(self, session: Session, stats: StreamStats) -> None:
        self._session = session
        self._stats = stats
        self._streams: dict[int, Stream] = {}
        self._pool = Pool()
        self._buffered: dict[int, int] = {}
        self._buffered_total = 0
        self._sent_before = 0
        self._warned_at = -WARNING_SECONDS
        session.handle(Credit, self._on_credit)
        session.handle(Finish, self._on_finish)
        session.handle(Reset, self._on_reset)
        session.on_reset.append(self._on_forgotten)

    def __len__(self) -> int:
        return len(self._streams)

    def open(self, number: int | None = None) -> Stream:
        """Register a new stream. The caller must then enter `running`, which cleans it up."""
        if number in self._streams or number in self._session.sinks:
            raise WireError("a flow was opened twice")
        stream = Stream(self._session, number, self._pool, self._stats)
        self._streams[stream.number] = stream
        self._session.sinks[stream.number] = partial(self._on_data, stream)
        self._stats.connections += 1
        self._session.streams += 1
        return stream

    @contextmanager
    def running(self, stream: Stream) -> Iterator[None]:
        try:
            yield
        except BaseException:
            stream.abort("splitter was stopped")
            raise
        finally:
            stream.close()
            del self._streams[stream.number]
            self._session.sinks.pop(stream.number, None)
            self._hold(stream, 0)
            del self._buffered[stream.number]
            self._stats.connections -= 1
            self._session.streams -= 1
            self._ended(stream)

    def _ended(self, stream: Stream) -> None:
        if stream.failure is None:
            self._stats.closed_connections += 1
            log.debug("tunnel connection closed", stream=stream.number)
        elif stream.refused:
            self.refuse(stream.number if stream.far_end_holds_it else None, stream.failure)
        else:
            self._stats.reset_connections += 1
            log.debug("tunnel connection reset", stream=stream.number, reason=stream.failure)
            if stream.far_end_holds_it:
                self._session.send_message(Reset(stream.number, False, _encode(stream.failure)))

    def refuse(self, number: int | None, reason: str) -> None:
        """`number` is given if the far end must be told."""
        self._stats.refused_connections += 1
        if time.monotonic() - self._warned_at >= WARNING_SECONDS:
            self._warned_at = time.monotonic()
            log.warning("tunnel connection refused", reason=reason, so_far=self._stats.refused_connections)
        if number is not None:
            self._session.send_message(Reset(number, True, _encode(reason)))

    def abort_all(self, reason: str) -> None:
        for stream in self._streams.values():
            stream.abort(reason)

    async def watch(self) -> None:
        last_usable = time.monotonic()
        while True:
            await anyio.sleep(WATCH_SECONDS)
            now = time.monotonic()
            if self._session.connected:
                last_usable = now
            cut_off = [
                stream
                for stream in self._streams.values()
                if stream.failure is None and now - max(last_usable, stream.opened_at) > OUTAGE_SECONDS
            ]
            _announce_loss(len(cut_off), reason := f"no link has worked for {OUTAGE_SECONDS:.0f} s")
            for stream in cut_off:
                stream.abort(reason)
            for stream in self._streams.values():
                stream.check_socket()
                self._hold(stream, stream.incoming.memory)
            self._time_idle_links(now)

    def _time_idle_links(self, now: float) -> None:
        """A light load keeps to the quickest link, so a link that once seemed slow would seem so for ever."""
        sent = sum(stream.sent_bytes for stream in self._streams.values())
        if sent != self._sent_before:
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

    def _on_credit(self, message: Credit) -> None:
        if stream := self._streams.get(message.flow):
            stream.on_credit(message.taken)

    def _on_finish(self, message: Finish) -> None:
        if stream := self._streams.get(message.flow):
            stream.on_finish(message.size)

    def _on_reset(self, message: Reset) -> None:
        if stream := self._streams.get(message.flow):
            reason = printable(message.reason[:LONGEST_REASON].decode(errors="replace"))
            stream.on_reset(reason, refused=message.refused)

    def _on_forgotten(self) -> None:
        lost = [stream for stream in self._streams.values() if stream.far_end_holds_it]
        _announce_loss(len(lost), reason := "the receiver has restarted, or had given them up")
        for stream in lost:
            stream.on_reset(reason)


def _announce_loss(count: int, reason: str) -> None:
    if count:
        log.warning("tunnel connections lost", connections=count, reason=reason)


def _encode(reason: str) -> bytes:
    return reason.encode(errors="replace")[:LONGEST_REASON]
