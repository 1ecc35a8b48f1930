"""The links and the rounds, as a program sees them. Rates are bytes a second, and times seconds."""

from collections import deque
from collections.abc import AsyncIterator
from dataclasses import dataclass

import anyio

from splitter.engine.channel import State
from splitter.engine.record import LinkRecord, RoundRecord
from splitter.library.calls import Calls
from splitter.telemetry.hub import Telemetry
from splitter.telemetry.status import EngineStatus

ROUNDS_KEPT = 100


@dataclass(frozen=True)
class Link:
    """One link at the end of a round. Rates are bytes a second."""

    name: str
    state: str
    """`connecting`, `up`, `proving`, `stalled`, `down` or `capped`."""
    reason: str
    """Why it is not up."""
    sending_rate: float
    """What the far end confirmed, averaged over the last second or so."""
    receiving_rate: float
    allocation: float
    """Its share of the demand."""
    capacity_lower: float
    """It is known to carry at least this."""
    capacity_upper: float | None
    """It is known to carry at most this. None until it has been full."""
    rtt: float | None
    """In seconds. None until it is measured."""
    sent_bytes: int
    received_bytes: int


@dataclass(frozen=True)
class Round:
    """What one round has shown. Rates are bytes a second."""

    seconds: float
    """About 0.1, or up to 1 while nothing moves."""
    idle: bool
    """Nothing moved in either direction."""
    full: bool
    """Data was waiting for every link, so `sending_rate` is all that can be sent now."""
    sending_rate: float
    """The sum over the links."""
    receiving_rate: float
    demand: float
    """The `rate` that was asked for, or else the capacity found so far."""
    feasible: bool
    """Whether the links can carry the demand."""
    converged: bool
    """Whether the search for the split has an answer."""
    links: tuple[Link, ...]


class Rounds:
    """Takes the engines' records, and keeps the last few for any number of readers."""

    def __init__(self, telemetry: Telemetry, calls: Calls) -> None:
        self.connected = anyio.Event()
        self.links = _links(telemetry.engine_status())
        self._telemetry, self._calls = telemetry, calls
        self._kept: deque[Round] = deque(maxlen=ROUNDS_KEPT)
        self._count = 0
        self._news = anyio.Event()
        self._sent: RoundRecord | None = None
        self._got: RoundRecord | None = None

    def on_round(self, record: RoundRecord) -> None:
        self._sent = record
        if not self._only_downloading:
            self._publish(record, timed_by=record)

    def on_download_round(self, record: RoundRecord) -> None:
        """Downloads from a web server have links and an engine of their own."""
        self._got = record
        if self._sent and self._only_downloading:
            self._publish(self._sent, timed_by=record)

    @property
    def _only_downloading(self) -> bool:
        return bool(self._sent and self._sent.idle and self._got and not self._got.idle)

    def _publish(self, record: RoundRecord, timed_by: RoundRecord) -> None:
        if self._got is not None:
            record = _with_downloads(record, self._got)._replace(now=timed_by.now, seconds=timed_by.seconds)
        self._telemetry.on_round(record)
        status = self._telemetry.engine_status()
        self.links = _links(status)
        if up := [link.report for link in record.links if link.report.state is State.UP]:
            self.connected.set()
        self._kept.append(
            Round(
                seconds=record.seconds,
                idle=record.idle,
                full=bool(up) and not record.idle and not any(report.starved for report in up),
                sending_rate=status["throughput_bytes_per_second"],
                receiving_rate=status["receiving_bytes_per_second"],
                demand=record.demand,
                feasible=record.feasible,
                converged=record.converged,
                links=self.links,
            )
        )
        self._count += 1
        self.wake_readers()

    def wake_readers(self) -> None:
        self._news.set()
        self._news = anyio.Event()

    def follow(self) -> AsyncIterator[Round]:
        return _Reader(self, self._count)

    async def after(self, seen: int) -> tuple[Round, int]:
        """The oldest round that is kept beyond the first `seen`, and its place."""
        await anyio.lowlevel.checkpoint()
        while seen == self._count:
            if self._calls.over.is_set():
                raise self._calls.refusal() if self._calls.failure else StopAsyncIteration
            await self._news.wait()
        behind = min(self._count - seen, len(self._kept))
        return self._kept[-behind], self._count - behind + 1


class _Reader(AsyncIterator[Round]):
    """Not a generator, since a `break` would leave that for a later task to close."""

    def __init__(self, rounds: Rounds, seen: int) -> None:
        self._rounds, self._seen = rounds, seen

    async def __anext__(self) -> Round:
        latest, self._seen = await self._rounds.after(self._seen)
        return latest


def _with_downloads(sent: RoundRecord, got: RoundRecord) -> RoundRecord:
    """A download's engine steers what comes in, and so counts that as delivered."""
    downloads = {link.name: link for link in got.links}

    def both_ways(link: LinkRecord) -> LinkRecord:
        if (other := downloads.get(link.name)) is None:
            return link
        report = link.report._replace(received_bytes=other.report.delivered_bytes)
        return link._replace(report=report, receiving=other.throughput)

    links = tuple(map(both_ways, sent.links))
    return sent._replace(idle=sent.idle and got.idle, received_bytes=got.delivered_bytes, links=links)


def _links(status: EngineStatus) -> tuple[Link, ...]:
    return tuple(
        Link(
            name=each["name"],
            state=each["state"],
            reason=each["reason"],
            sending_rate=each["throughput_bytes_per_second"],
            receiving_rate=each["receiving_bytes_per_second"],
            allocation=each["allocation_bytes_per_second"],
            capacity_lower=each["capacity_lower_bytes_per_second"],
            capacity_upper=each["capacity_upper_bytes_per_second"],
            rtt=each["rtt_seconds"],
            sent_bytes=each["delivered_bytes"],
            received_bytes=each["received_bytes"],
        )
        for each in status["links"]
    )
