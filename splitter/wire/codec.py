"""Frames to and from bytes: one byte of kind, three of length, then the body."""

import struct

from splitter.wire.frames import Data, Frame, WireError

_HEADER = struct.Struct("!I")
_DATA_HEADER = struct.Struct("!IIQ")
DATA_OVERHEAD = _DATA_HEADER.size
LARGEST_BODY = 512 << 10
LARGEST_HANDSHAKE_BODY = 1024
_FIRST_BUFFER = 4096
# Beyond this the buffer grows only for a frame that needs it.
_AMPLE_BUFFER = 128 << 10


def encode(frame: Frame) -> bytes:
    values = [getattr(frame, name) for name in frame.FIELDS]
    tail = values.pop() if frame.HAS_TAIL else b""
    body = frame.LAYOUT.pack(*values) + tail
    return _HEADER.pack(frame.KIND << 24 | len(body)) + body


def data_header(flow: int, offset: int, length: int) -> bytes:
    """What goes before a payload, so that the payload itself need not be copied."""
    return _DATA_HEADER.pack(Data.KIND << 24 | Data.LAYOUT.size + length, flow, offset)


def decode(encoded: bytes) -> Frame:
    """One whole frame, as a ReliableMessage carries it."""
    if (
        len(encoded) < _HEADER.size
        or _HEADER.unpack_from(encoded)[0] & 0xFFFFFF != len(encoded) - _HEADER.size
    ):
        raise WireError("a message has a wrong length")
    return _build(_frame_type(encoded[0]), memoryview(encoded)[_HEADER.size :])


def _frame_type(kind: int) -> type[Frame]:
    if kind not in Frame.BY_KIND:
        raise WireError(f"a frame is of unknown kind {kind}")
    return Frame.BY_KIND[kind]


def _build(frame_type: type[Frame], body: memoryview) -> Frame:
    layout = frame_type.LAYOUT
    if len(body) < layout.size:
        raise WireError(f"a {frame_type.__name__} frame is too short")
    values = layout.unpack_from(body)
    if frame_type.HAS_TAIL:
        tail = body[layout.size :]
        values = (*values, tail if frame_type is Data else bytes(tail))
    return frame_type(*values)


class Decoder:
    """Read into `space()`, call `filled()`, then take frames from `next_frame()` until it gives None.

    A Data frame's payload points into the buffer, and is valid only until `space()` is called again.
    """

    def __init__(self, largest_body: int = LARGEST_BODY) -> None:
        self.largest_body = largest_body
        self.last_size = 0
        """The encoded size of the frame last returned."""
        self._buffer = memoryview(bytearray(_FIRST_BUFFER))
        self._start = self._end = 0

    def space(self) -> memoryview:
        """Never empty, unless whole frames were left in the buffer."""
        waiting = self._buffer[self._start : self._end]
        size = len(self._buffer)
        frame = len(waiting) + self.missing
        if self._end == size and size < min(max(_AMPLE_BUFFER, frame * 3 // 2), 2 * self.largest_body):
            self._buffer = memoryview(bytearray(2 * size))
        elif not self._start:
            return self._buffer[self._end :]
        self._buffer[: len(waiting)] = waiting
        self._start, self._end = 0, len(waiting)
        return self._buffer[self._end :]

    def filled(self, count: int) -> None:
        self._end += count

    @property
    def waiting(self) -> bytes:
        return bytes(self._buffer[self._start : self._end])

    @property
    def missing(self) -> int:
        """The bytes still to come of a frame whose header has arrived, else 0."""
        if self._end - self._start < _HEADER.size:
            return 0
        length: int = _HEADER.unpack_from(self._buffer, self._start)[0] & 0xFFFFFF
        return self._start + _HEADER.size + length - self._end

    def next_frame(self) -> Frame | None:
        if self._end - self._start < _HEADER.size:
            return None
        (header,) = _HEADER.unpack_from(self._buffer, self._start)
        frame_type, length = _frame_type(header >> 24), header & 0xFFFFFF
        if length > self.largest_body:
            raise WireError(f"a frame of {length} bytes is over the limit of {self.largest_body}")
        body = self._start + _HEADER.size
        if body + length > self._end:
            return None
        self._start, self.last_size = body + length, _HEADER.size + length
        return _build(frame_type, self._buffer[body : body + length])
