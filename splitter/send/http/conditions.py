"""Writing a name only if it is free."""

from collections.abc import Awaitable, Callable, Hashable

from splitter.common.proof import Write
from splitter.send.carrier import NameInDoubt
from splitter.web.message import Reply
from splitter.web.scout import Scout


class Conditions:
    """Learns whether a server takes `If-None-Match: *`. If not, only names seen to be free are written."""

    def __init__(self) -> None:
        self._taken = True
        self._scout = Scout()

    def check(self, permitted: Write) -> None:
        if permitted is Write.CREATE_IF_FREE and not self._taken:
            raise NameInDoubt("the server shows no names, and takes no If-None-Match")

    async def write(
        self,
        permitted: Write,
        link: Hashable,
        write: Callable[[dict[str, str]], Awaitable[Reply]],
        minds_header: Callable[[Reply], bool],
    ) -> Reply:
        """`write` is given the headers to add. Each link scouts for itself, so that none stands idle."""
        if permitted is Write.OVERWRITE:
            return await write({})
        assert permitted in (Write.CREATE, Write.CREATE_IF_FREE)
        async with self._scout.turn(link):
            self.check(permitted)
            if not self._taken:
                return await write({})
            reply = await write({"If-None-Match": "*"})
            if minds_header(reply) and permitted is Write.CREATE_IF_FREE:
                self._taken = False
                self.check(permitted)
            elif minds_header(reply):
                reply = await write({})
                # If this is refused as well, the server minded some other header.
                self._taken = self._taken and minds_header(reply)
            self._scout.known |= reply.ok or reply.status == 412
            return reply
