"""Every frame of the wire, and its layout. docs/wire.md describes the conversation.

`LAYOUT` packs the leading fields. If one field is left over, it takes the rest of the frame as bytes;
otherwise the rest is ignored, which leaves a later version room to add fields.
"""

import inspect
import struct
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum, IntFlag
from typing import ClassVar, dataclass_transform

VERSION = 1
DEFAULT_PORT = 7447
MAGIC = b"SPLT"
FILLER_FLOW = 0
# The sender numbers its flows below this, and the receiver from here on.
RECEIVERS_FLOWS = 1 << 31
UNKNOWN_SIZE = 2**64 - 1
MOST_RANGES = 200
# Release 0.1.0 has no status for these, and is understood by its words.
DIFFERENT_FILE = "a different file of that name exists at the receiver"
DISK_FULL = "the receiver's disk is full"
_RANGE = struct.Struct("!QQ")
_LIMIT = struct.Struct("!8sQ")


class WireError(Exception):
    """The far end broke the protocol."""


@dataclass_transform(frozen_default=True)
class Frame:
    """A subclass names its kind, layout and fields. As real dataclasses, they would slow every start."""

    KIND: ClassVar[int]
    LAYOUT: ClassVar[struct.Struct]
    FIELDS: ClassVar[tuple[str, ...]]
    HAS_TAIL: ClassVar[bool]
    BY_KIND: ClassVar[dict[int, type["Frame"]]] = {}

    def __init_subclass__(cls, kind: int, layout: str) -> None:
        cls.KIND, cls.LAYOUT = kind, struct.Struct("!" + layout)
        cls.FIELDS = tuple(inspect.get_annotations(cls))
        cls.HAS_TAIL = len(cls.FIELDS) > len(cls.LAYOUT.unpack(bytes(cls.LAYOUT.size)))
        assert kind not in Frame.BY_KIND
        Frame.BY_KIND[kind] = cls

    def __init__(self, *values: object, **named: object) -> None:
        vars(self).update(zip(self.FIELDS, values, strict=False), **named)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({vars(self)})"


class Hello(Frame, kind=1, layout="4sH16s16sHIQ"):
    magic: bytes
    version: int
    """The highest version that the sender speaks."""
    session: bytes
    nonce: bytes
    priority: int
    delay_budget_microseconds: int
    limit: int
    """Bytes a second that the receiver may send back on this connection; 0 is no limit."""
    extensions: bytes
    """Empty in this version. Kept, not ignored, because the signatures cover it."""


class Challenge(Frame, kind=2, layout="H16s?"):
    version: int
    nonce: bytes
    needs_token: bool
    extensions: bytes


class Proof(Frame, kind=3, layout="32s"):
    signature: bytes
    extensions: bytes


class Welcome(Frame, kind=4, layout="32s16s"):
    signature: bytes
    incarnation: bytes
    """Changes when the receiver has forgotten the session."""
    extensions: bytes


class Refusal(Frame, kind=5, layout="?"):
    lasting: bool
    reason: bytes


class Data(Frame, kind=16, layout="IQ"):
    flow: int
    offset: int
    payload: bytes | memoryview


class Ack(Frame, kind=17, layout="Q"):
    received: int
    """Bytes of the other frames taken from this connection since the handshake, headers included."""


class Ping(Frame, kind=18, layout=""):
    pass


class ReliableMessage(Frame, kind=19, layout="Q"):
    """Carries one of the messages below. It may arrive twice and out of order; it is acted on once."""

    sequence: int
    message: bytes


class Datagrams(Frame, kind=20, layout=""):
    """What a UDP packet would hold, on a link where none gets through. Only for an end that has FORWARDS."""

    pieces: bytes


class Open(Frame, kind=32, layout="IQqH16s"):
    flow: int
    size: int
    modified_ns: int
    mode: int
    version: bytes
    name: bytes


class Ready(Frame, kind=33, layout="I"):
    flow: int
    held_ranges: bytes


class Commit(Frame, kind=34, layout="IQ32s"):
    flow: int
    size: int
    sha256: bytes


class EarlyCommit(Frame, kind=38, layout="IQ32s"):
    """A Commit that may overtake the last of the data. Only for a receiver that has said that it takes it."""

    flow: int
    size: int
    sha256: bytes


class Abandon(Frame, kind=35, layout="I?"):
    flow: int
    keep_partial: bool


class MakeFolder(Frame, kind=36, layout="I"):
    flow: int
    name: bytes


class Status(IntEnum):
    STORED = 0
    ALREADY_THERE = 1
    REFUSED = 2
    TRY_LATER = 3
    DAMAGED = 4
    NAME_TAKEN = 5
    UNAVAILABLE = 6
    """The disk is full, or cannot be written."""
    MISSING = 7
    """Only under WhenTaken.VERIFY."""


class Result(Frame, kind=37, layout="IB"):
    flow: int
    status: int
    reason: bytes


class WhenTaken(IntEnum):
    COMPARE = 0
    SKIP = 1
    KEEP_BOTH = 2
    REPLACE = 3
    """Compare first, if the sizes agree."""
    OVERWRITE = 4
    VERIFY = 5
    """Compare, and store nothing even if the name is free."""


class Offer(Frame, kind=39, layout="IQqH16s16sB"):
    """In place of Open. Like the four below, it is only for an end that has the extension FILE_OPTIONS."""

    flow: int
    size: int
    modified_ns: int
    mode: int
    version: bytes
    """Unlike Open's, it survives a `chmod`."""
    exact_version: bytes
    """What Open would have said."""
    when_taken: int
    place: bytes


class Make(Frame, kind=40, layout="IB"):
    """In place of MakeFolder. A NUL and a target after the name make it a symbolic link."""

    flow: int
    when_taken: int
    place: bytes


class Survey(Frame, kind=41, layout="I"):
    """Its Result has one Presence for each file in place of a reason."""

    flow: int
    listing: bytes


class FinishFolders(Frame, kind=42, layout="I?"):
    flow: int
    replace: bool
    listing: bytes


class Hold(Frame, kind=43, layout="Q"):
    count: int
    """Only the highest count so far applies. While it is odd, the receiver's disk lags and wants no data."""


class Connect(Frame, kind=48, layout="IH"):
    """Opens a stream. Its two directions share the flow number, and each counts offsets from 0."""

    flow: int
    port: int
    host: bytes
    """Empty asks for the receiver's only target."""


class Accept(Frame, kind=49, layout="I"):
    flow: int


class Credit(Frame, kind=50, layout="IQ"):
    flow: int
    taken: int
    """Bytes of the stream passed on to its reader so far."""


class Finish(Frame, kind=51, layout="IQ"):
    flow: int
    size: int


class Refused(IntEnum):
    """Why a stream never reached a target. Older ends know only whether it did."""

    NO = 0
    OTHER = 1
    NOT_ALLOWED = 2
    NO_NETWORK = 3
    NO_HOST = 4
    PORT_CLOSED = 5
    TIMED_OUT = 6


class Reset(Frame, kind=52, layout="IB"):
    flow: int
    refused: int
    reason: bytes


class Option(IntFlag):
    UDP = 1
    COPIED = 2
    LIVE = 4


class Associate(Frame, kind=53, layout="IHB"):
    """Opens a flow of datagrams. Like the two below, it is only for an end that has FORWARDS."""

    flow: int
    port: int
    options: int
    host: bytes
    """Empty if each datagram has an address of its own."""


class Publish(Frame, kind=54, layout="IHB"):
    """Asks the receiver to listen, until either end resets this flow."""

    flow: int
    port: int
    options: int
    host: bytes


class Visit(Frame, kind=55, layout="II"):
    """From the receiver: it opens a stream or a flow of datagrams for a visitor of a published port."""

    flow: int
    publication: int
    addresses: bytes
    """The visitor's HOST:PORT, a space, and the one that it dialled. Empty for UDP."""


class Fetch(Frame, kind=56, layout="IB?"):
    """Asks for a file or a folder. Like those below, it is only for an end that has READING."""

    flow: int
    when_taken: int
    one_file: bool
    names: bytes
    """The name, and after a NUL each the patterns to exclude."""


class Within(Frame, kind=57, layout="I"):
    """Carries a message that belongs to a Fetch: one about files, with the roles swapped, or an answer."""

    flow: int
    message: bytes


class Cancel(Frame, kind=58, layout="I"):
    flow: int


class Expect(Frame, kind=59, layout="Q"):
    size: int
    """Of all the files together."""


class Unsent(Frame, kind=60, layout=""):
    report: bytes
    """The name of something that has failed, a NUL, and the reason."""


class Fetched(Frame, kind=61, layout="Q"):
    unsent: int
    """How many Unsent there were. This may overtake them."""
    reason: bytes
    """Why the Fetch as a whole has failed, or empty."""


class Steer(Frame, kind=62, layout="QQQ?"):
    """The policy for the way back. Rates are bytes a second, and 0 is none."""

    count: int
    """Only the highest so far applies."""
    rate: int
    total: int
    binary: bool
    rest: bytes


def arrival_name(name: bytes) -> bytes:
    """What a fetched file or folder is called. Empty if only its contents arrive."""
    last = name.rstrip(b"/").rpartition(b"/")[2]
    return b"" if last in (b".", b"..") else last


def pack_steering(protocol: str, limits: Mapping[bytes, int]) -> bytes:
    return protocol.encode() + b"\0" + b"".join(_LIMIT.pack(*each) for each in limits.items())


def unpack_steering(packed: bytes) -> tuple[str, dict[bytes, int]]:
    protocol, _, limits = packed.partition(b"\0")
    if len(limits) % _LIMIT.size:
        raise WireError("a list of limits has a wrong length")
    return protocol.decode(errors="replace"), {
        link: max(rate, 1) for link, rate in _LIMIT.iter_unpack(limits)
    }


def pack_place(folder_modes: Sequence[int], name: bytes) -> bytes:
    return struct.pack(f"!H{len(folder_modes)}H", len(folder_modes), *folder_modes) + name


def unpack_place(packed: bytes) -> tuple[tuple[int, ...], bytes]:
    count = int.from_bytes(packed[:2])
    if len(packed) < 2 + 2 * count:
        raise WireError("a list of folders has a wrong length")
    return struct.unpack_from(f"!{count}H", packed, 2), packed[2 + 2 * count :]


def pack_ranges(ranges: Iterable[tuple[int, int]]) -> bytes:
    """The longest MOST_RANGES of them; leaving one out only means that it is sent again."""
    longest = sorted(ranges, key=lambda each: each[0] - each[1])[:MOST_RANGES]
    return b"".join(_RANGE.pack(*each) for each in longest)


def unpack_ranges(packed: bytes) -> list[tuple[int, int]]:
    if len(packed) % _RANGE.size or len(packed) > MOST_RANGES * _RANGE.size:
        raise WireError("a list of ranges has a wrong length")
    return list(_RANGE.iter_unpack(packed))
