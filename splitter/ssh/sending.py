"""Links that lead to the receiver that ssh has started."""

import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import replace
from typing import Any

import anyio

from splitter.common.errors import SplitterError, first_failure
from splitter.engine.channel import State
from splitter.links.spec import LinkSpec
from splitter.send.bond import AnyBond, Bond
from splitter.send.outages import CONNECTION_REFUSED, NoLinkWorks
from splitter.ssh.login import SSH_FAILED, RemoteReceiver

# The receiver is known to be listening, so only a slow handshake needs waiting for.
PATIENCE_SECONDS = 8.0
# After an outage of this many seconds the receiver has ended, whether or not ssh has told it to.
LONGEST_OUTAGE = 200.0
LOOK_SECONDS = 0.5


def redirect(links: Sequence[LinkSpec], receiver: RemoteReceiver) -> list[LinkSpec]:
    return [
        replace(each, url=receiver.url, token=receiver.token, ca_file=receiver.ca_file, pin=receiver.pin)
        for each in links
    ]


@asynccontextmanager
async def watching_receiver(
    receiver: RemoteReceiver, opening: AbstractAsyncContextManager[AnyBond]
) -> AsyncIterator[AnyBond]:
    try:
        async with opening as bond, anyio.create_task_group() as tasks:
            bond.outages.expects_late_start = False
            tasks.start_soon(_watch, receiver, bond)
            yield bond
            tasks.cancel_scope.cancel()
    except* NoLinkWorks as group:
        error = first_failure(group)
        assert isinstance(error, NoLinkWorks)
        raise (error if error.capped else _explain_blocked(error, receiver)) from None


def _explain_blocked(error: NoLinkWorks, receiver: RemoteReceiver) -> SplitterError:
    return SplitterError(
        f"ssh works, but no link reaches TCP port {receiver.url.port} of {receiver.url.host} "
        f"({error.reasons}): let that port through its firewall, or name an open one with --remote-port"
    )


async def _watch(receiver: RemoteReceiver, bond: Bond[Any]) -> None:
    """Raise SplitterError once the receiver has ended, since nothing would start it again."""
    login, last_up = receiver.login, time.monotonic()
    while True:
        await anyio.sleep(LOOK_SECONDS)
        if any(link.state is State.UP for link in bond.links):
            last_up = time.monotonic()
            continue
        # An ssh that failed or was killed says nothing of the receiver.
        exited = login.exit_status is not None and 0 <= login.exit_status < SSH_FAILED
        refused = all(CONNECTION_REFUSED in link.reason for link in bond.links if link.health.ever_up)
        ever_up = any(link.health.ever_up for link in bond.links)
        if exited or (ever_up and (refused or time.monotonic() - last_up > LONGEST_OUTAGE)):
            raise SplitterError(f"the receiver on {receiver.url.host} has ended; the same command resumes")
