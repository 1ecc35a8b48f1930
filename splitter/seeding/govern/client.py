"""What the governor needs from a torrent client, and the HTTP that both clients' APIs share."""

import json
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import aiohttp
import anyio
from yarl import URL

from splitter.common.address import is_host
from splitter.common.errors import SplitterError, UsageError, describe

REQUEST_SECONDS = 10
MAX_REPLY_BYTES = 128 << 20


class ClientAway(SplitterError):
    """The client gave no usable answer, but may later."""


class LoginRefused(UsageError):
    """The login failed. It is never retried, because clients ban an address after a few failures."""


@dataclass(frozen=True, slots=True)
class UploadLimit:
    """An upload limit. Transmission remembers the rate of one that is switched off."""

    rate: int = 0
    enabled: bool = False


@dataclass(frozen=True, slots=True)
class Torrent:
    hash: str
    name: str
    labels: frozenset[str]
    active: bool
    """It is running and has a peer that may want data."""
    uploaded: int
    limit: UploadLimit


@dataclass(frozen=True)
class Login:
    user: str
    password: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class ApiReply:
    status: int
    headers: Mapping[str, str]
    body: bytes

    def json(self) -> Any:
        return json.loads(self.body)


class Client(ABC):
    """Every call may raise ClientAway or LoginRefused. Rates are bytes a second."""

    title: ClassVar[str]
    unit = 1024
    """Limits are whole multiples of this."""

    def __init__(self, http: aiohttp.ClientSession, url: URL, login: Login | None) -> None:
        self._http = http
        self.url = self.api_url(url)
        self.login = login
        self.sessions = 0
        """Grows whenever the client may have restarted."""

    @staticmethod
    @abstractmethod
    def api_url(url: URL) -> URL:
        """The API's address, from the address of the client or of its web page, which is what users know."""

    @classmethod
    @asynccontextmanager
    async def open(cls, url: URL, login: Login | None) -> AsyncIterator[Self]:
        async with aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(total=REQUEST_SECONDS),
            # The default jar drops cookies that come from an IP address.
            cookie_jar=aiohttp.CookieJar(unsafe=True),
        ) as http:
            yield cls(http, url, login)

    @abstractmethod
    async def torrents(self, hashes: Collection[str] | None = None) -> list[Torrent]:
        """These torrents, or all."""

    @abstractmethod
    async def set_limit(self, hashes: Collection[str], limit: UploadLimit) -> None:
        """Give each of these torrents, of which there is at least one, this limit."""

    async def await_counters(self, due: float, busiest: Sequence[str]) -> None:
        """Return near `due`, on the monotonic clock, at a moment when the uploaded counters are fresh."""
        await anyio.sleep(due - time.monotonic())

    def limit_for(self, rate: float) -> UploadLimit:
        """The nearest limit that the client can keep. Never zero, which to qBittorrent means none."""
        return UploadLimit(min(max(1, round(rate / self.unit)), (2**31 - 1) // self.unit) * self.unit, True)

    async def _request(self, method: str, url: URL, **options: Any) -> ApiReply:
        try:
            # A redirect could take the password to another host.
            async with self._http.request(method, url, allow_redirects=False, **options) as response:
                body = bytearray()
                async for chunk in response.content.iter_any():
                    body += chunk
                    if len(body) > MAX_REPLY_BYTES:
                        raise self._unusable(f"more than {MAX_REPLY_BYTES >> 20} MiB")
                return ApiReply(response.status, response.headers, bytes(body))
        except (aiohttp.ClientError, OSError) as error:
            self.sessions += 1
            raise ClientAway(f"cannot reach {self.title} at {self.url}: {_cause(error)}") from None

    def _unusable(self, answer: str) -> ClientAway:
        return ClientAway(f"{self.url} answered with {answer}: is that {self.title}'s address?")

    def _refused(self) -> LoginRefused:
        if self.login is None:
            return LoginRefused(
                f"{self.title} wants a login: give --user, and --password-file or SPLITTER_CLIENT_PASSWORD"
            )
        return LoginRefused(f"{self.title} refused the user name or password; not retrying, to avoid a ban")

    @contextmanager
    def _parsing(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
            raise self._unusable("something unexpected") from None


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientResponseError):
        # Its own text would quote the reply.
        return "it does not speak HTTP"
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "its certificate is not trusted"
    if isinstance(error, aiohttp.ClientConnectorError) and isinstance(error.os_error, ConnectionRefusedError):
        return "connection refused; is it running, with its web interface on?"
    return describe(error)


def parse_client_url(text: str) -> URL:
    if "@" in text:
        raise UsageError("--url must hold no user or password: use --user and --password-file")
    try:
        url = URL(text)
        if url.scheme in ("http", "https") and url.port and is_host(url.raw_host or ""):
            return url.with_path(url.path.rstrip("/"))
    except ValueError:
        pass
    raise UsageError(f"--url: {text!r} is not a web address: write it like http://127.0.0.1:9091")


def make_login(user: str | None, password: str | None) -> Login | None:
    if user is None and password is None:
        return None
    if user is None:
        raise UsageError("a password is set, so --user is needed too")
    if password is None:
        raise UsageError("--user needs a password: give --password-file, or set SPLITTER_CLIENT_PASSWORD")
    if not user.isprintable():
        raise UsageError("--user holds a control character")
    return Login(user, password)
