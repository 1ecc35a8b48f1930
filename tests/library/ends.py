"""What the library's tests share."""

import asyncio
import contextlib
import os
import socket
import threading

import anyio

TOKEN = "a-token-for-the-tests"


async def chunks(*pieces, then=None):
    for piece in pieces:
        yield piece
    if then:
        await then()


@contextlib.contextmanager
def leaving_nothing():
    """No task, thread or descriptor is left that was not there before."""

    def census():
        targets = set()
        for number in os.listdir("/proc/self/fd"):
            with contextlib.suppress(OSError):
                targets.add(os.readlink(f"/proc/self/fd/{number}"))
        # libuv keeps one spare descriptor for each loop, from its first connection on.
        return {*asyncio.all_tasks(), *threading.enumerate(), *targets} - {os.devnull, "/"}

    before = census()
    yield
    left = census() - before
    assert not left, left


@contextlib.asynccontextmanager
async def target(serve):
    """The address of a TCP server."""
    async with (
        await anyio.create_tcp_listener(local_host="127.0.0.1") as listener,
        anyio.create_task_group() as tasks,
    ):

        async def serve_and_close(connection):
            async with connection:
                await serve(connection)

        tasks.start_soon(listener.serve, serve_and_close)
        yield listener.extra(anyio.abc.SocketAttribute.local_address)
        tasks.cancel_scope.cancel()


async def echo(connection):
    with contextlib.suppress(anyio.BrokenResourceError):
        async for data in connection:
            await connection.send(data)


@contextlib.asynccontextmanager
async def udp_echo():
    async def answer():
        async for payload, source in port:
            await port.send((payload, source))

    async with (
        await anyio.create_udp_socket(socket.AF_INET, local_host="127.0.0.1") as port,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(answer)
        yield port.extra(anyio.abc.SocketAttribute.local_address)
        tasks.cancel_scope.cancel()
