"""Whether two devices are plugged into one network, found by sending a multicast from one to the other."""

import os
import socket

# IPv4 would not do: the kernel drops what arrives from one of its own IPv4 addresses.
ALL_NODES = "ff02::1"
CALLS = 3
WAIT_SECONDS = 0.15


def share_a_network(one: str, other: str) -> bool:
    """Also False where IPv6 is off or a firewall blocks it. The packet never leaves the local network."""
    word = os.urandom(16)
    try:
        with (
            socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as ear,
            socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as mouth,
        ):
            ear.bind((ALL_NODES, 0, 0, socket.if_nametoindex(other)))
            ear.settimeout(WAIT_SECONDS)
            mouth.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_LOOP, 0)
            for _ in range(CALLS):
                mouth.sendto(word, (ALL_NODES, ear.getsockname()[1], 0, socket.if_nametoindex(one)))
                try:
                    return ear.recv(len(word)) == word
                except TimeoutError:
                    continue
    except OSError:
        pass
    return False
