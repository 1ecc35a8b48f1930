"""What the handshake's frames may add to version 1. An end ignores those that it does not know."""

import struct
from collections.abc import Mapping
from enum import IntEnum

SUBFLOW_ID = struct.Struct("!8sI")


class Extension(IntEnum):
    SUBFLOW = 1
    """In Hello, SUBFLOW_ID: the link, and a count of its attempts. In Challenge, empty: it is understood."""
    NO_DELAY_BUDGET = 2
    """In Hello, empty: the user set no budget, and the one in the frame is only for older receivers."""
    EARLY_COMMIT = 3
    """In Challenge, empty: the receiver takes that message."""
    FILE_OPTIONS = 4
    """In Challenge, empty: the receiver takes Offer, Make, Survey and FinishFolders."""
    LINE_END = 5
    """In Hello, an empty line. A web server on that port then answers at once, and gives itself away."""
    FORWARDS = 6
    """In Challenge, empty: the receiver takes Associate, Publish and Datagrams, and may be an exit."""
    UDP_PATH = 7
    """In Hello, empty: this handshake gives the link's UDP keys. In Challenge: UDP is listened for."""
    READING = 8
    """In Challenge, empty: the receiver answers Fetch, takes Steer, and knows WhenTaken.VERIFY."""
    SIGNED_HELLO = 9
    """In Hello, a signature. The receiver may then send its Welcome without waiting for the Proof."""
    RELEASE = 10
    """In Proof and Welcome, that end's version of splitter, masked from all but token holders."""


def pack_extensions(values: Mapping[Extension, bytes]) -> bytes:
    return b"".join(bytes([kind, len(value)]) + value for kind, value in values.items())


def unpack_extensions(packed: bytes) -> dict[int, bytes]:
    """Bytes that are no whole extension are ignored, as an end without extensions ignores them all."""
    values = {}
    while len(packed) >= 2 and len(packed) >= 2 + packed[1]:
        values[packed[0]], packed = packed[2 : 2 + packed[1]], packed[2 + packed[1] :]
    return values
