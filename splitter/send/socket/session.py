"""The sender's end of a session, which notices when the receiver has forgotten it."""

import os
from collections import deque

from splitter.session.connection import Refused
from splitter.session.handshake import Admission
from splitter.session.session import Session
from splitter.wire.extensions import Extension

# More than can be met in the time for which a receiver keeps a session.
FORMER_INCARNATIONS = 1024


class SenderSession(Session):
    def __init__(self) -> None:
        super().__init__()
        self.session_id = os.urandom(16)
        self.takes_early_commit = False
        self._incarnation: bytes | None = None
        self._former: deque[bytes] = deque(maxlen=FORMER_INCARNATIONS)

    def meet(self, session_id: bytes, admission: Admission) -> None:
        """A link has joined `session_id` at a receiver: the one we know, that one restarted, or another."""
        incarnation = admission.incarnation
        if session_id == self.session_id and self._incarnation and self._incarnation != incarnation:
            if alive := [subflow for subflow in self.subflows if not subflow.stalled]:
                for subflow in alive:
                    subflow.ping()
                raise Refused("it reaches a different receiver than the other links", lasting=False)
            for subflow in list(self.subflows):
                subflow.close("the receiver restarted")
            self.reset()
            self._former.append(self._incarnation)
            if incarnation in self._former:
                # It would take our new messages for those that it has already seen.
                self.session_id, self._incarnation = os.urandom(16), None
        if session_id != self.session_id:
            raise Refused("the receiver remembers an earlier visit; starting afresh", lasting=False)
        self._incarnation = incarnation
        self.takes_early_commit = Extension.EARLY_COMMIT in admission.extensions
