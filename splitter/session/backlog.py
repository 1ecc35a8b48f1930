"""What waits for whichever subflow can take it first: new data, data to send again, and messages."""

from collections import deque
from collections.abc import Callable, Iterable

from splitter.session.flow import Flow, Piece, take_repeat
from splitter.wire.frames import ReliableMessage

# A connection goes ahead of bulk until it has had bytes waiting for this long without a break.
INTERACTIVE_SECONDS = 1.0


class Backlog:
    def __init__(self, on_work: Callable[[], None]) -> None:
        self.has_news = False
        """Every subflow should look for work."""
        self._on_work = on_work
        self._interactive: dict[Flow, None] = {}
        self._bulk: dict[Flow, None] = {}
        self._lost: deque[Piece] = deque()
        self._messages: list[ReliableMessage] = []

    @property
    def has_unsent(self) -> bool:
        return bool(self._interactive or self._bulk)

    @property
    def has_messages(self) -> bool:
        return bool(self._messages)

    def announce(self) -> None:
        self.has_news = True
        self._on_work()

    def add_flow(self, flow: Flow) -> None:
        # While other data waits, every subflow is already waiting for its own timer or confirmation.
        was_idle = not self.has_unsent
        if flow not in self._bulk:
            (self._interactive if flow.in_order else self._bulk)[flow] = None
        if was_idle:
            self.announce()

    def add_message(self, message: ReliableMessage) -> None:
        self._messages.append(message)
        self._on_work()

    def take_messages(self) -> list[ReliableMessage]:
        messages, self._messages = self._messages, []
        return messages

    def take(self, limit: int, now: float, lag: float = 0.0) -> Piece | None:
        """Lost bytes first, then in turn the flows that have waited for at least `lag`."""
        if self._lost and (piece := take_repeat(self._lost, limit)):
            return piece
        for turns in (self._interactive, self._bulk):
            while flow := next((each for each in turns if each.waiting_since <= now - lag), None):
                # The flow stays listed meanwhile, so that topping it up starts no sending within this call.
                piece = flow.take(limit) if flow.unsent_bytes else None
                del turns[flow]
                if flow.unsent_bytes:
                    (turns if now - flow.waiting_since < INTERACTIVE_SECONDS else self._bulk)[flow] = None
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
        for flow in (*self._interactive, *self._bulk):
            flow.close()
