"""The one object that a command feeds with round records, and that metrics, logs and status draw on."""

import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Literal

from splitter.engine.channel import Report, State, Terms
from splitter.engine.record import LinkRecord, RoundRecord
from splitter.links.spec import MAX_LINKS
from splitter.telemetry.history import History
from splitter.telemetry.metrics import engine_series
from splitter.telemetry.narrator import Narrator
from splitter.telemetry.rates import Smoother
from splitter.telemetry.series import Series, gauge
from splitter.telemetry.status import FORMAT_VERSION, EngineStatus, engine_status

Role = Literal["send", "get", "verify", "probe", "daemon", "tunnel", "seed", "receive", "stream", "library"]

# Even an idle engine leaves a record every few seconds.
SILENCE_SECONDS = 30.0


class Telemetry:
    def __init__(self, role: Role, links: Sequence[str] = ()) -> None:
        """Naming the links makes their series present before the first round."""
        self.role = role
        self.latest: RoundRecord | None = None
        self.searches: Counter[int] = Counter()
        """How many searches took each number of rounds."""
        self._before_first_round = _blank_record(links)
        self._narrator = Narrator(shortfall_is_news=role not in ("seed", "probe", "stream"))
        self._smoother = Smoother()
        self._started = self._heard = time.monotonic()
        self._history = History(self._started)
        self._collectors: list[Callable[[], Iterable[Series]]] = []
        self._sections: dict[str, Callable[[], Mapping[str, object]]] = {}
        self._checks: list[Callable[[], str | None]] = []

    @property
    def has_engine(self) -> bool:
        return self.role != "receive"

    def on_round(self, record: RoundRecord) -> None:
        self.latest = record
        self._heard = time.monotonic()
        self._smoother.on_round(record)
        self._history.note(self._shown(), self._smoother.rates)
        if record.search_rounds is not None:
            self.searches[record.search_rounds] += 1
        self._narrator.on_round(record)

    def add_metrics(self, collect: Callable[[], Iterable[Series]]) -> None:
        """`collect` runs on the event loop at each scrape, so it must not block."""
        self._collectors.append(collect)

    def add_status(self, name: str, read: Callable[[], Mapping[str, object]]) -> None:
        """A flat section of /status. Keys that end in a unit, such as `_bytes`, are displayed in it."""
        self._sections[name] = read

    def add_health(self, check: Callable[[], str | None]) -> None:
        """/healthz fails while `check` returns a problem."""
        self._checks.append(check)

    def series(self) -> Iterator[Series]:
        yield gauge(
            "splitter_info", "Always 1; the label says what this process does.", {self.role: 1}, "role"
        )
        yield gauge("splitter_healthy", "1 when /healthz answers 200.", not self.problems())
        if self.has_engine:
            yield from engine_series(self._shown())
        for collect in self._collectors:
            yield from collect()

    def engine_status(self) -> EngineStatus:
        return engine_status(self._shown(), self._smoother.rates)

    def summary(self) -> str:
        return self.engine_status()["summary"] if self.has_engine else "receiving"

    def status(self) -> dict[str, object]:
        return {
            "version": FORMAT_VERSION,
            "role": self.role,
            "uptime_seconds": round(time.monotonic() - self._started, 3),
            "problems": self.problems(),
            **(self.engine_status() if self.has_engine else {"summary": self.summary()}),
            **{name: dict(read()) for name, read in self._sections.items()},
        }

    def history(self) -> Iterator[dict[str, object]]:
        return self._history.samples()

    def problems(self) -> list[str]:
        found = [problem for check in self._checks if (problem := check())]
        if not self.has_engine or self.role == "seed":
            # A seeder without peers, or without its torrent client, has no rounds to run.
            return found
        if time.monotonic() - self._heard > SILENCE_SECONDS:
            found.append("the engine has stopped running rounds")
        if not any(link.report.state is State.UP for link in self._shown().links):
            found.append("no link is up")
        return found

    @asynccontextmanager
    async def serving(self, address: tuple[str, int] | None) -> AsyncIterator[tuple[str, int] | None]:
        """Serve the metrics port, if there is one, and yield the address that it got."""
        if address is None:
            yield None
            return
        # Only a process that serves the port pays for importing aiohttp and the Prometheus client.
        from splitter.telemetry.server import serve

        async with serve(self, *address) as bound:
            yield bound

    def _shown(self) -> RoundRecord:
        record = self.latest or self._before_first_round
        return record._replace(links=record.links[:MAX_LINKS])


def _blank_record(names: Sequence[str]) -> RoundRecord:
    report = Report(state=State.CONNECTING)
    return RoundRecord(
        protocol="",
        feedback="",
        now=0.0,
        seconds=0.0,
        idle=True,
        rounds=0,
        fixed_demand=False,
        demand=0.0,
        delivered_bytes=0,
        waste_bytes=0,
        converged=False,
        feasible=False,
        search_rounds=None,
        links=tuple(
            LinkRecord(
                name, Terms(), report, quota=0.0, allocation=0.0, lower=0.0, upper=None, throughput=0.0
            )
            for name in names
        ),
    )
