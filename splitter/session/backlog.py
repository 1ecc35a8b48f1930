"""What waits for whichever subflow can take it first: new data, data to send again, and messages."""

import math
from collections import deque
from collections.abc import Callable, Iterable

from splitter.session.flow import Flow, Piece, take_repeat
from splitter.wire.frames import ReliableMessage


class Backlog:
    def __init__(self, on_work: Callable[[], None]) -> None:
        self.has_news = False
        """Every subflow should look for work."""
        self._on_work = on_work
        self._ready: dict[Flow, None] = {}
        self._lost: deque[Piece] = deque()
        self._messages: list[ReliableMessage] = []

    @property
    def has_unsent(self) -> bool:
        return bool(self._ready)

    @property
    def has_messages(self) -> bool:
        return bool(self._messages)

    def announce(self) -> None:
        self.has_news = True
        self._on_work()

    def add_flow(self, flow: Flow) -> None:
        # While other data waits, every subflow is already waiting for its own timer or confirmation.
        was_idle = not self._ready
        self._ready[flow] = None
        if was_idle:
            self.announce()

    def add_message(self, message: ReliableMessage) -> None:
        self._messages.append(message)
        self._on_work()

    def take_messages(self) -> list[ReliableMessage]:
        messages, self._messages = self._messages, []
        return messages

    def take(self, limit: int, waiting_since: float = math.inf) -> Piece | None:
        """Lost bytes first, then in turn the flows that have waited since that time."""
        if self._lost and (piece := take_repeat(self._lost, limit)):
            return piece
        while flow := next((each for each in self._ready if each.waiting_since <= waiting_since), None):
            # The flow stays listed meanwhile, so that topping it up starts no sending within this call.
            piece = flow.take(limit) if flow.unsent_bytes else None
            del self._ready[flow]
            if flow.unsent_bytes:
                self._ready[flow] = None
            if piece:
                return piece
        return None

    def give_back(self, cargo: Iterable[object]) -> None:
        """A subflow could not get these confirmed."""
        for each in cargo:
            if isinstance(each, Piece):
                self._lost.append(each)
            elif isinstance(each, ReliableMessage):
                self._messages.append(each)
        self.announce()

    def take_back(self, cargo: Iterable[object]) -> set[int]:
        """Forget those of these pieces that still wait to be sent again, and return their `id`s."""
        untaken = set(map(id, cargo)) & set(map(id, self._lost))
        self._lost = deque(piece for piece in self._lost if id(piece) not in untaken)
        return untaken

    def clear(self) -> None:
        self._lost.clear()
        self._messages.clear()
        for flow in self._ready:
            flow.close()
