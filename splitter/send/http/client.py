"""Requests over one link, from the time that it connects until it fails."""

import time
from types import TracebackType
from typing import Self

import aiohttp
import anyio
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import StreamWriter

from splitter.common.errors import describe
from splitter.links.paced_writer import Pump
from splitter.send.http.connector import LinkConnector, discard_on_close
from splitter.send.http.message import LinkLost, Reply, Request, Transfer, TryAgain

REPLY_SECONDS = 300
LARGEST_REPLY = 1 << 20


class _PacedPayload(aiohttp.Payload):
    _autoclose = True

    def __init__(self, transfer: Transfer, pump: Pump, connector: LinkConnector) -> None:
        super().__init__(transfer, content_type="application/octet-stream")
        self._size = transfer.body.size
        self._transfer = transfer
        self._pump = pump
        self._connector = connector
        self.failure: Exception | None = None
        """Why the body could not be read; aiohttp would report that as a connection error."""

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
                await paced.write(block)
                offset += len(block)
            await paced.flush()
        except BaseException as error:
            if isinstance(error, Exception) and not isinstance(error, ConnectionError):
                self.failure = error
            paced.close()
            self._connector.survey(time.monotonic())
            discard_on_close(transport)
            raise


class HttpClient:
    """Follows no redirect, uses no proxy and keeps no cookie, so credentials reach only the URL given."""

    def __init__(self, connector: LinkConnector, pump: Pump) -> None:
        self.connector = connector
        self._pump = pump
        self._requests: set[anyio.CancelScope] = set()
        self._session = aiohttp.ClientSession(
            connector=connector,
            timeout=aiohttp.ClientTimeout(sock_read=REPLY_SECONDS),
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
        transfer = request.content if isinstance(request.content, Transfer) else None
        payload = _PacedPayload(transfer, self._pump, self.connector) if transfer else None
        with anyio.CancelScope() as scope:
            self._requests.add(scope)
            try:
                return await self._exchange(request, payload)
            except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError) as error:
                if payload and payload.failure:
                    raise payload.failure from None
                if not scope.cancel_called:
                    raise _explain(error) from None
            finally:
                self._requests.remove(scope)
                if transfer and transfer.writer:
                    transfer.writer.close()
        raise LinkLost

    async def _exchange(self, request: Request, payload: _PacedPayload | None) -> Reply:
        async with self._session.request(
            request.method,
            request.url,
            headers=request.headers,
            data=payload or request.content,
            allow_redirects=False,
        ) as response:
            kept = bytearray()
            async for block in response.content.iter_any():
                if request.on_block and response.status in (200, 206):
                    if not await request.on_block(block):
                        break
                elif len(kept := kept + block) > LARGEST_REPLY:
                    break
            return Reply(
                response.status, response.reason or "", response.headers, kept.decode(errors="replace")
            )


def _explain(error: Exception) -> TryAgain:
    """aiohttp's own messages quote the URL, which may hold a secret."""
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.http.HttpProcessingError):
        return TryAgain("the server's answer is not HTTP")
    if isinstance(error, TimeoutError):
        return TryAgain("the server did not answer in time")
    if isinstance(error, aiohttp.ClientError):
        return TryAgain("the server closed the connection")
    return TryAgain(describe(error))
