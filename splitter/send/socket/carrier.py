"""The links to `splitter receive`, and the session in which items go there."""

from collections.abc import Container
from urllib.parse import unquote_to_bytes

from splitter.links.link import Link, LinkContext
from splitter.links.spec import LinkSpec
from splitter.send.carrier import Carrier
from splitter.send.socket.courier import SessionCourier
from splitter.send.socket.link import SocketLink
from splitter.send.socket.session import SenderSession
from splitter.send.socket.turns import Turns


class SocketCarrier(SessionCourier, Carrier):
    def __init__(self, context: LinkContext) -> None:
        self.session = SenderSession()
        Carrier.__init__(self, context)
        SessionCourier.__init__(self, self.session, self.session, Turns())
        self.session.on_reset.append(self._on_reset)

    def make_link(self, spec: LinkSpec) -> Link:
        return SocketLink(spec, self.context, self.session)

    async def _extensions(self) -> Container[int]:
        return await self.session.extensions()

    @property
    def _folder(self) -> bytes:
        return unquote_to_bytes(self.context.links[0].spec.url.raw_path[1:])
