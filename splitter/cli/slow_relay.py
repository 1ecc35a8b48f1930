"""A loopback relay that plays a slow link for the demo. The sender is told nothing of its rate."""

import socket
import time
from contextlib import suppress

import anyio
from anyio.abc import SocketAttribute, SocketStream, TaskStatus

# The relay's receive buffer is the link's queue, as deep as a home router's.
QUEUE_SECONDS = 0.2
PACKET_SECONDS = 0.003
# How much of a late timer is made up for, so that a busy machine does not slow the link.
CATCH_UP_SECONDS = 0.02


class SlowRelay:
    def __init__(self, rate: float, target_port: int) -> None:
        self._rate = rate
        self._target_port = target_port
        self._free_at = 0.0

    async def serve(self, *, task_status: TaskStatus[int]) -> None:
        """Reports its port once it listens."""
        async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
            listener.extra(SocketAttribute.raw_socket).setsockopt(
                socket.SOL_SOCKET, socket.SO_RCVBUF, int(self._rate * QUEUE_SECONDS)
            )
            task_status.started(listener.extra(SocketAttribute.local_port))
            await listener.serve(self._relay)

    async def _relay(self, near: SocketStream) -> None:
        async with (
            near,
            await anyio.connect_tcp("127.0.0.1", self._target_port) as far,
            anyio.create_task_group() as tasks,
        ):
            tasks.start_soon(self._copy, far, near, False, tasks.cancel_scope)
            tasks.start_soon(self._copy, near, far, True, tasks.cancel_scope)

    async def _copy(
        self, source: SocketStream, sink: SocketStream, slow: bool, both: anyio.CancelScope
    ) -> None:
        with suppress(anyio.EndOfStream, anyio.BrokenResourceError):
            while True:
                data = await source.receive(int(self._rate * PACKET_SECONDS))
                if slow:
                    now = time.monotonic()
                    self._free_at = max(self._free_at, now - CATCH_UP_SECONDS) + len(data) / self._rate
                    await anyio.sleep(max(0.0, self._free_at - now))
                await sink.send(data)
        both.cancel()
