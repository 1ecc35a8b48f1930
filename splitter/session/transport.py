"""What a session needs of a connection."""

from typing import Protocol

from splitter.net.tcp_info import TcpInfo
from splitter.wire.frames import Frame


class FrameTransport(Protocol):
    """Carries frames in order. Its owner passes on what arrives, and says when it has closed."""

    heard_at: float
    largest_received: int
    close_reason: str

    @property
    def writable(self) -> bool: ...

    @property
    def buffered(self) -> int:
        """Bytes that the kernel has had no room for."""

    def send(self, frame: Frame) -> int:
        """Return the frame's encoded size."""

    def send_data(self, flow: int, offset: int, payload: memoryview) -> None: ...

    def payload_for(self, size: int) -> int:
        """The best size for a payload of about `size` bytes."""

    def pace(self, rate: float) -> None: ...

    def tcp_info(self) -> TcpInfo | None: ...

    def review_congestion(self, info: TcpInfo, now: float) -> None: ...

    def set_reading(self, reading: bool) -> None: ...

    def close(self, reason: str) -> None: ...
