"""One file to a tus server: in parts over all links that are then joined, or as one resumable upload."""

import time
from functools import partial

import anyio

from splitter.common.errors import DeliveryError
from splitter.send.carrier import Item
from splitter.send.http.body import WholeFile
from splitter.send.http.scheduling.dispatch import Dispatcher
from splitter.send.http.state.resumption import UploadGone
from splitter.send.together import together
from splitter.send.tus.fallback import PartsFailed
from splitter.send.tus.journal import TusEntry
from splitter.send.tus.part import Part
from splitter.send.tus.parted import PartedUpload
from splitter.send.tus.server import JOINING_SPEED, Server
from splitter.web.message import Way

MIB = 1 << 20
WHOLE = 0
# The parts are listed in one header, and nginx takes no line over 8 KiB.
USUAL_PARTS = 64
MOST_PARTS = 1_000
JOINING_SECONDS = 300.0
LONGEST_POLL = 5.0


def part_size_for(size: int, wanted: int | None) -> int:
    """WHOLE if the file is too small to cut."""
    if wanted is not None and wanted * MOST_PARTS < size:
        least = -(-size // (MOST_PARTS * MIB))
        raise DeliveryError(f"splitter joins up to {MOST_PARTS:,} parts: raise the part size to {least}MiB")
    part_size = wanted or max(MIB, -(-size // USUAL_PARTS))
    return part_size if size > part_size else WHOLE


class Upload:
    """Sends the file that the journal entry describes, going on from the progress that it records."""

    def __init__(
        self, dispatcher: Dispatcher, server: Server, entry: TusEntry, item: Item, body: WholeFile, name: str
    ) -> None:
        assert entry.header is not None
        self._dispatcher = dispatcher
        self._server = server
        self._entry = entry
        self._header = entry.header
        self._item = item
        self._body = body
        self._name = name
        self._resumed = bool(entry.uploads)
        self._joined_earlier = entry.final is not None
        self._checked = anyio.Event()

    async def run(self, parts_ahead: int, parts_failure: PartsFailed | None) -> str:
        """The finished upload. Raises UploadGone if it has to begin afresh, and PartsFailed to go whole."""
        self._item.progress.begin(self._body.size if self._joined_earlier else 0)
        async with together() as tasks:
            tasks.start_soon(self._check_content)
            if self._header.part_size == WHOLE:
                part = self._part(1, range(self._body.size), self._name)
                await part.open()
                if parts_failure:
                    self._server.fallback.whole_begun(parts_failure)
                await part.fill(self._checked.wait)
                upload = part.upload
            else:
                upload = self._entry.final or await self._send_and_join(parts_ahead)
                await self._wait_until_joined(upload)
        await anyio.to_thread.run_sync(self._body.source.check_unchanged)
        return upload

    async def _check_content(self) -> None:
        """Check that a resumed file is unchanged.

        This runs beside the sending, and must end before it does.
        """
        sha256, known = await self._body.sha256(), self._entry.sha256
        if known is None and self._resumed and not self._header.is_surely_of(self._item, self._body.source):
            raise UploadGone("the file may have been rewritten")
        if known not in (None, sha256.hex()):
            raise UploadGone("the file was rewritten")
        await anyio.to_thread.run_sync(self._entry.hashed, sha256)
        self._checked.set()

    def _part(self, number: int, span: range, name: str | None = None) -> Part:
        return Part(self._dispatcher, self._server, self._entry, self._body.source, number, span, name)

    async def _send_and_join(self, parts_ahead: int) -> str:
        size, step = self._body.size, self._header.part_size
        starts = range(0, size, step)
        parts = [self._part(number, range(at, min(at + step, size))) for number, at in enumerate(starts, 1)]
        parted = PartedUpload(self._dispatcher, self._server, self._entry, parts, self._name)
        return await parted.run(parts_ahead, self._confirm_content)

    async def _confirm_content(self) -> None:
        await self._checked.wait()
        await anyio.to_thread.run_sync(self._body.source.check_unchanged)

    async def _wait_until_joined(self, final: str) -> None:
        give_up_at, pause = time.monotonic() + JOINING_SECONDS + self._body.size / JOINING_SPEED, 0.05
        # An upload that vanishes just after joining was taken by the application behind the server.
        while (held := await self._dispatcher.errand(partial(self._offset, final))) not in (
            None,
            self._body.size,
        ):
            if time.monotonic() > give_up_at or (held or 0) > self._body.size:
                raise DeliveryError(
                    f"the server joined {held} of the file's {self._body.size} bytes", retry=True
                )
            await anyio.sleep(pause := min(2 * pause, LONGEST_POLL))
        if held is None and self._joined_earlier:
            raise UploadGone("the joined upload is gone")

    async def _offset(self, upload: str, way: Way) -> int | None:
        return await self._server.offset(way, upload)
