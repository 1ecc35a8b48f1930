"""What crosses an HTTP link, and the two ways in which that can fail without anything being wrong with it."""

import re
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC
from email.utils import parsedate_to_datetime
from typing import Protocol

from yarl import URL

from splitter.common.progress import Progress
from splitter.common.text import printable
from splitter.links.paced_reader import Intake
from splitter.links.paced_writer import PacedWriter
from splitter.links.spec import LinkSpec

PASSING_STATUSES = (408, 423, 425, 429)
ABSENT = (404, 410)
UNSUPPORTED = (405, 501)
FULL = 507
LOGIN_REQUIRED = 511
# Asking again within seconds changes none of these.
LASTING_STATUSES = (501, 505, FULL)
BUSY_STATUSES = (429, 503)
_SERVERS_MARKS = ("ETag", "Content-Range", "Upload-Offset", "Tus-Resumable", "Tus-Version")
_HTML = re.compile(r"(?i)\W*<(!doctype html|html|head|body|meta|script|h1|p)\b")


class LinkLost(Exception):
    """The link failed under a request, which may go again at once on another."""


class TryAgain(Exception):
    """The server failed a request in a way that may pass. The message is its reason."""

    def __init__(self, reason: str, *, after: float = 0.0, busy: bool = False) -> None:
        super().__init__(reason)
        self.after = after
        self.busy = busy
        """The server asks for fewer requests of any kind."""


class Body(ABC):
    """Payload that can be sent any number of times, on several links at once."""

    def __init__(self, size: int, progress: Progress | None = None) -> None:
        self.progress = progress or Progress()
        self.size = size
        self.counted = 0
        """The most bytes of it that any link has had confirmed. Sending those again counts as resending."""

    @abstractmethod
    async def read(self, offset: int) -> bytes:
        """A block that starts at `offset`."""


class BodyTransfer:
    """One sending of a body, which the link fills in as it goes."""

    def __init__(self, body: Body) -> None:
        self.body = body
        self.began = time.monotonic()
        self.writer: PacedWriter | None = None
        self.counted = 0

    def restart(self, writer: PacedWriter) -> PacedWriter:
        if self.writer is not None:
            self.writer.close()
        self.writer, self.counted = writer, 0
        return writer

    @property
    def written(self) -> int:
        return self.writer.written if self.writer else 0

    @property
    def confirmed(self) -> int:
        return self.writer.confirmed if self.writer else 0


@dataclass(frozen=True)
class Request:
    method: str
    url: URL = field(repr=False)
    headers: Sequence[tuple[str, str]] = field(default=(), repr=False)
    content: BodyTransfer | bytes | None = None
    """A BodyTransfer is paced and counts as payload."""
    download: "Download | None" = None
    needs_text: bool = False
    """The status alone is no answer, so a body that does not end in time fails the request."""
    extra_seconds: float = 0.0
    """For a request that sets the server to work before it answers."""


@dataclass(frozen=True)
class Download:
    size: int
    """The bytes asked for, which the link's limit must allow before they are asked for."""
    take: Callable[["Reply", bytes], Awaitable[bool]]
    """Called with the head of a 200 or 206 and each block of its body. Returning False ends the download."""
    begin: Callable[["Reply"], Awaitable[bool]] | None = None
    """Called with that head before any block. It can end the download in the same way."""
    intake: Intake | None = None
    """Paces the answer, which then counts as payload."""


@dataclass(frozen=True)
class Reply:
    status: int
    reason: str
    headers: Mapping[str, str]
    text: str
    received_at: float = field(default_factory=time.monotonic, compare=False)
    doubtful: bool = False
    """It came unencrypted, and a captive portal that has gone since could have given it."""
    asked_at: float = field(default=0.0, compare=False)
    for_any_name: bool = False
    """An unused name got the same answer just afterwards."""

    @property
    def ok(self) -> bool:
        return 200 <= self.status < 300

    @property
    def summary(self) -> str:
        return printable(f"{self.status} {self.reason[:80]}".strip())

    @property
    def length(self) -> int | None:
        return self.number("Content-Length")

    def number(self, header: str) -> int | None:
        text = self.headers.get(header, "").strip()
        return int(text) if text.isdecimal() and len(text) < 20 else None

    @property
    def validator(self) -> str:
        """Its ETag, unless that is a weak one, which may outlast a change of content."""
        etag = self.headers.get("ETag", "")
        return "" if etag.startswith("W/") else etag.strip('"')

    @property
    def date(self) -> float | None:
        return self.time("Date")

    def time(self, header: str) -> float | None:
        return _parse_date(self.headers.get(header, ""))

    @property
    def media_type(self) -> str:
        return self.headers.get("Content-Type", "").partition(";")[0].strip().lower()

    @property
    def encoding(self) -> str:
        """How the body is compressed, which proxies do although we ask them not to."""
        encoding = self.headers.get("Content-Encoding", "").strip().lower()
        return "" if encoding == "identity" else encoding

    @property
    def is_redirect(self) -> bool:
        return 300 <= self.status < 400

    @property
    def is_page(self) -> bool:
        """It is meant for a browser: a web page, or the way to one."""
        if self.is_redirect:
            return "Location" in self.headers and self.media_type not in ("application/xml", "text/xml")
        html = ("html" in self.media_type and self.length != 0) or bool(_HTML.match(self.text))
        return self.status == 200 and html

    @property
    def is_marked(self) -> bool:
        """It has a header of a stored file or an upload."""
        return any(name in self.headers for name in _SERVERS_MARKS)

    @property
    def is_cached(self) -> bool:
        return bool(self.number("Age"))

    @property
    def may_pass(self) -> bool:
        return self.status in PASSING_STATUSES or (self.status >= 500 and self.status not in LASTING_STATUSES)

    def try_again(self, reason: str) -> TryAgain:
        text = self.headers.get("Retry-After", "").strip()
        if text.isdecimal():
            after = float(text)
        else:
            # A date is on the server's clock, which need not agree with ours.
            after = max((_parse_date(text) or 0.0) - (self.date or time.time()), 0.0)
        return TryAgain(reason, after=after, busy=self.status in BUSY_STATUSES)


Fetch = Callable[[Request], Awaitable[Reply]]


class Way(Protocol):
    """A running link, or connections opened over one for a last request."""

    @property
    def spec(self) -> LinkSpec: ...

    async def fetch(self, request: Request) -> Reply: ...

    def __hash__(self) -> int: ...


def _parse_date(text: str) -> float | None:
    try:
        moment = parsedate_to_datetime(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None
