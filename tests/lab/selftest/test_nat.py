"""The NAT forgets idle connections, in both of its ways."""

import contextlib
import select
import socket
import time

import pytest

from tests.lab import FAR, FAR6, Nat, Path, Way
from tests.programs import need

pytestmark = pytest.mark.lab

PORT = 9000


@contextlib.contextmanager
def connected(lab, address):
    with lab.far.socket(socket.AF_INET6 if ":" in address else socket.AF_INET) as listener:
        listener.bind((address, PORT))
        listener.listen()
        with lab.sender.connect(address, PORT, timeout=30) as near, listener.accept()[0] as far:
            yield near, far


def silent(*ends):
    return not select.select(ends, [], [], 0.3)[0]


@pytest.mark.parametrize(
    ("address", "link"), [(FAR, {"mbit": 10}), (FAR6, {"mbit": 10, "rtt_ms": 5}), (FAR, {"up": Way(10, 5)})]
)
def test_a_connection_crosses_under_another_address(make_lab, address, link):
    need("nft")
    lab = make_lab([Path(**link, nat=Nat(600))])
    with connected(lab, address) as (near, far):
        assert far.getpeername()[0] != near.getsockname()[0]
        for source, sink in ((near, far), (far, near)):
            source.sendall(b".")
            assert sink.recv(1) == b"."


@pytest.mark.parametrize("resets", [False, True])
def test_an_idle_connection_is_forgotten(make_lab, resets):
    need("nft")
    lab = make_lab([Path(10, nat=Nat(1, resets=resets))])
    with connected(lab, FAR) as (near, far):
        time.sleep(1.2)
        far.sendall(b".")
        assert silent(near, far)
        near.sendall(b".")
        if resets:
            with pytest.raises(ConnectionResetError):
                near.recv(1)
        assert silent(far) if resets else silent(near, far)
