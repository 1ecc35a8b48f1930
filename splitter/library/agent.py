"""What a program can do over its links."""

import os
from collections.abc import AsyncIterable, AsyncIterator
from functools import partial
from pathlib import Path
from typing import Literal

import anyio

from splitter.common.address import format_host_port
from splitter.common.digests import parse_sha256
from splitter.common.errors import ConnectError, UsageError
from splitter.common.keyed_locks import KeyedLocks
from splitter.common.proof import Existing
from splitter.common.release import too_old
from splitter.get.fetcher import last_name
from splitter.library.arguments import check_name, check_path
from splitter.library.feed import Feed
from splitter.library.files import Receipt, get_into, url_to_get
from splitter.library.rounds import Link, Round
from splitter.library.service import Service
from splitter.library.streams import DatagramFlow, Stream
from splitter.send.carrier import Item
from splitter.tunnel.near_end import NearEnd
from splitter.tunnel.targets import Target, parse_target

GETS_AT_ONCE = 16

WhenTaken = Literal["fail", "skip", "keep-both", "replace"]


class Agent:
    """Links to one far end. `splitter.connect` makes one.

    Any number of tasks on its event loop may use it at once, and each call can be cancelled alone.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self._gets = anyio.Semaphore(GETS_AT_ONCE)
        self._arriving = KeyedLocks()

    @property
    def links(self) -> tuple[Link, ...]:
        """Each link's state and rates now."""
        return self._service.rounds.links

    def rounds(self) -> AsyncIterator[Round]:
        """Each round from now on, until the agent is closed. A reader 100 behind loses the oldest."""
        return self._service.rounds.follow()

    async def send(
        self,
        source: str | os.PathLike[str] | bytes | bytearray | memoryview | AsyncIterable[bytes],
        name: str | None = None,
        *,
        existing: WhenTaken = "fail",
    ) -> Receipt:
        """Store a file, a folder, some bytes, or all that an iterable yields, and return once it is safe.

        `name` is relative, with `/` between folders. A path has its own last name unless one is given.
        `existing` says what to do if a different file has the name. Raises DeliveryError if a file fails.
        """
        sender, calls, rule = self._service.sender, self._service.calls, _existing(existing)
        if name is not None:
            check_name(name)
        if isinstance(source, str | os.PathLike):
            return await calls.run(partial(sender.send_path, os.fsdecode(source), name, rule))
        if not isinstance(source, bytes | bytearray | memoryview | AsyncIterable):
            raise UsageError(f"send takes a path, bytes or an async iterable, not {type(source).__name__}")
        if name is None:
            raise UsageError("name: bytes and iterables have no name of their own, so give one")
        if not isinstance(source, AsyncIterable):
            return await calls.run(
                partial(sender.send_item, Item(name, None, existing=rule, content=bytes(source)))
            )
        feed = Feed()
        call = await calls.start(
            partial(sender.send_item, Item(name, None, existing=rule, content=feed.read))
        )
        await call.attend(partial(feed.fill, source))
        return await call.result()

    async def get(
        self,
        name: str = "",
        into: str | os.PathLike[str] = ".",
        *,
        existing: WhenTaken = "fail",
        sha256: str | None = None,
    ) -> Receipt:
        """Fetch the file or folder of this name, or else what the URL names, into a folder.

        It arrives under its last name, and only when it is whole. Raises DeliveryError if a file fails.
        """
        url, rule = url_to_get(self._service.far_end, name), _existing(existing)
        digest = None if sha256 is None else _digest(sha256)
        folder, last = Path(check_path("into", into)), name.rpartition("/")[2] or last_name(url)
        async with self._arriving.turn((folder, last)), self._gets:
            return await self._service.calls.run(
                partial(get_into, self._service.get, url, last, folder, rule, digest)
            )

    async def open_stream(self, host: str, port: int) -> Stream:
        """A TCP connection from the receiver to this target. Raises ConnectError if it is not reached."""
        return await Stream._open(self._service.calls, self._near_end("a stream"), _target(host, port))

    async def open_datagrams(self, host: str, port: int) -> DatagramFlow:
        """A UDP flow from the receiver to this target. Raises ConnectError if the receiver refuses it."""
        return await DatagramFlow._open(
            self._service.calls, self._near_end("a datagram flow"), _target(host, port)
        )

    def _near_end(self, what: str) -> NearEnd:
        if self._service.near_end is None:
            scheme = self._service.far_end.links[0].url.scheme
            raise UsageError(
                f"{what} needs splitter at the far end: connect to tls://, tcp:// or ssh://, not {scheme}://"
            )
        if (receiver := self._service.far_end.receiver) and receiver.release is None:
            # It would advise a flag, which nobody can give to a receiver that ssh starts.
            raise ConnectError(too_old(f"{what} over ssh", None))
        return self._service.near_end


def _existing(word: str) -> Existing:
    if word not in tuple(Existing):
        raise UsageError(f"existing: choose one of {', '.join(Existing)}")
    return Existing(word)


def _digest(sha256: str) -> bytes:
    try:
        return parse_sha256(str(sha256))
    except UsageError as error:
        raise UsageError(f"sha256: {error}") from None


def _target(host: str, port: int) -> Target:
    return parse_target(format_host_port(host, port))
