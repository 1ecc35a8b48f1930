"""A TCP connection and a UDP flow from the receiver to a target, as anyio's kinds of stream."""

import socket
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import TracebackType
from typing import Self

import anyio
from anyio.abc import ByteStream, UnreliableObjectStream
from anyio.lowlevel import checkpoint

from splitter.common.errors import ConnectError, SplitterError, UsageError
from splitter.library.calls import Call, Calls
from splitter.tunnel import stream
from splitter.tunnel.circuit import Circuit, Unreachable
from splitter.tunnel.near_end import NearEnd
from splitter.tunnel.targets import Target
from splitter.tunnel.udp_flow import UdpFlow

# Once all is sent, a close waits this long for the target to close too, and the agent for longer.
CLOSE_SECONDS = 1.0
LINGER_SECONDS = 60.0
LARGEST_DATAGRAM = 65_507
MOST_UNREAD_DATAGRAMS = 1024


class StreamBroken(SplitterError, anyio.BrokenResourceError):
    """A stream or a datagram flow was cut: by its target, the receiver, a long outage or the agent's end."""


class _Opened(ABC):
    """A circuit, and the call in which the agent keeps it."""

    _call: Call[None]
    _circuit: Circuit

    def __init__(self) -> None:
        self._began, self._closed = anyio.Event(), anyio.Event()

    @abstractmethod
    async def _keep(self, near_end: NearEnd, target: Target) -> None:
        """Sets `_began` once the target is reached."""

    @classmethod
    async def _open(cls, calls: Calls, near_end: NearEnd, target: Target) -> Self:
        opened = cls()
        opened._call = await calls.start(lambda: opened._keep(near_end, target))
        await opened._call.attend(opened._began.wait)
        if not opened._began.is_set():
            try:
                await opened._call.result()
            except Unreachable as error:
                raise ConnectError(str(error)) from None
        return opened

    def _check_open(self) -> None:
        if self._closed.is_set():
            raise anyio.ClosedResourceError

    def _broken(self) -> StreamBroken:
        return StreamBroken(self._circuit.failure or "the agent is closed")


class Stream(_Opened, ByteStream):
    """A TCP connection to a target, over all links. `Agent.open_stream` makes one."""

    _circuit: stream.Stream
    _socket: socket.socket

    def __init__(self) -> None:
        super().__init__()
        self._sending, self._receiving = (
            anyio.ResourceGuard("writing to"),
            anyio.ResourceGuard("reading from"),
        )
        self._flushed = anyio.Event()
        self._sent_eof = False

    async def send(self, item: bytes) -> None:
        """Waits while the links or the target are behind."""
        if self._sent_eof:
            raise anyio.ClosedResourceError
        with self._sending, self._using_socket():
            await checkpoint()
            rest = memoryview(item).cast("B")
            while rest:
                self._check_open()
                if self._circuit.failure:
                    raise self._broken()
                try:
                    rest = rest[self._socket.send(rest) :]
                except BlockingIOError:
                    await anyio.wait_writable(self._socket)

    async def send_eof(self) -> None:
        """Tell the target that nothing more will come. It can still answer."""
        with self._sending, self._using_socket():
            await checkpoint()
            self._socket.shutdown(socket.SHUT_WR)
            self._sent_eof = True

    async def receive(self, max_bytes: int = 65536) -> bytes:
        """Raises anyio.EndOfStream only if the target has closed in order, and otherwise StreamBroken."""
        if max_bytes < 1:
            raise UsageError("max_bytes must be at least 1")
        with self._receiving, self._using_socket():
            await checkpoint()
            self._check_open()
            if data := await self._read(max_bytes):
                return data
        raise anyio.EndOfStream if self._circuit.all_received else self._broken()

    async def aclose(self) -> None:
        """Waits until the receiver has passed on all that was sent. Cancelling it resets the connection."""
        if not self._closed.is_set():
            self._wake_users()
            self._closed.set()
            await self._call.attend(self._flushed.wait)
            self._call.scope.deadline = anyio.current_time() + LINGER_SECONDS
            with anyio.move_on_after(CLOSE_SECONDS):
                await self._call.ended.wait()

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """An error resets the connection, so that a stream that was cut short does not look whole."""
        if error is not None:
            await self._call.stop()
        await self.aclose()

    async def _keep(self, near_end: NearEnd, target: Target) -> None:
        """The agent carries one end of a socket pair, as a tunnel carries a program's connection."""
        self._socket, carried = socket.socketpair()
        try:
            with carried:
                self._socket.setblocking(False)
                carried.setblocking(False)
                async with near_end.connect(target) as self._circuit, anyio.create_task_group() as tasks:
                    self._began.set()
                    tasks.start_soon(self._flush_when_closed)
                    await self._circuit.carry(carried)
                    tasks.cancel_scope.cancel()
            # The program may still read what has come.
            await self._closed.wait()
        finally:
            self._wake_users()
            self._socket.close()

    async def _flush_when_closed(self) -> None:
        async def discard() -> None:
            # A target that cannot write may stop reading.
            with suppress(OSError):
                while await self._read(stream.READ_SIZE):
                    await checkpoint()

        await self._closed.wait()
        self._socket.shutdown(socket.SHUT_WR)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(discard)
            await self._circuit.all_sent.wait()
            tasks.cancel_scope.cancel()
        self._socket.close()
        self._flushed.set()

    async def _read(self, most: int) -> bytes:
        while True:
            try:
                return self._socket.recv(most)
            except BlockingIOError:
                await anyio.wait_readable(self._socket)

    def _wake_users(self) -> None:
        if self._socket.fileno() >= 0:
            anyio.notify_closing(self._socket)

    @contextmanager
    def _using_socket(self) -> Iterator[None]:
        self._check_open()
        try:
            yield
        except (OSError, anyio.ClosedResourceError):
            self._check_open()
            raise self._broken() from None


class DatagramFlow(_Opened, UnreliableObjectStream[bytes]):
    """UDP to and from one target, over all links. `Agent.open_datagrams` makes one."""

    _circuit: UdpFlow

    def __init__(self) -> None:
        super().__init__()
        self._receiving = anyio.ResourceGuard("reading from")
        self._unread: deque[bytes] = deque(maxlen=MOST_UNREAD_DATAGRAMS)
        self._arrived = anyio.Event()

    async def send(self, item: bytes) -> None:
        """It never waits for the links. What they cannot carry in time is dropped."""
        await checkpoint()
        self._check_open()
        if len(payload := bytes(memoryview(item))) > LARGEST_DATAGRAM:
            raise UsageError(f"a datagram holds at most {LARGEST_DATAGRAM} bytes, not {len(payload)}")
        if self._circuit.failure:
            raise self._broken()
        self._circuit.send(payload)
        self._circuit.flush()

    async def receive(self) -> bytes:
        """The next datagram from the target."""
        with self._receiving:
            await checkpoint()
            while not (self._unread or self._circuit.failure):
                self._arrived = anyio.Event()
                await self._arrived.wait()
            self._check_open()
            if not self._unread:
                raise self._broken()
            return self._unread.popleft()

    async def aclose(self) -> None:
        """Datagrams that are still on their way may be lost."""
        self._closed.set()
        await self._call.stop()

    async def _keep(self, near_end: NearEnd, target: Target) -> None:
        try:
            async with near_end.associate(target) as self._circuit:
                self._circuit.deliver_to(self._on_datagram)
                self._began.set()
                await anyio.sleep_forever()
        finally:
            self._arrived.set()

    def _on_datagram(self, payload: bytes) -> None:
        self._unread.append(payload)
        self._arrived.set()
