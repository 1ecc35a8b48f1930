"""What has a name at a tus server: a file that it shows, or an upload of ours that it still holds."""

from splitter.common.proof import NO, YES, Evidence, Existing, Write
from splitter.send.existing import Likeness, Sighting, plan_write
from splitter.send.http.body import WholeFile
from splitter.send.http.readback import ReadBack
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.register import Record, Register, place_of
from splitter.send.tus.journal import TusEntry
from splitter.send.tus.server import Server
from splitter.web.link import HttpLink


class Occupant:
    def __init__(self, dispatcher: Dispatcher, register: Register, server: Server, name: str) -> None:
        self.key = place_of(server.identity, name)
        self.earlier: Record | None = None
        """Our upload, if that is what the last look found."""
        self._dispatcher, self._register, self._server = dispatcher, register, server
        self._place = server.folder.place(name)

    async def look(self) -> Sighting:
        return await self._dispatcher.errand(self._look)

    async def _look(self, link: HttpLink) -> Sighting:
        server = self._server
        await server.learn(link)
        self._place.takes_tag &= server.knows_names
        seen, self.earlier = await self._place.look(link), None
        if server.folder.manners.shows or (server.knows_names and seen.taken is not NO):
            # tus has no condition that would keep an unseen file.
            return seen._replace(write_only=NO)
        record = await self._register.recall(self.key)
        if record and await server.offset(link, record.validator) == record.size:
            self.earlier = record
            return Sighting(YES, record.size)
        return Sighting(NO)

    async def plan(self, body: WholeFile, existing: Existing, entry: TusEntry) -> tuple[Sighting, Write]:
        seen = await self.look()

        async def compare() -> Likeness:
            if self.earlier:
                same = seen.size == body.size and self.earlier.sha256 == await body.sha256()
                return Likeness(Evidence.of(same))
            # A server may show an upload under its name before that is finished.
            resuming = bool(entry.uploads and entry.header and entry.header.may_be_of(body.source))
            if seen.size not in (None, body.size) and not (resuming and (seen.size or 0) < body.size):
                return Likeness(NO)
            read_back = ReadBack(self._place, body.holds, seen.validator, seen.size or None)
            length = await self._dispatcher.errand(read_back.agreed_length)
            return Likeness(Evidence.of(length == body.size), Evidence.of(resuming and length is not None))

        return seen, await plan_write(existing, seen, compare)
