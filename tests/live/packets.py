"""SRT packets as an encoder and a listener write them."""

import struct

PAYLOAD = 1316


def data(sequence, *, again=False, connection=7, size=PAYLOAD, message=1):
    return struct.pack("!IIII", sequence % 2**31, 0xC0000000 | again << 26 | message, 0, connection) + bytes(
        size
    )


def fec(sequence, index=0):
    return data(sequence, message=0) + bytes([index, 0, 0, 0])


def control(kind, size=28):
    return struct.pack("!H", 0x8000 | kind) + bytes(14 + size)
