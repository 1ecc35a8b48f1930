"""The sender's end of a session, which notices when the receiver has forgotten it."""

import asyncio
import os
import time
from collections import deque
from collections.abc import Container

from splitter.session.sockets.connection import Refused
from splitter.session.sockets.driver import SocketSession
from splitter.session.sockets.handshake import Admission

# How many of the receiver's earlier incarnations are remembered. It is more than a sender can meet in the
# time for which a receiver keeps a session.
FORMER_INCARNATIONS = 1024


class SenderSession(SocketSession):
    def __init__(self) -> None:
        super().__init__()
        self.session_id = os.urandom(16)
        self._met = asyncio.Event()
        self._incarnation: bytes | None = None
        self._former: deque[bytes] = deque(maxlen=FORMER_INCARNATIONS)

    def meet(self, session_id: bytes, admission: Admission) -> None:
        """A link has joined `session_id` at a receiver: the one we know, that one restarted, or another."""
        incarnation = admission.incarnation
        if session_id == self.session_id and self._incarnation and self._incarnation != incarnation:
            if alive := [subflow for subflow in self.subflows if not subflow.stalled]:
                for subflow in alive:
                    subflow.ping(time.monotonic())
                raise Refused("it reaches a different receiver than the other links", lasting=False)
            for subflow in list(self.subflows):
                subflow.close("the receiver restarted")
            self.reset()
            self._former.append(self._incarnation)
            if incarnation in self._former:
                # A receiver that we met earlier would ignore our new messages as duplicates.
                self.session_id, self._incarnation = os.urandom(16), None
        if session_id != self.session_id:
            raise Refused("the receiver remembers an earlier visit; starting afresh", lasting=False)
        self._incarnation = incarnation
        self.far_extensions, self.far_release = admission.extensions, admission.release
        self._met.set()

    async def extensions(self) -> Container[int]:
        """The receiver's extensions. Waits until a link has reached it."""
        while not self._met.is_set():
            await self._met.wait()
        return self.far_extensions

    def reset(self) -> None:
        self._met.clear()
        super().reset()
