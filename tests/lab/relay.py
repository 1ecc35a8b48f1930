"""The emulator's process: repeats each frame of one device on another, when a `Medium` lets it out.

It needs neither netem nor a tap device. Departures count from the kernel's arrival stamp, so the
process wakes only to send, and a late wake-up never adds to the next frame's delay.

It runs as a script in a bare interpreter, and takes its orders from emulator.py on standard input.
"""

import collections
import errno
import math
import pickle
import select
import socket
import struct
import sys
import time

from medium import Medium, Way

ETH_P_ALL = 3
SO_TIMESTAMPNS = 35
SOL_PACKET = 263
PACKET_STATISTICS = 6
PACKET_VNET_HDR = 15
PACKET_IGNORE_OUTGOING = 23
VNET_HEADER = 10
TIMESPEC = struct.Struct("ll")
STATISTICS = struct.Struct("II")
TICK = 0.0005  # wake-ups cost more than frames, so all links share them
LONGEST_UNREAD = 0.005  # keeps a socket's buffer from overflowing
FITS_ANY_BUFFER = 64


def open_device(name, protocol):
    device = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    device.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)  # veth leaves checksums unfinished; this says so
    device.setsockopt(SOL_PACKET, PACKET_IGNORE_OUTGOING, 1)
    device.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    device.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    device.bind((name, protocol))
    device.setblocking(False)
    return device


class Direction:
    def __init__(self, source, sink, way, origin):
        self.source, self._sink = open_device(source, ETH_P_ALL), open_device(sink, 0)
        self.medium, self.origin = Medium(way), origin
        self.waiting = collections.deque()
        self._read_at = 0.0

    def read(self):
        receive, carry, origin = self.source.recvmsg, self.medium.carry, self.origin
        self._read_at, count = time.time(), 0
        while True:
            try:
                frame, stamps, _, address = receive(2048, 64)
            except BlockingIOError:
                break
            count += 1
            if address[2] == socket.PACKET_HOST:
                seconds, nanoseconds = TIMESPEC.unpack(stamps[0][2])
                due = carry(len(frame) - VNET_HEADER, max(seconds - origin + nanoseconds / 1e9, 0.0))
                if due is not None:
                    self.waiting.append((origin + due, frame))
        if count > FITS_ANY_BUFFER:
            self._report_overflow()

    def send_due(self, now):
        # Frames keep their order, so a new one cannot be due before those that wait.
        if now - self._read_at > LONGEST_UNREAD:
            self.read()
        waiting = self.waiting
        while waiting and waiting[0][0] <= now:
            try:
                self._sink.send(waiting.popleft()[1])
            except OSError:  # the other end is unplugged
                continue

    def _report_overflow(self):
        _, missed = STATISTICS.unpack(self.source.getsockopt(SOL_PACKET, PACKET_STATISTICS, STATISTICS.size))
        if missed:
            print(f"the emulator missed {missed} frames: raise net.core.rmem_max", file=sys.stderr)


class Relay:
    def __init__(self):
        self._directions = {}

    def add(self, source, sink, way, origin):
        self._directions[source] = Direction(source, sink, Way(**way), origin)

    def set_way(self, source, way):
        direction = self._directions[source]
        direction.read()  # what came before the change meets the old way
        direction.medium.way = Way(**way)

    def set_origin(self, source, origin):
        direction = self._directions[source]
        direction.read()
        direction.medium, direction.origin = Medium(direction.medium.way), origin

    def run(self, orders):
        while True:
            idle, due, now = {}, math.inf, time.time()
            for direction in self._directions.values():
                if direction.waiting:
                    direction.send_due(now)
                if not direction.waiting:
                    idle[direction.source] = direction
                elif direction.waiting[0][0] < due:
                    due = direction.waiting[0][0]
            sleep = None
            if due < math.inf:
                sleep = min(max(math.ceil(due / TICK) * TICK - time.time(), 0), LONGEST_UNREAD)
            for ready in select.select([orders, *idle], [], [], sleep)[0]:
                if ready is orders:
                    name, *arguments = pickle.load(orders)
                    getattr(self, name)(*arguments)
                    print("done", flush=True)
                else:
                    idle[ready].read()


if __name__ == "__main__":
    try:
        Relay().run(sys.stdin.buffer)
    except EOFError:
        pass
    except OSError as error:
        if error.errno != errno.ENETDOWN:  # the lab is closing, and its devices went first
            raise
