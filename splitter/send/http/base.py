"""What the carriers for plain HTTP and for S3 share: links, a dispatcher, and filler that is never stored."""

from abc import abstractmethod
from contextlib import suppress

import anyio
from anyio.abc import TaskStatus
from yarl import URL

from splitter.common.errors import SplitterError
from splitter.links.link import LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import Carrier
from splitter.send.http.body import Filler
from splitter.send.http.dispatch import Dispatcher
from splitter.send.http.link import HttpLink
from splitter.send.http.message import LinkLost, Reply, Transfer, TryAgain

LARGEST_FILLER = 1 << 30
SMALLEST_FILLER = 64 << 10
FILLER_PAUSE = 0.05
FILLER_FAILURES = 8
LAST_REQUEST_SECONDS = 2.0


class RequestCarrier(Carrier):
    # The more files are in view, the better their sizes can be matched to the links.
    concurrency = 128

    def __init__(self, context: LinkContext) -> None:
        super().__init__(context)
        self.dispatcher = Dispatcher()

    def make_link(self, spec: LinkSpec) -> HttpLink:
        return HttpLink(spec, self.context, self, spec.ca_file)

    async def run(self) -> None:
        await self.dispatcher.run()

    def attach(self, link: HttpLink) -> None:
        self.dispatcher.attach(link)

    def detach(self, link: HttpLink) -> None:
        self.dispatcher.detach(link)

    @abstractmethod
    async def locate(self, spec: LinkSpec) -> URL: ...

    @abstractmethod
    async def send_filler(self, link: HttpLink, transfer: Transfer) -> Reply:
        """Returns only if the server answers without waiting for the end of the body."""

    @abstractmethod
    def refusal(self, link: HttpLink, reply: Reply) -> Exception: ...

    async def fill(self, link: HttpLink) -> None:
        size, failures = LARGEST_FILLER, 0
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
        transfer = Transfer(filler)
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
