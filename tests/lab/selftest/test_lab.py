"""The lab does what the scenarios and benchmarks take for granted."""

import os
import socket
import subprocess
import sys
import time

import pytest

from tests.lab import FAR, FAR6, Path, Way, wait_until
from tests.programs import need

pytestmark = pytest.mark.lab


def round_trip_ms(lab, via, target=FAR, wait=5):
    result = lab.sender.run([need("ping"), "-nq", "-c1", f"-W{wait}", "-I", via, target], check=False)
    return float(result.stdout.split("/")[-3]) if result.returncode == 0 else None


@pytest.mark.parametrize("target", [FAR, FAR6])
def test_each_device_and_address_takes_its_own_link(make_lab, target):
    lab = make_lab([Path(10), Path(10, rtt_ms=40)])
    slow = lab.links[1]
    assert round_trip_ms(lab, "dev0", target) is not None
    lab.links[0].black_hole()
    assert round_trip_ms(lab, "dev1", target) >= 40
    assert round_trip_ms(lab, slow.address if target == FAR else slow.address6, target) >= 40


def test_without_source_rules_an_address_leaves_by_the_first_link(make_lab):
    lab = make_lab([Path(10), Path(10)], source_rules=False)
    assert round_trip_ms(lab, lab.links[1].address) is not None
    lab.links[0].black_hole()
    assert round_trip_ms(lab, lab.links[1].address, wait=0.2) is None


@pytest.mark.parametrize("path", [Path(10), Path(10, rtt_ms=10), Path(up=Way(10, 5), down=Way(10, 5))])
def test_faults_stop_a_link_and_end(make_lab, path):
    need("nft")
    lab = make_lab([])
    link = lab.add_link(path)
    faults = [
        (link.black_hole, link.restore),
        (link.unplug, link.plug),
        (lambda: link.set_loss(1), lambda: link.set_loss(0)),
        (link.unplug, link.change_address),
    ]
    for start, end in faults:
        start()
        assert round_trip_ms(lab, "dev0", wait=0.1) is None
        end()
        assert round_trip_ms(lab, link.address) is not None
        assert round_trip_ms(lab, link.address6, FAR6) is not None


def test_tcp_is_shaped_counted_and_uses_the_chosen_congestion_control(make_lab):
    lab = make_lab([Path(2, rtt_ms=10)], congestion="cubic")
    size = 100_000
    with lab.far.socket() as listener:
        listener.bind((FAR, 9000))
        listener.listen()
        with lab.sender.connect(FAR, 9000) as near, listener.accept()[0] as far:
            start = time.monotonic()
            near.sendall(bytes(size))
            assert len(far.recv(size, socket.MSG_WAITALL)) == size
            assert time.monotonic() - start > 0.95 * size / lab.links[0].payload_rate
            assert near.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).startswith(b"cubic")
    assert lab.links[0].carried_bytes() > size


def test_a_locked_congestion_control_cannot_be_changed(make_lab):
    lab = make_lab([Path(up=Way(10))], congestion="lock cubic")
    with lab.far.socket() as listener:
        listener.bind((FAR, 9000))
        listener.listen()
        with lab.sender.connect(FAR, 9000) as near, listener.accept()[0] as far:
            for end in (near, far):
                with pytest.raises(PermissionError):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"reno")
                assert end.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 16).startswith(b"cubic")


def test_nothing_outlives_a_killed_owner(make_lab):
    make_lab([])
    owner = """
from tests.lab import Lab, Path
with Lab([Path(10, rtt_ms=10)]) as lab:
    sleeper = lab.far.run(["sh", "-c", "setsid sleep 100 >/dev/null 2>&1 & echo $!"]).stdout.strip()
    print(sleeper, lab.sender.pid, lab.middle.pid, lab.far.pid, flush=True)
    input()
"""
    root = os.path.join(os.path.dirname(__file__), "..", "..", "..")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", owner], cwd=root, text=True, **pipes) as process:
        pids = process.stdout.readline().split()
        assert len(pids) == 4
        process.kill()
    wait_until(lambda: not any(os.path.exists(f"/proc/{pid}/ns/net") for pid in pids), "the clean-up")
