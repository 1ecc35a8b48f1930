"""The far end: a receiver with a throwaway token and certificate, which ends when its sender is gone.

The ssh connection uses one link only, so its loss proves nothing while the sender's connections stand.
"""

import os
import secrets
import sys
import time
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import anyio
from yarl import URL

from splitter.common.errors import SplitterError, describe
from splitter.common.files import nameless_file
from splitter.net.certificate import make_certificate
from splitter.net.listeners import PortInUse, address_to_listen_on
from splitter.receive.receiver import KEEP_PARTIAL_SECONDS, Receiver, ReceiverSettings, open_receiver
from splitter.ssh import messages
from splitter.wire.frames import DEFAULT_PORT

PORTS = range(DEFAULT_PORT, DEFAULT_PORT + 20)
# How long it waits without any connection from the sender: once ssh has closed, and while ssh seems open.
GRACE_SECONDS = 5.0
OUTAGE_SECONDS = 120.0
LOOK_SECONDS = 0.05
PORT_RETRY_SECONDS = 0.25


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
    directory = None if request["directory"] is None else _from_home(Path(request["directory"]))
    if directory and request["dry_run"] and not directory.is_dir():
        directory = None
    certificate, key = make_certificate(host)
    settings = ReceiverSettings(
        [],
        directory,
        token,
        stack.enter_context(nameless_file(certificate + key)),
        keep_partial_seconds=None if request["dry_run"] else KEEP_PARTIAL_SECONDS,
        grants=messages.decode_grants(request),
        # Whoever may log in could overwrite the files anyway.
        allow_replace=True,
        readable={os.fsencode(path): _from_home(Path(path)) for path in request.get("read", ())},
        must_write=not (request["dry_run"] or request.get("may_be_read_only")),
    )
    receiver = await _open_on_free_port(settings, address_to_listen_on(host), request["port"], stack)
    return receiver, {
        "port": receiver.addresses[0].port,
        "token": token,
        "certificate": certificate.decode(),
        "address": _login_address(),
    }


def _login_address() -> str | None:
    """sshd gives the client's address and port, and then its own."""
    words = os.environ.get("SSH_CONNECTION", "").split()
    return words[2] if len(words) == 4 else None


def _from_home(directory: Path) -> Path:
    """The shell's start-up files may have left the home folder."""
    try:
        return directory if directory.is_absolute() else Path.home() / directory
    except RuntimeError:
        raise SplitterError("the account has no home folder: give an absolute folder in the URL") from None


async def _open_on_free_port(
    settings: ReceiverSettings, address: str, wanted: int | None, stack: AsyncExitStack
) -> Receiver:
    """Only listening on a port shows that it is free, since other receivers may be starting too."""
    # A port may be held by the receiver of a run that has just been killed.
    deadline = time.monotonic() + GRACE_SECONDS + 1
    while time.monotonic() < deadline:
        for port in [wanted] if wanted else PORTS:
            url = URL.build(scheme="tls", host=address, port=port)
            with suppress(PortInUse):
                return await stack.enter_async_context(open_receiver(replace(settings, listen=[url])))
        await anyio.sleep(PORT_RETRY_SECONDS)
    taken = f"port {wanted} is" if wanted else f"ports {PORTS[0]} to {PORTS[-1]} are all"
    raise SplitterError(f"TCP {taken} in use: let another send end, or choose a port with --remote-port")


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
