"""Asks a receiver for a file or a folder, and asks again if it restarts."""

import os
from urllib.parse import unquote_to_bytes

import anyio

from splitter.common.errors import DeliveryError, SplitterError, UsageError
from splitter.common.release import too_old
from splitter.engine.channel import State
from splitter.get.fetcher import Fetcher, Order
from splitter.get.socket.inbox import AskedInbox, Haul
from splitter.get.socket.steering import RemoteSteering
from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.socket.courier import when_taken_for
from splitter.send.socket.link import SocketLink
from splitter.send.socket.session import SenderSession
from splitter.send.together import together
from splitter.wire import frames
from splitter.wire.conversation import Conversation
from splitter.wire.extensions import Extension
from splitter.wire.frames import Cancel, Fetch, Within

# Half of the receiver's limit, since a cancelled one takes a moment to end there.
FETCHES_AT_ONCE = 32
LONGEST_REQUEST = 256 << 10
LOOK_SECONDS = 0.02


class SocketFetcher(Fetcher):
    def __init__(self, context: LinkContext, session: SenderSession | None = None) -> None:
        """Given a Sender's context and session, it fetches over that sender's links."""
        super().__init__(context)
        self._session = session or SenderSession()
        self._session.handle(Within, self._on_within)
        self._session.on_reset.append(self._on_reset)
        self._steering = RemoteSteering(context, self._session)
        self._inboxes: dict[int, AskedInbox] = {}
        self._slots = anyio.Semaphore(FETCHES_AT_ONCE)

    def make_link(self, spec: LinkSpec) -> Link:
        return SocketLink(spec, self.context, self._session)

    async def fetch(self, order: Order) -> None:
        name = unquote_to_bytes(order.url.raw_path.strip("/"))
        names = b"\0".join([name, *map(os.fsencode, order.exclusions.patterns)])
        if len(names) > LONGEST_REQUEST or names.count(b"\0") > len(order.exclusions.patterns):
            raise UsageError(
                f"the name and the patterns must fit in {LONGEST_REQUEST >> 10} KiB, with no NUL"
            )
        haul = Haul(order, os.fsdecode(frames.arrival_name(name)))
        async with self._slots:
            while not await self._attempt(haul, names):
                pass
        if order.one_file and not haul.ended:
            raise DeliveryError("the far end sent nothing")

    async def _attempt(self, haul: Haul, names: bytes) -> bool:
        """Return False if the receiver has forgotten the session."""
        session, order = self._session, haul.order
        await self._wait_for_preferred_links()
        if Extension.READING not in await session.extensions():
            raise SplitterError(too_old("get", session.far_release))
        flow = session.next_flow_number()
        async with together() as tasks:
            inbox = self._inboxes[flow] = AskedInbox(session, Conversation(session, flow), tasks, haul)
            try:
                self._steering.update()
                session.send_message(Fetch(flow, when_taken_for(order.existing), order.one_file, names))
                self.context.on_payload()
                tasks.start_soon(self._steering.run)
                await inbox.over.wait()
            finally:
                if self._inboxes.pop(flow, None) and not inbox.answered:
                    session.send_message(Cancel(flow))
            tasks.cancel_scope.cancel()
        if inbox.failure:
            raise DeliveryError(inbox.failure)
        return inbox.answered

    async def _wait_for_preferred_links(self) -> None:
        """The receiver knows only the links that have reached it, and would start on a dear one."""
        while True:
            await self._session.extensions()
            links = self.context.links
            best = min((link.spec.priority for link in links if link.state is State.UP), default=0)
            if not any(link.state is State.CONNECTING and link.spec.priority < best for link in links):
                return
            await anyio.sleep(LOOK_SECONDS)

    def _on_within(self, message: Within) -> None:
        if inbox := self._inboxes.get(message.flow):
            inbox.take(message.message)
        else:
            # Our Cancel may have overtaken our Fetch.
            self._session.send_message(Cancel(message.flow))

    def _on_reset(self) -> None:
        while self._inboxes:
            self._inboxes.popitem()[1].forget()
