"""`splitter verify` at a web or S3 server.

The copy is always read back. An ETag, a stored checksum and the register say what was once written, and not
what the server's disk holds now.
"""

from yarl import URL

from splitter.common.errors import DeliveryError
from splitter.common.proof import NO, YES
from splitter.send.carrier import Finding
from splitter.send.existing import Sighting
from splitter.send.http.body import FileBody
from splitter.send.http.place import Place
from splitter.send.http.readback import ReadBack
from splitter.web.link import HttpLink


class Inspection:
    """It keeps its place, so that another link can take over."""

    def __init__(self, body: FileBody) -> None:
        self._body = body
        self._read_backs: dict[tuple[URL, Sighting], ReadBack] = {}

    async def run(self, place: Place, link: HttpLink) -> Finding:
        seen, size = await place.look(link), self._body.size
        if seen.taken is NO:
            return Finding("missing")
        if seen.taken is not YES or seen.contested:
            raise DeliveryError(seen.doubt or "only a cache shows it")
        if seen.size not in (None, size):
            return Finding("different")
        # A folder may have the size 0 too, so an empty file is asked for all the same.
        fresh = ReadBack(place, self._agrees, seen.validator, seen.size or None)
        try:
            length = await self._read_backs.setdefault((link.spec.url, seen), fresh).agreed_length(link)
        except DeliveryError as error:
            raise DeliveryError(str(error).replace("that name is taken", "it is there")) from None
        return Finding("identical", size) if length == size else Finding("different")

    async def _agrees(self, offset: int, block: bytes) -> bool:
        self._body.source.progress.begin(offset)
        return await self._body.holds(offset, block)
