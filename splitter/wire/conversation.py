"""The messages of one Fetch, kept apart from those of the session and of other fetches."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from splitter.wire.codec import encode
from splitter.wire.frames import Frame, WireError, Within

Message = TypeVar("Message", bound=Frame)


class Talk(Protocol):
    """A session, or a Conversation in one."""

    def handle(self, message_type: type[Message], handler: Callable[[Message], None]) -> None: ...

    def send_message(self, message: Frame) -> None: ...


class Conversation:
    def __init__(self, session: Talk, flow: int) -> None:
        self._session, self._flow = session, flow
        self._handlers: dict[type[Frame], Callable[[Any], None]] = {}

    def handle(self, message_type: type[Message], handler: Callable[[Message], None]) -> None:
        self._handlers[message_type] = handler

    def send_message(self, message: Frame) -> None:
        self._session.send_message(Within(self._flow, encode(message)))

    def act_on(self, message: Frame) -> None:
        if type(message) not in self._handlers:
            raise WireError(f"a {type(message).__name__} message is out of place")
        self._handlers[type(message)](message)
