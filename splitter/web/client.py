"""Requests over one link, from the time that it connects until it fails.

Each stage of a request has a bound that a trickle of bytes does not renew.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from types import TracebackType
from typing import Self

import aiohttp
import anyio
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import StreamWriter

from splitter.common.errors import describe
from splitter.links.paced_reader import Intake, PacedReader
from splitter.links.paced_writer import PacedWriter, Pump
from splitter.web.connector import UNREAD_BODY_SECONDS, LinkConnector, discard_on_close
from splitter.web.message import BodyTransfer, Download, LinkLost, Reply, Request, TryAgain

REPLY_SECONDS = 300.0
# Where the status is the answer, its body is read only to keep the connection, or to quote a reason.
SUCCESS_TEXT_SECONDS = 1.0
FAILURE_TEXT_SECONDS = 10.0
LARGEST_REPLY = 1 << 20
# A download must bring this much in every REPLY_SECONDS that it is waited for.
LEAST_DOWNLOAD = 256 << 10
LOOK_SECONDS = 1.0
READ_AHEAD = 32 << 10
# What a request and its reply cost besides the URL, our own headers and the bodies.
EXCHANGE_BYTES = 600

_BROKEN = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError)


class _PacedPayload(aiohttp.Payload):
    def __init__(self, transfer: BodyTransfer, pump: Pump, connector: LinkConnector) -> None:
        super().__init__(transfer)
        self.on_written: Callable[[], None] = lambda: None
        self._transfer = transfer
        self._pump = pump
        self._connector = connector
        self.failure: Exception | None = None
        """Why the body could not be read; aiohttp would report that as a connection error."""

    @property
    def size(self) -> int:
        return self._transfer.body.size

    @property
    def autoclose(self) -> bool:
        return True

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("a paced body is not held in memory")

    async def write(self, writer: AbstractStreamWriter) -> None:
        assert isinstance(writer, StreamWriter)
        writer.send_headers()
        if (transport := writer.transport) is None:
            raise ConnectionResetError("the connection was closed")
        body, offset = self._transfer.body, 0
        # It stays attached until the reply comes, so that the last frames are confirmed like the others.
        paced = self._transfer.restart(self._pump.attach(transport))
        try:
            while offset < body.size:
                block = await body.read(offset)
                await _hand_over(paced, block)
                offset += len(block)
            await _hand_over(paced, None)
            self.on_written()
        except BaseException as error:
            if isinstance(error, Exception) and not isinstance(error, ConnectionError):
                self.failure = error
            paced.close()
            self._connector.survey(time.monotonic())
            discard_on_close(transport)
            raise


async def _hand_over(paced: PacedWriter, block: bytes | None) -> None:
    """Write a block, or flush. Time counts only while the server does not read, for a link may be slow."""
    unread = 0.0
    while unread < UNREAD_BODY_SECONDS:
        with suppress(TimeoutError):
            async with asyncio.timeout(LOOK_SECONDS):
                return await (paced.flush() if block is None else paced.write(block))
        block = block and b""
        unread += LOOK_SECONDS * paced.refused
    raise TryAgain("the server reads the file too slowly")


class _PacedAnswer:
    """Keeps a download attached to its intake from the request on, since the server answers at once."""

    def __init__(self, intake: Intake, size: int) -> None:
        self._intake, self._size = intake, size
        self._transport: asyncio.Transport | None = None
        self.reader: PacedReader | None = None
        self.ended = False

    def attach(self, transport: asyncio.Transport) -> None:
        # aiohttp asks again on a new connection if an idle one turns out to be closed.
        self.close()
        self._transport, self.reader = transport, self._intake.attach(transport, self._size)

    def close(self) -> None:
        if self.reader and self._transport:
            self.reader.close()
            if not self.ended:
                discard_on_close(self._transport)
                self._transport.abort()


async def _unlimited(size: int) -> None:
    pass


class HttpClient:
    """Follows no redirect, uses no proxy and keeps no cookie, so credentials reach only the URL given."""

    def __init__(
        self, connector: LinkConnector, pump: Pump, admit: Callable[[int], Awaitable[None]] = _unlimited
    ) -> None:
        """`admit` waits until the link may carry so many bytes that are not payload."""
        self.connector = connector
        self._admit = admit
        self._pump = pump
        self._requests: set[anyio.CancelScope] = set()
        self._session = aiohttp.ClientSession(
            connector=connector,
            timeout=aiohttp.ClientTimeout(),
            read_bufsize=READ_AHEAD,
            # A signature covers the Content-Type, so one that its signer did not know of would break it.
            skip_auto_headers=["Content-Type"],
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            headers={"User-Agent": "splitter", "Accept-Encoding": "identity"},
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        for request in self._requests:
            request.cancel()
        self.connector.reset_all()
        with anyio.move_on_after(1, shield=True):
            await self._session.close()

    @property
    def busy(self) -> bool:
        return bool(self._requests)

    async def fetch(self, request: Request) -> Reply:
        """Raises Unreachable, LinkLost or TryAgain, or whatever reading the body raises."""
        transfer = request.content if isinstance(request.content, BodyTransfer) else None
        payload = _PacedPayload(transfer, self._pump, self.connector) if transfer else None
        download = request.download
        answer = _PacedAnswer(download.intake, download.size) if download and download.intake else None
        with anyio.CancelScope() as scope:
            self._requests.add(scope)
            try:
                return await self._exchange(request, payload, answer)
            except _BROKEN as error:
                if payload and payload.failure:
                    raise payload.failure from None
                if not scope.cancel_called:
                    raise _explain(error) from None
            finally:
                self._requests.remove(scope)
                if answer:
                    answer.close()
                if transfer and transfer.writer:
                    transfer.writer.close()
        raise LinkLost

    async def _exchange(
        self, request: Request, payload: _PacedPayload | None, answer: _PacedAnswer | None
    ) -> Reply:
        await self._admit(_cost(request))
        patience, asked_at = REPLY_SECONDS + request.extra_seconds, time.monotonic()
        with (
            anyio.fail_after(None if payload else patience) as waiting,
            self.connector.lending(answer.attach if answer else None),
        ):
            if payload:
                payload.on_written = lambda: setattr(waiting, "deadline", anyio.current_time() + patience)
            response = await self._session.request(
                request.method,
                request.url,
                headers=request.headers,
                data=payload or request.content,
                allow_redirects=False,
            )
        async with response:
            head = Reply(response.status, response.reason or "", response.headers, "", asked_at=asked_at)
            try:
                if request.download and head.status in (200, 206):
                    await self._download(
                        response.content, head, request.download, answer.reader if answer else None
                    )
                    return head
                needed = request.needs_text and head.ok
                brief = SUCCESS_TEXT_SECONDS if head.ok else FAILURE_TEXT_SECONDS
                text = await self._text(response.content, patience if needed else brief, needed=needed)
                return replace(head, text=text)
            finally:
                if answer:
                    answer.ended = response.content.is_eof()
                if not response.content.is_eof():
                    # What waits unread in the kernel has crossed the link too.
                    self.connector.survey(time.monotonic())

    async def _text(self, content: aiohttp.StreamReader, seconds: float, *, needed: bool) -> str:
        kept = bytearray()
        try:
            with anyio.fail_after(seconds):
                while len(kept) <= LARGEST_REPLY and (block := await content.readany()):
                    kept += block
                    await self._admit(len(block))
        except _BROKEN:
            if needed:
                raise
        return kept.decode(errors="replace")

    async def _download(
        self, content: aiohttp.StreamReader, head: Reply, download: Download, reader: PacedReader | None
    ) -> None:
        if reader:
            reader.expect(head.length)
        if download.begin and not await download.begin(head):
            return
        admitted, waited, progress = download.size, 0.0, 0
        while True:
            began = time.monotonic()
            with anyio.fail_after(REPLY_SECONDS - waited):
                block = await content.readany()
            waited, progress = waited + time.monotonic() - began, progress + len(block)
            if progress >= LEAST_DOWNLOAD:
                waited, progress = 0.0, 0
            if not block or not await download.take(head, block):
                return
            if reader:
                await reader.admit(len(block))
            elif len(block) > admitted:
                await self._admit(len(block) - admitted)
            admitted = max(admitted - len(block), 0)


def _cost(request: Request) -> int:
    """Roughly, the bytes of an exchange that the lane does not pace."""
    head = len(request.url.raw_path_qs) + sum(len(name) + len(value) for name, value in request.headers)
    content = len(request.content) if isinstance(request.content, bytes) else 0
    unpaced = request.download.size if request.download and not request.download.intake else 0
    return EXCHANGE_BYTES + head + content + unpaced


def _explain(error: Exception) -> TryAgain:
    """aiohttp's own messages quote the URL, which may hold a secret."""
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.http.HttpProcessingError):
        return TryAgain("the server's answer is not HTTP")
    if isinstance(error, TimeoutError):
        return TryAgain("the server did not answer in time")
    if isinstance(error, aiohttp.ClientError):
        return TryAgain("the server closed the connection")
    return TryAgain(describe(error))
