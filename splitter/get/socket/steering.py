"""Tells the receiver's engine what the user asks of the way back: the demand, and each link's limit."""

import math

import anyio

from splitter.engine.policy import Policy
from splitter.links.link import LinkContext
from splitter.protocols.base import Feedback
from splitter.send.socket.link import SocketLink
from splitter.session.session import Session
from splitter.wire import frames

# A limit falls all the time as a cap nears, and is sent again once it has moved by this part.
DRIFT = 0.05
FASTEST = 2**64 - 1


class RemoteSteering:
    def __init__(self, context: LinkContext, session: Session) -> None:
        self._context, self._session = context, session
        self._count = 0
        self._forget()
        session.on_reset.append(self._forget)

    def _forget(self) -> None:
        self._policy = Policy()
        self._limits: dict[bytes, int] = {}

    async def run(self) -> None:
        while True:
            await anyio.sleep(self._context.policy.round_seconds)
            self.update()

    def update(self) -> None:
        policy = self._context.policy
        limits = {
            link.id: max(_whole(limit), 1)
            for link in self._context.links
            if isinstance(link, SocketLink) and (limit := link.terms.limit) is not None
        }
        steady = limits.keys() == self._limits.keys() and all(
            math.isclose(limit, self._limits[link], rel_tol=DRIFT) for link, limit in limits.items()
        )
        if steady and policy == self._policy:
            return
        self._policy, self._limits, self._count = policy, limits, self._count + 1
        binary = policy.feedback_kind is Feedback.BINARY
        rest = frames.pack_steering(policy.protocol, limits)
        self._session.send_message(
            frames.Steer(self._count, _whole(policy.rate), _whole(policy.total), binary, rest)
        )


def _whole(rate: float | None) -> int:
    return min(math.ceil(rate or 0), FASTEST)
