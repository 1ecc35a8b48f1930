"""Reads the state of links and attempts for `choose`, and acts on its answers."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from splitter.send.http.scheduling.choice import Outlook, Running, choose
from splitter.send.http.scheduling.job import Attempt, Held, Job
from splitter.web.link import HttpLink

REQUESTS_PER_LINK = 16
ASSUMED_SPEED = 1e6
# A link takes its next request this long before it would run dry, on top of the time it needs to start one.
SLACK_SECONDS = 0.04
# A link that has stopped is expected to stay so for this many times as long.
STOP_PENALTY = 4
# Servers drop a body that has stood still for about 20 s.
PAUSED_SECONDS = 10.0
UNREAD_SECONDS = 0.3
BLOCKED_SECONDS = 0.04
# A race is called off when the loser needs this many times as long as the leader needs for all of it.
HOPELESS = 3
SHUN_SECONDS = 1.0


class Scheduler:
    """The jobs and the links at one moment."""

    def __init__(self, jobs: list[Job[Any]], links: dict[HttpLink, tuple[float, float]], now: float) -> None:
        self.jobs = jobs
        self._links = links
        self._now = now
        self._assumed = max((link.speedometer.speed or 0 for link in links), default=0) or ASSUMED_SPEED
        self._losing: set[Attempt] = set()
        self._attempts: dict[HttpLink, list[Attempt]] = defaultdict(list)
        for job in jobs:
            for attempt in list(job.attempts):
                if attempt.link in links:
                    self._attempts[attempt.link].append(attempt)
                else:
                    attempt.drop()

    def speed(self, link: HttpLink) -> float:
        return min(link.speedometer.speed or self._assumed, self._links[link][1])

    def _stopped(self, link: HttpLink) -> float:
        return self._now - self._links[link][0]

    def _finish(self, attempt: Attempt) -> float | None:
        link = attempt.link
        if link.speedometer.speed is None and not self._stopped(link):
            return None
        left = attempt.job.body.size - attempt.transfer.confirmed
        return left / self.speed(link) + STOP_PENALTY * self._stopped(link)

    def _drop(self, attempt: Attempt) -> None:
        attempt.drop()
        self._attempts[attempt.link].remove(attempt)

    def referee(self, job: Job[Any]) -> None:
        for attempt in list(job.attempts):
            unwritten = attempt.transfer.written < job.body.size
            if unwritten and self._stopped(attempt.link) > PAUSED_SECONDS:
                self._drop(attempt)
            elif (
                job.starts > 1 and not self._stopped(attempt.link) and attempt.idle(self._now) > job.patience
            ):
                job.settle(Held())
        if len(job.attempts) == 2:
            first, second = (self._finish(attempt) for attempt in job.attempts)
            if first is not None and second is not None:
                leader, loser = job.attempts[:: 1 if first <= second else -1]
                # Some servers read a second copy only when the first has ended.
                blocked = leader.refused or leader.idle(self._now) > BLOCKED_SECONDS + 2 * leader.link.rtt
                if (blocked and not self._stopped(leader.link)) or max(first, second) > self._hopeless(
                    leader
                ):
                    self._drop(loser)
                else:
                    self._losing.add(loser)

    def _hopeless(self, leader: Attempt) -> float:
        return HOPELESS * leader.job.body.size / self.speed(leader.link)

    def _outlook(self, link: HttpLink) -> Outlook:
        backlog = sum(
            attempt.job.body.size - attempt.transfer.written
            for attempt in self._attempts[link]
            if attempt not in self._losing
            and not (attempt.refused and attempt.idle(self._now) > UNREAD_SECONDS)
        )
        meter = link.speedometer
        latency = link.lead + link.rtt
        known, fresh = meter.speed is not None, meter.fresh(self._now)
        return Outlook(self.speed(link), link.lane.quota, backlog, latency, known, fresh)

    def next_for(self, link: HttpLink, usable: list[HttpLink], unseen: int) -> Job[Any] | None:
        if len(self._attempts[link]) >= REQUESTS_PER_LINK:
            return None
        waiting = [
            (job, job.body.size)
            for job in self.jobs
            if job.open
            and not job.attempts
            and not (job.failed_on is link and len(usable) > 1 and self._now - job.queued_at < SHUN_SECONDS)
        ]
        if errand := next((job for job, size in waiting if not size), None):
            return errand
        outlook = self._outlook(link)
        if outlook.backlog > max(outlook.speed * (outlook.latency + SLACK_SECONDS), link.lane.window.size):
            return None
        others = [self._outlook(each) for each in usable if each is not link]
        return choose(outlook, others, waiting, self._running_elsewhere(link), unseen)

    def _running_elsewhere(self, link: HttpLink) -> list[Running[Job[Any]]]:
        found = []
        for job in self.jobs:
            attempts = [attempt for attempt in job.attempts if attempt not in self._losing]
            if job.open and len(attempts) == 1 and all(each.link is not link for each in job.attempts):
                transfer = attempts[0].transfer
                # Once its last byte has left, the server may act on a request at any moment.
                if job.raceable or transfer.written < job.body.size:
                    age = self._now - transfer.began
                    found.append(Running(job, job.body.size, self._finish(attempts[0]), age, job.raceable))
        return found

    def start(self, job: Job[Any], link: HttpLink, on_end: Callable[[], None]) -> None:
        beaten = [each for each in job.attempts if each in self._losing or not job.raceable]
        if job.body.size:
            beaten += [each for each in self._attempts[link] if each in self._losing]
        for attempt in beaten:
            self._drop(attempt)
        job.start(link, on_end)
        self._attempts[link].append(job.attempts[-1])
