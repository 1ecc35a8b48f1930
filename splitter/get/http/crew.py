"""Hands the links' idle connections to whatever waits for one, and judges the requests that fail."""

import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import anyio
from anyio.abc import TaskGroup

from splitter.common.errors import DeliveryError
from splitter.common.log import log
from splitter.engine.channel import State
from splitter.get.http.claims import Claim
from splitter.get.http.link import DownloadLink
from splitter.get.http.resource import Refused
from splitter.links.link import LinkContext
from splitter.web import retries
from splitter.web.connector import Unreachable
from splitter.web.message import LinkLost, TryAgain

T = TypeVar("T")

TICK_SECONDS = 0.02


@dataclass
class Standing:
    """How one link has fared with one file."""

    served: bool = False
    refusal: Exception | None = None
    announced: bool = False
    tries: int = 0
    failed_at: float = 0.0
    not_before: float = 0.0


@dataclass
class Standings:
    _by_link: dict[DownloadLink, Standing] = field(default_factory=dict)

    def __getitem__(self, link: DownloadLink) -> Standing:
        return self._by_link.setdefault(link, Standing())

    def left_out(self, link: DownloadLink) -> Exception | None:
        """Why the link is refused, if another is served."""
        served = any(each.served and not each.refusal for each in self._by_link.values())
        return self[link].refusal if served else None

    def verdict(self, links: Sequence[DownloadLink]) -> Exception | None:
        """Why the file fails, once no link is left that may yet be served."""
        refusals = [refusal for link in links if (refusal := self[link].refusal)]
        hopes = (
            link.state is not State.DOWN or self[link].served
            for link in links
            if not self[link].refusal and not link.capped
        )
        return None if not refusals or any(hopes) else refusals[0]


class Work(ABC, Generic[T]):
    """Something that takes requests. It hosts them, so that none outlives it."""

    def __init__(self, crew: "Crew", standings: Standings) -> None:
        self.crew, self.standings = crew, standings
        self._requests: dict[Claim, anyio.CancelScope] = {}
        self._tasks: TaskGroup | None = None
        self._outcome: tuple[T] | Exception | None = None

    @abstractmethod
    def claim(self, link: DownloadLink, now: float, *, racing: bool) -> Claim | None:
        """What one more request on this link should bring."""

    @abstractmethod
    async def _request(self, link: DownloadLink, claim: Claim) -> None: ...

    async def _supervise(self) -> None:
        """Runs beside the requests."""

    async def run(self) -> T:
        async with anyio.create_task_group() as self._tasks:
            self.crew.add(self)
            try:
                await self._supervise()
                await anyio.sleep_forever()
            except Exception as error:
                self.settle(error)
            finally:
                self.crew.remove(self)
        if isinstance(self._outcome, Exception):
            raise self._outcome
        assert self._outcome is not None
        return self._outcome[0]

    @property
    def open(self) -> bool:
        return self._outcome is None

    def settle(self, outcome: tuple[T] | Exception) -> None:
        if self._tasks is not None and self._outcome is None:
            self._outcome = outcome
            self._tasks.cancel_scope.cancel()

    def start(self, link: DownloadLink, claim: Claim) -> None:
        assert self._tasks is not None
        link.requests += 1
        self._requests[claim] = anyio.CancelScope()
        self._tasks.start_soon(self._attempt, link, claim)

    def _single(self, link: DownloadLink, now: float, size: int) -> Claim | None:
        """One request at a time, unless it is stuck and this is another link."""
        if any(each.pace.link is link or not each.stuck(now) for each in self._requests):
            return None
        pace = link.pace(now)
        return Claim(pace, 0, min(size, pace.most), now)

    async def _attempt(self, link: DownloadLink, claim: Claim) -> None:
        try:
            with self._requests[claim]:
                await self._request(link, claim)
        except LinkLost:
            log.debug("a request lost its link", link=link.name)
        except Refused as refused:
            self.standings[link].refusal = refused.error
        except TryAgain as error:
            self._back_off(link, claim, error)
        except Exception as error:
            self.settle(error)
        finally:
            link.requests -= 1
            del self._requests[claim]
            self.crew.wake()

    def _back_off(self, link: DownloadLink, claim: Claim, error: TryAgain) -> None:
        standing, now = self.standings[link], time.monotonic()
        if error.busy:
            link.turned_away()
        if error.after > retries.LONGEST_RETRY_AFTER or claim.began >= standing.failed_at:
            # Requests that fail together use up one try.
            standing.tries, standing.failed_at = standing.tries + 1, now
            try:
                standing.not_before = now + retries.back_off(error, standing.tries)
            except DeliveryError as given_up:
                standing.refusal = given_up
                return
        self.crew.pause(now + error.after)


class Errand(Work[T]):
    """A small call, over whichever link can make it."""

    def __init__(
        self, crew: "Crew", call: Callable[[DownloadLink], Awaitable[T]], standings: Standings | None = None
    ) -> None:
        super().__init__(crew, standings or Standings())
        self._call = call

    def claim(self, link: DownloadLink, now: float, *, racing: bool) -> Claim | None:
        return self._single(link, now, 0)

    async def _request(self, link: DownloadLink, claim: Claim) -> None:
        self.settle((await self._call(link),))


class Crew:
    def __init__(self, context: LinkContext) -> None:
        self._context = context
        self._works: dict[Work[Any], None] = {}
        self._paused_until = 0.0
        self._woken = anyio.Event()

    @property
    def links(self) -> list[DownloadLink]:
        return [link for link in self._context.links if isinstance(link, DownloadLink)]

    @property
    def rate(self) -> float:
        return max(sum(link.lane.rate for link in self.links if link.up), 1.0)

    def add(self, work: Work[Any]) -> None:
        self._works[work] = None
        self.wake()

    def remove(self, work: Work[Any]) -> None:
        del self._works[work]

    def wake(self) -> None:
        self._woken.set()

    def pause(self, until: float) -> None:
        """The server wants no new request before then."""
        self._paused_until = max(self._paused_until, until)

    def left_out(self, link: DownloadLink) -> Exception | None:
        """Why the link is of no use to any file now. It is then kept down, and others get its quota."""
        causes = [work.standings.left_out(link) for work in self._works]
        return causes[0] if causes and all(causes) else None

    async def run(self) -> None:
        while True:
            self._woken = anyio.Event()
            self._review(self.links)
            if (now := time.monotonic()) >= self._paused_until:
                self._assign(now)
            with anyio.move_on_after(TICK_SECONDS if self._works else None):
                await self._woken.wait()

    def _review(self, links: Sequence[DownloadLink]) -> None:
        for work in self._works:
            if verdict := work.standings.verdict(links):
                work.settle(verdict)
            for link in links:
                if (cause := work.standings.left_out(link)) and not work.standings[link].announced:
                    work.standings[link].announced = True
                    link.announce_left_out(str(cause))
        for link in links:
            if link.up and (cause := self.left_out(link)):
                link.give_up(Unreachable(str(cause), refused=True))

    def _assign(self, now: float) -> None:
        links = sorted((link for link in self.links if link.up), key=lambda link: -link.lane.rate)
        for racing in (False, True):
            for work in [work for work in self._works if work.open]:
                # The links take turns, so that a short file is not all given to one.
                willing = list(_willing(work, links, now))
                while willing:
                    willing = [link for link in willing if self._start(work, link, now, racing)]

    def _start(self, work: Work[Any], link: DownloadLink, now: float, racing: bool) -> bool:
        idle = link.requests < link.connections(now, many_files=len(self._works) > 1)
        if claim := idle and work.claim(link, now, racing=racing):
            work.start(link, claim)
        return bool(claim)


def _willing(work: Work[Any], links: Sequence[DownloadLink], now: float) -> Iterable[DownloadLink]:
    standings = work.standings
    # A link in reserve has no quota. It is asked only to learn whether the others are rightly refused.
    last_resort = any(standings[link].refusal for link in links) and not any(
        link.lane.quota and not standings[link].refusal for link in links
    )
    for link in links:
        standing = standings[link]
        asked = link.lane.quota or (last_resort and not standing.served)
        if asked and not standing.refusal and now >= standing.not_before:
            yield link
