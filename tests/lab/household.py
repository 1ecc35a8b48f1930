"""Ordinary programs as one script: `household.py serve HOST PORT`, or `household.py use JSON`.

A connection's first byte asks for a page, an endless download or a sink. UDP is echoed.
"""

import json
import select
import socket
import statistics
import struct
import sys
import threading
import time
from contextlib import suppress

PAGE, DOWNLOAD, UPLOAD = b"p", b"d", b"u"
PAGE_BYTES = 100_000
PAGE_PAUSE = 0.2
CALL_BYTES, CALL_GAP, CALL_DEADLINE = 1000, 0.01, 0.25
MPTCP = 262
STAMP = struct.Struct("d")


def in_background(work, *arguments):
    (thread := threading.Thread(target=work, args=arguments, daemon=True)).start()
    return thread


def count_until(connection, end):
    size = 0
    while (left := end - time.monotonic()) > 0 and select.select([connection], [], [], left)[0]:
        if not (more := len(connection.recv(1 << 20))):
            break
        size += more
    return size


def flood(connection):
    with suppress(OSError):
        while True:
            connection.sendall(bytes(1 << 16))


def serve(host, port):
    def answer(connection):
        with connection, suppress(OSError):
            if (wish := connection.recv(1)) == PAGE:
                connection.sendall(bytes(PAGE_BYTES))
            elif wish == DOWNLOAD:
                flood(connection)
            elif wish == UPLOAD:
                (seconds,) = STAMP.unpack(connection.recv(STAMP.size, socket.MSG_WAITALL))
                connection.sendall(STAMP.pack(count_until(connection, time.monotonic() + seconds)))
                count_until(connection, time.monotonic() + 5)

    def echo(port):
        while True:
            port.sendto(*port.recvfrom(1 << 16))

    (udp := socket.socket(type=socket.SOCK_DGRAM)).bind((host, int(port)))
    in_background(echo, udp)
    # A listener for MPTCP takes plain TCP too.
    (listener := socket.socket(proto=MPTCP)).bind((host, int(port)))
    listener.listen(1024)
    while True:
        in_background(answer, listener.accept()[0])


class User:
    def __init__(self, place, seconds, *, proxy=None, target=None, mptcp=False, **doing):
        """With `proxy`, pages come from `target` through that SOCKS4 port."""
        self.report, self._end = {}, time.monotonic() + seconds
        self._place, self._seconds, self._protocol = tuple(place), seconds, MPTCP * mptcp
        self._proxy, self._target = proxy, target
        work = [
            (doing.get("bulk") == "down", self._download),
            (doing.get("bulk") == "up", self._upload),
            (doing.get("pages"), self._browse),
            (doing.get("call"), self._call),
            (doing.get("churn"), lambda: self._churn(*doing["churn"])),
        ]
        for thread in [in_background(each) for wanted, each in work if wanted]:
            thread.join(seconds + 20)

    def _connect(self, place):
        (connection := socket.socket(proto=self._protocol)).connect(tuple(place))
        return connection

    def _download(self):
        with self._connect(self._place) as connection:
            connection.sendall(DOWNLOAD)
            self.report["bulk"] = count_until(connection, self._end)

    def _upload(self):
        with self._connect(self._place) as connection:
            connection.sendall(UPLOAD + STAMP.pack(self._seconds))
            in_background(flood, connection)
            (self.report["bulk"],) = STAMP.unpack(connection.recv(STAMP.size, socket.MSG_WAITALL))

    def _connect_for_page(self):
        connection = self._connect(self._proxy or self._place)
        if self._proxy:
            host, port = self._target
            connection.sendall(struct.pack("!BBH4sx", 4, 1, port, socket.inet_aton(host)))
            connection.recv(8, socket.MSG_WAITALL)
        return connection

    def _churn(self, connections, flows):
        for _ in range(connections):
            with self._connect_for_page() as connection:
                connection.sendall(b"?")
                assert not connection.recv(1)
        for port in [socket.socket(type=socket.SOCK_DGRAM) for _ in range(flows)]:
            while not select.select([port], [], [], 0)[0]:
                port.sendto(b"?", self._place)
                select.select([port], [], [], 1)
        self.report["churned"] = True

    def _browse(self):
        times = []
        while (began := time.monotonic()) < self._end:
            with self._connect_for_page() as connection:
                connection.sendall(PAGE)
                assert count_until(connection, began + 20) == PAGE_BYTES
            times.append(time.monotonic() - began)
            time.sleep(PAGE_PAUSE)
        self.report["page"] = statistics.median(times)

    def _call(self):
        def listen():
            while True:
                packet = port.recv(CALL_BYTES)
                trips.append(time.monotonic() - STAMP.unpack_from(packet)[0])

        trips, count = [], round(self._seconds / CALL_GAP)
        (port := socket.socket(type=socket.SOCK_DGRAM)).connect(self._place)
        in_background(listen)
        for left in range(count, 0, -1):
            time.sleep(max(self._end - left * CALL_GAP - time.monotonic(), 0))
            port.send(STAMP.pack(time.monotonic()).ljust(CALL_BYTES))
        time.sleep(1)
        spoilt = 1 - sum(trip < CALL_DEADLINE for trip in trips) / count
        self.report |= {"trip": statistics.median(trips), "lost": 1 - len(trips) / count, "spoilt": spoilt}


if __name__ == "__main__":
    if sys.argv[1] == "serve":
        serve(*sys.argv[2:])
    else:
        print(json.dumps(User(**json.loads(sys.argv[2])).report))
