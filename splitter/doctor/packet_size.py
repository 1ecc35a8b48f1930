"""Finding out whether a path silently drops large packets, and from which size on.

Silence alone proves nothing, since the link may be slow or in a gap of seconds. A size counts as dropped
only when a witness overtakes it: a connection with the smallest packets, which set out later. Chance loss
can do that too, so the verdict needs several more connections of full size to be overtaken at the end.
"""

from collections.abc import Awaitable
from shlex import quote
from typing import Protocol

import anyio
from anyio.abc import TaskStatus

from splitter.common.errors import describe
from splitter.doctor.finding import Finding, Level
from splitter.session.sockets.connection import Refused
from splitter.wire.frames import WireError

LEAST_IPV4_MTU = 576
LEAST_IPV6_MTU = 1280
RESOLUTION = 4
# The witness sets out after this many seconds and round trips, which is time for one retransmission.
HEAD_START = (0.3, 3)
LONGEST_HEAD_START = 2.0
WITNESS_GRACE_SECONDS = 5.0
CONFIRMATIONS = 3
PATIENCE_SECONDS = 20.0


class Send(Protocol):
    def __call__(self, packet_limit: int | None, *, task_status: TaskStatus[None]) -> Awaitable[None]:
        """As `Padding.send`."""


class Unclear(Exception):
    """Something other than a packet's size stopped a connection."""


class SizeSearch:
    def __init__(self, send: Send, smallest: int, full: int, rtt: float) -> None:
        """The sizes are those of IP packets."""
        self._send = send
        self._smallest = smallest
        self._full = full
        self._head_start = min(HEAD_START[0] + HEAD_START[1] * rtt, LONGEST_HEAD_START)

    async def limit(self) -> int | None:
        """The largest size that passes, or None if the full one does. Raises Unclear."""
        if await self._passes(None):
            return None
        passing, dropped = self._smallest // RESOLUTION, -(-self._full // RESOLUTION)
        while dropped - passing > 1:
            middle = (passing + dropped) // 2
            if await self._passes(middle * RESOLUTION):
                passing = middle
            else:
                dropped = middle
        return None if await self._passes(None, CONFIRMATIONS) else passing * RESOLUTION

    async def _passes(self, size: int | None, attempts: int = 1) -> bool:
        passed, witnessing, failure = False, False, None

        async def attempt(*, task_status: TaskStatus[None]) -> None:
            nonlocal passed
            await self._send(size, task_status=task_status)
            passed = True
            # A receiver would warn of a witness that broke off in the middle of its handshake.
            race.cancel_scope.deadline = anyio.current_time() + witnessing * WITNESS_GRACE_SECONDS

        try:
            with anyio.fail_after(PATIENCE_SECONDS):
                async with anyio.create_task_group() as race:
                    for _ in range(attempts):
                        await race.start(attempt)
                    await anyio.sleep(attempts * self._head_start)
                    witnessing = True
                    await self._send(self._smallest, task_status=anyio.TASK_STATUS_IGNORED)
                    # After a gap both are answered at once, and either may be noticed first.
                    await anyio.sleep(self._head_start / 4)
                    race.cancel_scope.cancel()
        except* (OSError, Refused, WireError) as errors:
            # Raised here, it would be wrapped in a group before Python 3.11.4.
            failure = describe(errors.exceptions[0])
        if failure and not passed:
            raise Unclear(failure)
        return passed


async def check_packet_size(search: SizeSearch, device: str | None) -> Finding:
    try:
        limit = await search.limit()
    except Unclear as reason:
        return Finding(Level.WARNING, "packets", f"not checked: {reason}")
    if limit is None:
        return Finding(Level.OK, "packets", "those of full size arrive")
    text = (
        f"the path silently drops those above about {limit} bytes; "
        "splitter works around it with smaller ones, after a stall"
    )
    if limit < LEAST_IPV6_MTU:
        text += "; so low an MTU turns IPv6 off on a device"
    fixes = (f"ip link set {quote(device)} mtu {limit}",) if device else ()
    return Finding(Level.PROBLEM, "packets", text, fixes)
