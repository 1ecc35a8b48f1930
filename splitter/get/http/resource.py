"""One file at a server, as a download sees it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from splitter.common.digests import Digest
from splitter.get.http.headers import file_digests
from splitter.get.http.link import DownloadLink
from splitter.web.message import Download, Reply


class Refused(Exception):
    """One link cannot have the file. If no other can, `error` is why the download fails."""

    def __init__(self, error: Exception) -> None:
        self.error = error


@dataclass(frozen=True)
class Entry:
    """What a file is to be here."""

    name: str
    modified_ns: int | None = None
    mode: int | None = None
    """Its permissions, if they are recorded. They are then restored, whatever the umask."""
    folder_modes: tuple[int, ...] = ()
    asked_for: bool = True
    """False for a name that the user could not tell from the URL."""


class Resource(ABC):
    identity: str
    """It tells this file from every other, and may hold a secret."""
    name: str
    """What to call it until an answer has come."""
    size: int | None = None
    """What is expected before any answer."""
    changes_in_place = True
    """A change may reach into answers that have begun."""
    decoded = True
    """A `Content-Encoding` is the server's doing, and not part of the file."""

    @abstractmethod
    async def get(self, link: DownloadLink, headers: Mapping[str, str], download: Download) -> Reply:
        """Returns a 200, 206 or 416. Raises TryAgain, LinkLost or Refused."""

    @abstractmethod
    def entry(self, reply: Reply) -> Entry: ...

    def digests(self, reply: Reply, *, whole: bool) -> list[Digest]:
        return file_digests(reply, whole=whole)

    async def screen(self, link: DownloadLink, reply: Reply) -> None:  # noqa: B027
        """Raise Refused if this answer is a captive portal's."""


def modified_ns(reply: Reply) -> int | None:
    seconds = reply.time("Last-Modified")
    return None if seconds is None else int(seconds) * 10**9
