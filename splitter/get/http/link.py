"""A link that downloads: how many connections it takes, and what a request on it can expect."""

import math
import time
from pathlib import Path

from yarl import URL

from splitter.common.log import log
from splitter.engine.channel import State
from splitter.get.http.claims import Pace
from splitter.links.link import LinkContext
from splitter.links.paced_reader import LEAST_QUEUE, Intake
from splitter.links.spec import LinkSpec
from splitter.pacing.lane import Lane
from splitter.pacing.window import PACKET
from splitter.web.connector import Unreachable
from splitter.web.link import HttpLink, Owner
from splitter.web.message import LinkLost, Reply, Request, TryAgain
from splitter.web.requester import same_origin

# Several connections hide the gap between two requests. More are for small files, and for a link that loses
# packets, where each loss slows only one of them.
CONNECTIONS = 4
MOST_CONNECTIONS = 16
LEAST_WINDOW = 4 * PACKET
LOSSY_WINDOW = 16 * PACKET
# A server that has refused a connection is tried with one more after this long.
REGROWTH_SECONDS = 30.0
# A link's first ranges are asked for before its rate is known. Short ones would break up the server's ramp.
OPENING_RANGE = 1 << 20
LARGEST_RANGE = 16 << 20
TINY_RANGE = 4 << 10
# Where windows cannot hold the server back, each range comes in a burst, and is this much of the quota.
BURST_SECONDS = 0.25
PATIENCE_OF_LATENCY = 3


class DownloadLink(HttpLink):
    def __init__(self, spec: LinkSpec, context: LinkContext, owner: Owner, ca_file: Path | None) -> None:
        super().__init__(spec, context, owner, ca_file)
        self.intake = Intake(self.lane, CONNECTIONS)
        self.requests = 0
        self.latency = 0.0
        """From asking until the answer begins."""
        self._answers = 0
        self._server = URL()
        self._tolerated = (math.inf, 0.0)

    def fresh_lane(self) -> Lane:
        return Lane(self.spec.delay_budget, least_queue=LEAST_QUEUE, on_payload=self.context.on_payload)

    def _begin(self, server: URL) -> None:
        super()._begin(server)
        self.intake, self._server = Intake(self.lane, CONNECTIONS), server

    def _wake_pacing(self) -> None:
        self.intake.wake()

    async def _check_for_portal(self, client: object, server: URL) -> None:
        """A site may redirect every name, as a portal does. So a download judges where the redirects end."""

    @property
    def up(self) -> bool:
        return self._client is not None and self.state is State.UP

    def connections(self, now: float, *, many_files: bool = False) -> int:
        window = self.lane.window.size
        wanted = max(CONNECTIONS, window / LOSSY_WINDOW if self.intake.lossy else 0)
        wanted = min(MOST_CONNECTIONS if many_files else wanted, MOST_CONNECTIONS, window / LEAST_WINDOW)
        tolerated, since = self._tolerated
        return max(int(min(max(wanted, 2), tolerated + (now - since) / REGROWTH_SECONDS)), 1)

    def turned_away(self) -> None:
        """The server is too busy for one of the link's `requests`."""
        self._tolerated = max(self.requests - 1, 1), time.monotonic()

    def announce_left_out(self, reason: str) -> None:
        self._announced_down = True
        log.warning("link is left out", link=self.name, reason=reason)

    def answered(self, seconds: float) -> None:
        self._answers += 1
        self.latency += (seconds - self.latency) / min(self._answers, 4)

    def pace(self, now: float) -> Pace:
        lane, connections = self.lane, self.connections(now)
        latency = max(self.latency, lane.rtt or 0.0)
        most = min(LARGEST_RANGE, self.throttle.room / (2 * connections))
        if not self.intake.restrains(connections):
            most = min(most, lane.quota * BURST_SECONDS / connections)
        patience = max(lane.stall_seconds, PATIENCE_OF_LATENCY * latency)
        most = max(int(most), TINY_RANGE)
        rate = max(lane.rate / connections, 1.0)
        least = OPENING_RANGE if self._answers < 2 * CONNECTIONS or lane.base_rtt is None else TINY_RANGE
        return Pace(self, rate, latency, patience, least, most)

    async def fetch(self, request: Request) -> Reply:
        elsewhere = not same_origin(request.url, self._server)
        try:
            return await self._exchange(request)
        except Unreachable as error:
            # Neither a redirect's dead end nor a limit on connections is the link's failure.
            if elsewhere:
                raise TryAgain(f"cannot reach {request.url.host}, where it redirects: {error}") from None
            if (
                self.requests > 1
                and self.up
                and self.lane.silence(time.monotonic()) < self.lane.stall_seconds
            ):
                self.turned_away()
            else:
                self.give_up(error)
            raise LinkLost from None
        except LinkLost:
            if elsewhere:
                raise TryAgain(f"no answer from {request.url.host}, where it redirects") from None
            raise
