"""One `send` or `get`, as it runs in the agent's task."""

import os
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from urllib.parse import quote

import anyio
from anyio import to_thread
from yarl import URL

from splitter.common.batches import Batches
from splitter.common.errors import DeliveryError, UsageError
from splitter.common.keyed_locks import KeyedLocks
from splitter.common.proof import Existing
from splitter.common.text import printable
from splitter.get.fetcher import Order
from splitter.get.getter import FETCHERS
from splitter.library.arguments import check_name, reword
from splitter.library.far_end import FarEnd
from splitter.links.destinations import S3, SOCKET
from splitter.receive.landing import open_disk
from splitter.send import carrier
from splitter.send.carrier import Item, NameTaken
from splitter.send.sender import Sender
from splitter.send.transfer import WAYS_OUT, Choices, Tally, Transfer
from splitter.send.walk import STANDARD_INPUT, Root, Walk, find_roots


@dataclass(frozen=True)
class Receipt:
    """What a `send` or a `get` has done. Every file that it counts is safe on disk."""

    name: str
    """The name that the file or folder has where it arrived. Under `keep-both` it may be a dated one."""
    size: int
    """The bytes in the files that were stored."""
    files: int
    """How many files were stored."""
    already_there: int
    """How many were not, because an identical file had the name."""
    skipped: int
    """How many were not, because of `existing="skip"`."""


class SharedSender(Sender):
    """However many calls there are, it keeps only as many files open as one command would."""

    @cached_property
    def _slots(self) -> anyio.Semaphore:
        return anyio.Semaphore(self.concurrency, fast_acquire=True)

    @cached_property
    def _names(self) -> KeyedLocks:
        """Calls for one name take turns. nginx, for one, lets two uploads both find a name free."""
        return KeyedLocks()

    @cached_property
    def _looking(self) -> Batches:
        return Batches()

    async def deliver(self, item: Item, *, for_removal: bool = False) -> carrier.Receipt:
        async with self._names.turn(item.name), self._slots:
            return await super().deliver(item, for_removal=for_removal)

    async def send_path(self, path: str, name: str | None, existing: Existing) -> Receipt:
        root, is_folder = await self._looking.run(partial(_look_at, path))
        name = name or root.name
        if not is_folder:
            return await self.send_item(Item(name, Path(root.path or ""), existing=existing))
        walk = Walk([root._replace(name=name, anchor=len(name) + 1, renamed=True)])
        transfer = Transfer(walk, Choices(existing), lambda name, reason: None)
        await transfer.carry(self)
        return _receipt(name, transfer.tally)

    async def send_item(self, item: Item) -> Receipt:
        try:
            sent = await self.deliver(item)
        except NameTaken as error:
            if item.existing is Existing.SKIP:
                return Receipt(item.name, 0, files=0, already_there=0, skipped=1)
            raise _failure({item.name: f"{error}{WAYS_OUT * (item.existing is Existing.FAIL)}"}) from None
        except DeliveryError as error:
            raise _failure({item.name: str(error)}) from None
        stored = int(not sent.already_there)
        return Receipt(sent.stored_as or item.name, sent.size * stored, stored, 1 - stored, skipped=0)


def _look_at(path: str) -> tuple[Root, bool]:
    if os.path.isfile(path):
        # Finding a root costs as much as sending a small file.
        return Root(
            os.path.basename(path), path if os.path.isabs(path) else os.path.join(os.getcwd(), path)
        ), False
    (root,) = find_roots([f"./{path}" if path == STANDARD_INPUT else path])
    return root, root.is_named_folder


def url_to_get(far_end: FarEnd, name: str) -> URL:
    """An empty name stands for what the far end's URL names."""
    base = far_end.links[0].url
    if name != "":
        check_name(name)
    if far_end.ssh:
        return far_end.url_over_ssh("/".join(filter(None, (far_end.ssh.readable, name))))
    if base.scheme not in FETCHERS:
        raise UsageError(f"nothing can be got from {base.scheme}://, which only takes uploads")
    if base.scheme not in SOCKET.schemes and any(link.url != base for link in far_end.links):
        raise UsageError("the links lead to several URLs: to get a file, connect to one")
    if name and not base.raw_path.endswith("/"):
        raise UsageError("the URL names a single file: end it with / to get others, or leave the name out")
    if base.scheme in S3.schemes:
        from splitter.web.s3.metadata import escape

        return URL.build(scheme=base.scheme, host=base.host or "", path=base.path + escape(name))
    return base.with_path(base.raw_path + quote(os.fsencode(name)), encoded=True, keep_query=True)


async def get_into(
    get: Callable[[Order], Awaitable[None]],
    url: URL,
    name: str,
    into: Path,
    existing: Existing,
    sha256: bytes | None,
) -> Receipt:
    with ExitStack() as stack:
        disk = await to_thread.run_sync(stack.enter_context, open_disk(into, allows_replacing=True))
        await get(order := Order(url, disk, existing=existing, sha256=sha256))
    return _receipt(name, order.outcomes.tally)


def _receipt(name: str, tally: Tally) -> Receipt:
    if tally.failed:
        raise _failure({each["name"]: each["reason"] for each in tally.failed})
    name = next((each["stored_as"] for each in tally.renamed if each["name"] == name), name)
    return Receipt(name, tally.size, tally.files, tally.already_there, tally.skipped)


def _failure(failures: dict[str, str]) -> DeliveryError:
    failures = {name: reword(reason) for name, reason in failures.items()}
    name, reason = next(iter(failures.items()))
    others = f" (and {len(failures) - 1} more failed)" if len(failures) > 1 else ""
    error = DeliveryError(printable(f"{name}: {reason}{others}"))
    error.failures = failures
    return error
