"""Files from a web server, and what S3 shares with it."""

import itertools
import os

from yarl import URL

from splitter.common.errors import DeliveryError, UsageError
from splitter.common.proof import Existing
from splitter.get.fetcher import Fetcher, Order
from splitter.get.http.crew import Crew, Standings
from splitter.get.http.download import FileDownload, OneLinkOnly, Restart
from splitter.get.http.link import DownloadLink
from splitter.get.http.resource import Resource
from splitter.get.http.url import UrlResource
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.receive.disk.store import StoreResult
from splitter.receive.rejection import Rejection, Taken, as_rejection
from splitter.send.transfer import WAYS_OUT
from splitter.web.connector import Unreachable
from splitter.web.link import HttpLink
from splitter.web.portal import Habits
from splitter.wire.frames import Status

MOST_STARTS = 4


class HttpFetcher(Fetcher):
    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self.crew = Crew(context)

    def make_link(self, spec: LinkSpec) -> DownloadLink:
        return DownloadLink(spec, self.context, self, spec.ca_file)

    async def locate(self, spec: LinkSpec) -> URL:
        for link in self.crew.links:
            if link.spec is spec and (cause := self.crew.left_out(link)):
                raise Unreachable(str(cause), refused=True)
        return spec.url

    def habits(self, server: URL) -> Habits:
        return Habits()

    async def fill(self, link: HttpLink) -> None:
        raise UsageError("only a link that sends can be probed")

    def attach(self, link: HttpLink) -> None:
        self.crew.wake()

    def detach(self, link: HttpLink) -> None:
        self.crew.wake()

    async def run(self) -> None:
        await self.crew.run()

    async def fetch(self, order: Order) -> None:
        await self.download(UrlResource(order.url), order)

    async def download(self, resource: Resource, order: Order) -> None:
        """Ends with one more of the order's outcomes."""
        standings, ranged = Standings(), resource.size != 0
        with order.outcomes.under_way(resource.name) as progress:
            for start in itertools.count(1):
                download = FileDownload(self.crew, standings, resource, order, progress, ranged=ranged)
                try:
                    result = await download.run()
                except Restart as restart:
                    if start < MOST_STARTS:
                        restart.announce(download.name)
                        ranged &= not isinstance(restart, OneLinkOnly)
                        continue
                    order.outcomes.failed(download.name, f"{restart} ({start} tries)", download.size)
                except (DeliveryError, Rejection, OSError) as error:
                    report_failure(order, download.name, download.size, error)
                else:
                    report(order, download.name, download.size, result, progress.resumed)
                return


def report(order: Order, name: str, size: int, result: StoreResult, resumed: int = 0) -> None:
    if result.status is Status.STORED:
        order.outcomes.stored(name, size, resumed)
    else:
        order.outcomes.already_there(size)
    if result.other_name:
        order.outcomes.renamed(name, "".join(name.rpartition("/")[:2]) + os.fsdecode(result.other_name))


def report_failure(order: Order, name: str, size: int, error: DeliveryError | Rejection | OSError) -> None:
    if isinstance(error, Taken) and order.existing is Existing.SKIP:
        order.outcomes.skipped(size)
        return
    reason = str(error) if isinstance(error, DeliveryError) else as_rejection(error).here
    ways_out = isinstance(error, Taken) and order.existing is Existing.FAIL
    order.outcomes.failed(name, reason + WAYS_OUT * ways_out, size)
