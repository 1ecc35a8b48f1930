"""The README's uses, run as printed between two hosts of the lab."""

import os
import pathlib
import re
import subprocess
import sys

import pytest

from tests.files.trees import contents, plant
from tests.lab import FAR, Path, wait_until
from tests.programs import need
from tests.ssh.hosts import INSTALLED, Hosts

pytestmark = pytest.mark.lab
README = (pathlib.Path(__file__).parents[2] / "README.md").read_text()
PATH = os.pathsep.join([os.path.dirname(INSTALLED), *os.get_exec_path()])


def block(heading):
    return re.search(rf"\*\*{heading}.*?```\w+\n(.*?)```", README, re.DOTALL)[1]


@pytest.fixture
def hosts(make_lab, tmp_path, monkeypatch):
    lab = make_lab([Path(40), Path(20)])
    (tmp_path / "hosts").write_text(f"{FAR} far.example.org example.org\n")
    for host in (lab.sender, lab.far):
        host.run(["mount", "--bind", tmp_path / "hosts", "/etc/hosts"])
    hosts = Hosts(lab, tmp_path, SetEnv=f"PATH={PATH}")
    hosts.script("ssh", f'exec {hosts.ssh} -oHostKeyAlias={FAR} "$@"')
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{PATH}")
    monkeypatch.chdir(tmp_path)
    return hosts


def leave_running(host, line, protocol, port):
    process = host.popen(["sh", "-c", f"exec {line}"], stdin=subprocess.DEVNULL)
    wait_until(lambda: any(f":{port:04X} " in row for row in host.proc_net(protocol)), f"port {port}")
    return process


def test_files_both_ways(hosts, tmp_path):
    plant(hosts.source, {"2027/a.jpg": os.urandom(500_000)})
    hosts.lab.sender.run(["sh", "-ec", block("Files")])
    assert contents(tmp_path / "restored/photos") == contents(hosts.source)


def test_any_program(hosts):
    need("curl")
    tunnel, curl = block("Any program").splitlines()
    (hosts.source / "index.html").write_text("a page")
    leave_running(hosts.lab.far, f"{sys.executable} -m http.server -b {FAR} -d photos 80", "tcp", 80)
    leave_running(hosts.lab.sender, tunnel, "tcp", 1080)
    assert hosts.lab.sender.run(["sh", "-c", curl.replace("https://", "http://")]).stdout == "a page"


def test_live_video(hosts):
    subprocess.run(
        [need("ffmpeg"), "-f", "lavfi", "-i", "testsrc=d=5:r=25", "-g", "5", "talk.mp4"], check=True
    )
    listener, receive, send, encoder = block("Live video").splitlines()
    recorder = leave_running(hosts.lab.far, listener, "udp", 5002)
    leave_running(hosts.lab.far, receive, "udp", 5000)
    leave_running(hosts.lab.sender, send, "udp", 6000)
    hosts.lab.sender.run(["sh", "-c", encoder], stdin=subprocess.DEVNULL)
    recorder.wait(30)
    frames = subprocess.check_output([need("ffprobe"), "-show_entries", "frame=pts", "live.ts"], text=True)
    # SRT drops what is still within its latency when the encoder hangs up.
    assert frames.count("[FRAME]") >= 75


def test_the_library(hosts, tmp_path):
    hosts.lab.sender.run([sys.executable, "-W", "error", "-c", block("An asyncio library")])
    assert (hosts.home / "backup/notes/hello.txt").read_bytes() == b"hello"
    assert (tmp_path / "restored/hello.txt").read_bytes() == b"hello"
