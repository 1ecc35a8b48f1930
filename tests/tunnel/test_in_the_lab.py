"""The installed commands, over shaped links that fail."""

import filecmp
import os
import pathlib
import signal
import socket
import subprocess
import sys

import pytest

from tests.bench.links.transfer import peak_megabytes
from tests.daemon.site import Site
from tests.lab import FAR, TOKEN_ENV, Path, metric, receiving, scrape, wait_until
from tests.lab.tunnel import (
    ENTRANCE,
    LOOPBACK,
    TARGET,
    THREE_DELAYED,
    LiveStream,
    crowd,
    listener,
    tunnelling,
)
from tests.programs import SCRIPTS, need
from tests.ssh.sshd import start_sshd

pytestmark = pytest.mark.lab
EXAMPLES = pathlib.Path(__file__).parents[2] / "examples"


def start_stream(lab, mbit):
    with listener(lab.far) as server:
        client = lab.sender.connect(LOOPBACK, ENTRANCE, timeout=60)
        server.settimeout(60)
        return LiveStream(client, server.accept()[0], mbit)


def wait_for_more(stream, size):
    goal = stream.received + size
    wait_until(lambda: stream.received > goal, "the stream to move on", timeout=60)


def test_a_live_stream_loses_no_byte_to_a_black_hole_or_to_the_loss_of_every_link(make_lab):
    lab = make_lab(THREE_DELAYED)
    with tunnelling(lab):
        stream = start_stream(lab, mbit=15)
        wait_for_more(stream, 1_000_000)
        lab.links[0].black_hole()
        wait_for_more(stream, 2_000_000)
        for link in lab.links[1:]:
            link.unplug()
        lab.links[1].change_address()
        wait_for_more(stream, 2_000_000)
        stream.finish()
    assert stream.intact
    assert stream.received == stream.sent


@pytest.mark.alone
def test_a_light_stream_returns_to_the_quickest_link_after_its_hiccup(make_lab):
    lab = make_lab([Path(50), Path(50, rtt_ms=150)])

    def on_the_quickest():
        before = lab.carried_bytes()
        wait_for_more(stream, 50_000)
        quick, slow = (now - then for now, then in zip(lab.carried_bytes(), before, strict=True))
        return quick > 40_000 and slow < 5_000

    with tunnelling(lab):
        stream = start_stream(lab, mbit=1)
        wait_until(on_the_quickest, "the stream to take the quickest link")
        lab.links[0].black_hole()
        wait_for_more(stream, 100_000)
        lab.links[0].restore()
        wait_until(on_the_quickest, "the stream to return")
        stream.finish()
    assert (stream.intact, stream.received) == (True, stream.sent)


def test_the_live_stream_example(make_lab):
    lab, example = make_lab([Path(50)]), [sys.executable, EXAMPLES / "live_stream.py"]
    player = lab.far.popen([*example, "play", TARGET], stdout=subprocess.PIPE, text=True)
    lab.far.wait_for_port(TARGET, player)
    with tunnelling(lab):
        lab.sender.run([*example, "encode", ENTRANCE, "--mbit", 8, "--seconds", 0.2])
        assert player.communicate(timeout=60)[0].endswith("200000 bytes in all\n")


def test_rsync_over_ssh_copies_a_tree_while_links_fail_in_turn(make_lab, tmp_path):
    rsync, lab = need("rsync"), make_lab(THREE_DELAYED)
    tree, copy = tmp_path / "tree", tmp_path / "copy"
    names = [f"folder{index % 7}/file{index}" for index in range(120)]
    for index, name in enumerate(names):
        (tree / name).parent.mkdir(parents=True, exist_ok=True)
        (tree / name).write_bytes(os.urandom(6_000_000 if index % 20 == 0 else index * 100))
    ssh = start_sshd(lab, tmp_path, LOOPBACK, TARGET)

    def wait_for_progress():
        goal = sum(lab.carried_bytes()) + 3_000_000
        wait_until(lambda: sum(lab.carried_bytes()) > goal or client.poll() is not None, "progress", 60)
        assert client.poll() is None

    path = os.pathsep.join(
        [str(SCRIPTS), os.path.dirname(rsync), os.path.dirname(need("ss")), *os.get_exec_path()]
    )
    with receiving(lab, tmp_path / "inbox", "--forward", f"{LOOPBACK}:{TARGET}"):
        command = ["sh", EXAMPLES / "rsync_over_tunnel.sh", f"{tree}/", FAR, copy, *lab.vias()]
        client = lab.sender.popen(command, env=TOKEN_ENV | {"RSYNC_RSH": ssh, "PATH": path})
        wait_for_progress()
        for link in lab.links:
            link.black_hole()
            wait_for_progress()
            link.restore()
        assert client.wait(100) == 0
    assert filecmp.cmpfiles(tree, copy, names, shallow=False)[0] == names


def test_199_connections_finish_beside_one_that_never_reads(make_lab):
    lab = make_lab(THREE_DELAYED)
    with tunnelling(lab) as tunnel:
        seconds, _ = crowd(lab, 200, 40_000)
        # The stuck one writes without end, so a tunnel without back-pressure would never get here.
        assert len(seconds) == 199
        assert max(peak_megabytes(end.pid) for end in (tunnel.near, tunnel.far)) < 200


def test_the_daemons_tunnel_shares_links_with_the_spool_and_survives_a_reload(make_lab, tmp_path):
    site = Site(tmp_path, lab := make_lab([Path(50), Path(50)]))
    source = {"tunnel": f"{LOOPBACK}:{ENTRANCE}", "target": f"{LOOPBACK}:{TARGET}"}
    site.configure({"via": "dev0"}, **source)
    site.receiver("--forward", source["target"], "--metrics", f"{LOOPBACK}:9465")
    daemon = site.daemon()
    lab.sender.wait_for_port(ENTRANCE, daemon)
    stream = start_stream(lab, mbit=2)
    content = site.drop("file", os.urandom(3_000_000))
    wait_for_more(stream, 50_000)

    site.configure({"via": "dev1"}, **source)
    daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: "reloaded" in site.log(), "the reload")
    site.configure({"via": "dev1"}, tunnel=f"{LOOPBACK}:{ENTRANCE + 1}")
    daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: "another forward: a reload cannot change this" in site.log(), "the refusal")
    wait_for_more(stream, 100_000)
    assert site.metric("splitter_tunnel_connections") == 1
    site.wait_for_empty_spool()
    stream.finish()
    assert (stream.intact, stream.received) == (True, stream.sent)
    assert (site.inbox / "file").read_bytes() == content
    assert metric(scrape(lab.far, 9465), "splitter_tunnel_received_bytes_total") == stream.sent

    with listener(lab.far) as server, lab.sender.connect(LOOPBACK, ENTRANCE), server.accept()[0] as peer:
        daemon.terminate()
        peer.settimeout(30)
        with pytest.raises(ConnectionResetError):
            peer.recv(1, socket.MSG_WAITALL)
    assert daemon.wait(30) == 0
