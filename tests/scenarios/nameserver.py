"""A name server on the lab's far host, which gives that host's address for every name."""

import contextlib
import socket
import struct

from tests.background import in_background
from tests.lab import FAR

HEADER_BYTES = 12
TYPE_A = b"\0\1"
NAME_IN_QUESTION = 0xC000 | HEADER_BYTES


def answer(query):
    question = query[HEADER_BYTES : query.index(0, HEADER_BYTES) + 5]
    known = question[-4:-2] == TYPE_A
    record = struct.pack("!HHHIH", NAME_IN_QUESTION, 1, 1, 0, 4) + socket.inet_aton(FAR)
    return query[:2] + struct.pack("!5H", 0x8180, 1, known, 0, 0) + question + record * known


@contextlib.contextmanager
def serving_names(lab):
    def serve(stop):
        while not stop.is_set():
            with contextlib.suppress(TimeoutError):
                query, client = server.recvfrom(512)
                server.sendto(answer(query), client)

    with lab.far.socket(kind=socket.SOCK_DGRAM) as server:
        server.bind((FAR, 53))
        server.settimeout(0.05)
        lab.set_nameserver(FAR)
        with in_background(serve):
            yield
