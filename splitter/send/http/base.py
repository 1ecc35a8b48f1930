"""What the carriers for HTTP, S3 and tus share: links, a dispatcher, and filler that is never stored."""

import time
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TypeVar

import anyio
from anyio.abc import TaskStatus
from yarl import URL

from splitter.common.errors import DeliveryError, SplitterError, UsageError
from splitter.common.names import MOST_COPIES, dated_names
from splitter.common.proof import UNKNOWN, Evidence, Existing
from splitter.common.state import state_directory
from splitter.engine.channel import State
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import Carrier, Finding, Item, NameTaken, Receipt
from splitter.send.http.body import FileBody, Filler, open_whole
from splitter.send.http.inspection import Inspection
from splitter.send.http.place import Place
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.register import Register
from splitter.web.client import HttpClient
from splitter.web.connector import Unreachable
from splitter.web.link import HttpLink
from splitter.web.message import BodyTransfer, LinkLost, Reply, Request, TryAgain, Way
from splitter.web.portal import Habits
from splitter.web.requester import redirect_to_follow

T = TypeVar("T")

QUESTION_TRIES = 3
SMALLEST_FILLER = 64 << 10
FILLER_PAUSE = 0.05
FILLER_FAILURES = 8
LAST_REQUEST_SECONDS = 2.0
LAST_REQUEST_LINKS = 3


@dataclass(frozen=True, eq=False)
class _LastWay:
    spec: LinkSpec
    client: HttpClient

    async def fetch(self, request: Request) -> Reply:
        reply = await self.client.fetch(request)
        if reply.is_page and request.url.scheme != "https" and not redirect_to_follow(request, reply):
            raise TryAgain("a captive portal may have answered")
        return reply


async def last_request(link: HttpLink, call: Callable[[Way], Awaitable[object]]) -> bool:
    """Make a clean-up request, and return whether it went through. It works after Ctrl-C too."""
    with (
        anyio.move_on_after(LAST_REQUEST_SECONDS + 8 * link.rtt, shield=True),
        suppress(Unreachable, LinkLost, TryAgain, SplitterError),
    ):
        async with link.new_client() as client:
            await call(_LastWay(link.spec, client))
            return True
    return False


async def under_free_name(item: Item, send: Callable[[str], Awaitable[Receipt]]) -> Receipt:
    """Send under the item's name or, for a stream that is to be kept beside it, a dated one."""
    if not item.is_stream or item.existing is not Existing.KEEP_BOTH:
        return await send(item.name)
    with suppress(NameTaken):
        return await send(item.name)
    for name in dated_names(item.name, time.time_ns()):
        with suppress(NameTaken):
            return replace(await send(name), stored_as=name)
    raise NameTaken(f"that name is taken, and so are {MOST_COPIES} dated ones")


class RequestCarrier(Carrier):
    # The more files are in view, the better their sizes can be matched to the links.
    concurrency = 128
    largest_filler = 1 << 30
    refuses_unused_names = True
    """The protocol says so. Otherwise a server may have an answer for any name."""

    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self.dispatcher = Dispatcher()
        self.register = Register(state_directory())
        self._habits: dict[URL, Habits] = defaultdict(lambda: Habits(self.refuses_unused_names))

    @property
    def links(self) -> list[HttpLink]:
        return [link for link in self.context.links if isinstance(link, HttpLink)]

    @property
    def downloaded_bytes(self) -> int:
        """What was read back from the far end, to compare it."""
        return sum(link.throttle.downloaded_bytes for link in self.links)

    @property
    def part_size(self) -> int | None:
        return next((link.spec.part_size for link in self.links if link.spec.part_size), None)

    @property
    def parts_ahead(self) -> int:
        """How many parts of one file to have in view."""
        return 2 * len(self.links) + 2

    async def tidy_up(self, call: Callable[[Way], Awaitable[object]]) -> bool:
        """A `last_request` over the first link that can make it."""
        links = [link for link in self.links if not link.capped]
        links.sort(key=lambda link: (link.state is not State.UP, link.spec.priority))
        for link in links[:LAST_REQUEST_LINKS]:
            if await last_request(link, call):
                return True
        return False

    @abstractmethod
    async def place(self, link: HttpLink, name: str) -> Place | None:
        """Where that link's server keeps a file of this name. None if it has no such address."""

    async def verify(self, item: Item) -> Finding:
        if item.folder:
            # `send` does not promise to store an empty one here.
            return Finding("identical")

        async def inspect(link: HttpLink) -> Finding:
            if (place := await self.place(link, item.name)) is None:
                raise UsageError(
                    "what was POSTed has no address to read: give the URL at which the files are served"
                )
            return await inspection.run(place, link)

        with await open_whole(item) as source:
            inspection = Inspection(FileBody(source))
            finding = await self.dispatcher.errand(inspect)
        if finding.verdict == "missing" and len({link.spec.url for link in self.links}) > 1:
            raise DeliveryError("it is missing at one of the URLs, and may be at another: verify each alone")
        return finding

    async def has(self, name: str) -> Evidence:
        async def look(place: Place, link: HttpLink) -> Evidence:
            return (await place.look(link)).taken

        return await self._ask_about(name, look)

    async def serves(self, name: str) -> Evidence:
        return await self._ask_about(name, lambda place, link: place.serves(link))

    async def with_marker(
        self, name: str, marker: str, observe: Callable[[], Awaitable[Evidence]]
    ) -> Evidence | None:
        return await self._ask_about(
            name, lambda place, link: place.beside(marker).while_stored(link, observe)
        )

    async def _ask_about(
        self, name: str, question: Callable[[Place, HttpLink], Awaitable[T]]
    ) -> T | Evidence:
        async def ask(link: HttpLink) -> T | Evidence:
            for _ in range(QUESTION_TRIES):
                with suppress(TryAgain):
                    place = await self.place(link, name)
                    return UNKNOWN if place is None else await question(place, link)
            return UNKNOWN

        with suppress(SplitterError):
            return await self.dispatcher.errand(ask)
        return UNKNOWN

    def habits(self, server: URL) -> Habits:
        return self._habits[server]

    def make_link(self, spec: LinkSpec) -> HttpLink:
        return HttpLink(spec, self.context, self, spec.ca_file)

    async def run(self) -> None:
        try:
            await self.dispatcher.run()
        finally:
            self.register.close()

    def attach(self, link: HttpLink) -> None:
        self.dispatcher.attach(link)

    def detach(self, link: HttpLink) -> None:
        self.dispatcher.detach(link)

    @abstractmethod
    async def locate(self, spec: LinkSpec) -> URL: ...

    @abstractmethod
    async def send_filler(self, link: HttpLink, transfer: BodyTransfer) -> Reply:
        """Returns only if the server answers without waiting for the end of the body."""

    @abstractmethod
    def refusal(self, link: HttpLink, reply: Reply) -> Exception: ...

    async def fill(self, link: HttpLink) -> None:
        size, failures = self.largest_filler, 0
        async with anyio.create_task_group() as tasks:
            while True:
                filler = Filler(size)
                # The next body starts as this one runs out, so that the link is never idle in between.
                match await tasks.start(self._send_all_but_the_end, link, filler):
                    case None:
                        failures = 0
                    case LinkLost():
                        await anyio.sleep(FILLER_PAUSE)
                    case Reply(status=413) if size > SMALLEST_FILLER:
                        size //= 4
                    case TryAgain() as error if failures < FILLER_FAILURES:
                        # A server that minds the size may hang up before its answer can be read.
                        size, failures = max(size // 4, SMALLEST_FILLER), failures + 1
                        await anyio.sleep(max(error.after, FILLER_PAUSE * failures))
                    case failure:
                        cause = self.refusal(link, failure) if isinstance(failure, Reply) else failure
                        raise SplitterError(f"{link.name} cannot be probed: {cause}")

    async def _send_all_but_the_end(
        self, link: HttpLink, filler: Filler, *, task_status: TaskStatus[Reply | Exception | None]
    ) -> None:
        transfer = BodyTransfer(filler)
        outcome: Reply | Exception | None = None

        async def send() -> None:
            nonlocal outcome
            try:
                reply = await self.send_filler(link, transfer)
                outcome = self.refusal(link, reply) if reply.may_pass else reply
            except (LinkLost, TryAgain) as error:
                outcome = error
            filler.ended.set()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(send)
            await filler.ended.wait()
            task_status.started(outcome)
            if transfer.writer is not None:
                with suppress(ConnectionError):
                    await transfer.writer.drain()
            tasks.cancel_scope.cancel()
