"""One session between a sender and a receiver, over however many connections are up. Both ends have one.

The session holds what is to be sent and decides nothing about rates: each subflow pulls from it as its own
quota and window allow. Whatever a subflow fails to get confirmed comes back here and goes out first.
"""

import itertools
import math
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from splitter.common.ranges import Ranges
from splitter.session.flow import Flow, Piece, take_repeat
from splitter.wire.codec import decode, encode
from splitter.wire.frames import FILLER_FLOW, Data, Frame, Post, WireError

if TYPE_CHECKING:
    from splitter.session.subflow import Subflow

MOST_SEQUENCE_GAPS = 10_000

Message = TypeVar("Message", bound=Frame)


class Session:
    def __init__(self) -> None:
        self.subflows: list[Subflow] = []
        self.sinks: dict[int, Callable[[int, bytes | memoryview], None]] = {}
        """By flow number: where incoming data goes. It is confirmed once the sink returns."""
        self.on_reset: list[Callable[[], None]] = []
        self.streams = 0
        """How many flows are `in_order`. Without any, the subflows need not weigh their delays."""
        self._handlers: dict[type[Frame], Callable[[Any], None]] = {}
        self._flow_numbers = itertools.count()
        self._ready: dict[Flow, None] = {}
        self._lost: deque[Piece] = deque()
        self._unposted: list[Post] = []
        self._sequence = itertools.count()
        self._seen = Ranges()

    def handle(self, message_type: type[Message], handler: Callable[[Message], None]) -> None:
        self._handlers[message_type] = handler

    def open_flow(self, number: int | None = None) -> Flow:
        if number is None:
            number = next(self._flow_numbers) % (2**32 - 1) + FILLER_FLOW + 1
        return Flow(number, self._written)

    def post(self, message: Frame) -> None:
        """Deliver exactly once, in no set order, on the quickest link and outside every quota."""
        self._unposted.append(Post(next(self._sequence), encode(message)))
        self._flush_posts()

    @property
    def has_unposted(self) -> bool:
        return bool(self._unposted)

    def reset(self) -> None:
        """The far end has forgotten this session. No subflow may be attached."""
        self._lost.clear()
        self._unposted.clear()
        self._sequence, self._seen = itertools.count(), Ranges()
        for flow in self._ready:
            flow.close()
        for callback in self.on_reset:
            callback()

    def receive(self, frame: Frame) -> None:
        if type(frame) is Data:
            if sink := self.sinks.get(frame.flow):
                sink(frame.offset, frame.payload)
        elif not isinstance(frame, Post):
            raise WireError(f"a {type(frame).__name__} frame is out of place")
        elif self._seen.add(frame.sequence, frame.sequence + 1):
            message = decode(frame.message)
            if type(message) not in self._handlers or len(self._seen) > MOST_SEQUENCE_GAPS:
                raise WireError(f"a {type(message).__name__} message is out of place")
            self._handlers[type(message)](message)

    def set_reading(self, reading: bool) -> None:
        """While it is off, the far end hears nothing from us, not even confirmations."""
        for subflow in self.subflows:
            for outbox in subflow.outboxes:
                outbox.connection.set_reading(reading)

    def hurry(self, flow: Flow, offset: int, data: bytes) -> None:
        """Write a few bytes past all that wait, on the quickest link, if it has room for such."""
        subflow = next((each for each in self.quickest_first() if each.lane.quota), None)
        if subflow is not None and subflow.may_hurry():
            subflow.hurry(flow.skip_queue(offset, data))
            self.kick()
        else:
            flow.write(offset, data)

    @property
    def has_unsent(self) -> bool:
        return bool(self._ready)

    def take(self, limit: int, waiting_since: float = math.inf) -> Piece | None:
        """Lost bytes first, then in turn the flows that have waited since that time."""
        if self._lost and (piece := take_repeat(self._lost, limit)):
            return piece
        while flow := next((each for each in self._ready if each.waiting_since <= waiting_since), None):
            # The flow stays listed meanwhile, so that topping it up starts no pump within this one.
            piece = flow.take(limit) if flow.unsent_bytes else None
            del self._ready[flow]
            if flow.unsent_bytes:
                self._ready[flow] = None
            if piece:
                return piece
        return None

    def give_back(self, pieces: list[Piece], posts: list[Post]) -> None:
        self._lost.extend(pieces)
        self._unposted.extend(posts)
        self.kick()

    def settle(self, flow: Flow) -> None:
        """The far end has all of this flow, although some confirmations are still on their way."""
        if not flow.unconfirmed_bytes:
            return
        # A piece that several subflows carry is credited to the quickest.
        for subflow in dict.fromkeys(self.quickest_first() + self.subflows):
            for sent in subflow.newest_unconfirmed():
                if isinstance(sent.cargo, Piece) and sent.cargo.flow is flow:
                    subflow.delivered_bytes += flow.confirm(sent.cargo)

    def take_back(self, cargo: Iterable[object]) -> set[int]:
        """Forget those of these pieces that still wait to be sent again, and return their `id`s."""
        untaken = set(map(id, cargo)) & set(map(id, self._lost))
        self._lost = deque(piece for piece in self._lost if id(piece) not in untaken)
        return untaken

    def kick(self) -> None:
        """Let every subflow look for work, the quickest first."""
        self._flush_posts()
        for subflow in self.quickest_first() + [subflow for subflow in self.subflows if not subflow.trusted]:
            subflow.pump()

    def quickest_first(self) -> list["Subflow"]:
        """The subflows that can be relied on, by priority and then by how soon a frame would arrive."""
        now = time.monotonic()
        usable = [subflow for subflow in self.subflows if subflow.usable]
        return sorted(usable, key=lambda subflow: (subflow.priority, subflow.lane.latency(now)))

    def _written(self, flow: Flow) -> None:
        # While other data waits, every subflow is already waiting for its own timer or confirmation.
        was_idle = not self._ready
        self._ready[flow] = None
        if was_idle:
            self.kick()

    def _flush_posts(self) -> None:
        while self._unposted and (subflows := self.quickest_first()):
            posts, self._unposted = self._unposted, []
            for post in posts:
                subflows[0].send_post(post)
