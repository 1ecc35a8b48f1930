"""The far end: a receiver with a throwaway token and certificate, which ends when its sender is gone.

The ssh connection uses one link only, so its loss proves nothing while the sender's connections stand.
"""

import errno
import os
import secrets
import sys
import time
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any

import anyio
from yarl import URL

from splitter.common.errors import SplitterError, describe
from splitter.net.certificate import make_certificate
from splitter.net.listeners import address_to_listen_on, bind
from splitter.receive.receiver import Receiver, ReceiverSettings, open_receiver
from splitter.ssh import messages
from splitter.wire.frames import DEFAULT_PORT

PORTS = range(DEFAULT_PORT, DEFAULT_PORT + 20)
# How long it waits without any connection from the sender: once ssh has closed, and while ssh seems open.
GRACE_SECONDS = 5.0
OUTAGE_SECONDS = 120.0
LOOK_SECONDS = 0.05


async def serve() -> None:
    request = messages.decode(sys.stdin.buffer.readline(messages.LONGEST_LINE))
    if request is None:
        raise SplitterError("this command is for `splitter send --to ssh://`, which starts it")
    async with AsyncExitStack() as stack:
        try:
            receiver, answer = await _start(request, stack)
        except (SplitterError, OSError) as error:
            _say(error=describe(error))
            return
        _say(**answer)
        await _until_sender_is_gone(receiver)


def _say(**fields: object) -> None:
    sys.stdout.buffer.write(b"\n" + messages.encode(**fields))
    sys.stdout.buffer.flush()


async def _start(request: dict[str, Any], stack: AsyncExitStack) -> tuple[Receiver, dict[str, object]]:
    host, token = request["host"], secrets.token_hex(32)
    directory = None if request["directory"] is None else Path(request["directory"])
    if directory and request["dry_run"] and not directory.is_dir():
        directory = None
    certificate, key = make_certificate(host)
    address = address_to_listen_on(host)
    port = await _free_port(address, request["port"])
    settings = ReceiverSettings(
        [URL.build(scheme="tls", host=address, port=port)],
        directory,
        token,
        stack.enter_context(messages.nameless_file(certificate + key)),
        forward=[(name, number) for name, number in request["forward"]],
        # Whoever may log in could overwrite the files anyway.
        allow_replace=True,
    )
    receiver = await stack.enter_async_context(open_receiver(settings))
    return receiver, {"port": port, "token": token, "certificate": certificate.decode()}


async def _free_port(address: str, wanted: int | None) -> int:
    """A port that was asked for may be held by the receiver of a run that has just been killed."""
    deadline = time.monotonic() + GRACE_SECONDS + 1
    while True:
        for port in [wanted] if wanted else PORTS:
            try:
                bind(address, port).close()
                return port
            except SplitterError as error:
                if not wanted and os.strerror(errno.EADDRINUSE) not in str(error):
                    raise
                if time.monotonic() > deadline:
                    raise SplitterError(f"{error}; choose another port with --remote-port") from None
        await anyio.sleep(LOOK_SECONDS)


async def _until_sender_is_gone(receiver: Receiver) -> None:
    ssh_closed = False

    async def watch_ssh() -> None:
        nonlocal ssh_closed
        with suppress(OSError):
            await anyio.wait_readable(sys.stdin.fileno())
            if os.read(sys.stdin.fileno(), len(messages.GOODBYE)):
                tasks.cancel_scope.cancel()
        ssh_closed = True

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(watch_ssh)
        last_seen = time.monotonic()
        while time.monotonic() - last_seen < (GRACE_SECONDS if ssh_closed else OUTAGE_SECONDS):
            if receiver.stats.connections:
                last_seen = time.monotonic()
            elif ssh_closed:
                # A rerun has a receiver of its own, which needs the partial files at once.
                receiver.end_sessions()
            await anyio.sleep(LOOK_SECONDS)
        tasks.cancel_scope.cancel()
