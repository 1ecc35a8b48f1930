"""splitter's main job, done by the installed command. `.ci/versions-check` points this at others."""

import json
import os
import shlex
import subprocess
from pathlib import Path

import pytest

from tests import command
from tests.command import fetch, logged, splitter, started, until
from tests.net.authority import issue_with_openssl
from tests.programs import SPLITTER, free_port, need
from tests.servers import BUCKET, nginx, rclone_s3

INSTALLED = os.environ.get("INSTALLED_SPLITTER", SPLITTER)
DEPLOY = Path(__file__).parents[2] / "deploy"
TWO_LINKS = ("--via=127.0.0.1", "--via=127.0.0.2")


@pytest.fixture(autouse=True)
def installed(monkeypatch, tmp_path):
    monkeypatch.setattr(command, "SPLITTER", INSTALLED)
    monkeypatch.chdir(tmp_path)


def send_photos(url, arrives_in, *arguments, env=None):
    # S3 takes the large one in parts.
    photos = {"photos/große 1%.raw": os.urandom(12_000_000), "photos/2026/empty": b""}
    for name, content in photos.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
    sent = splitter(
        "send", "photos", "--to", url, *TWO_LINKS, "--json", *arguments, env=os.environ | (env or {})
    )
    assert (sent.returncode, "Warning" in sent.stderr) == (0, False), sent.stderr
    assert json.loads(sent.stdout)["bytes"] == 12_000_000
    assert all((arrives_in / name).read_bytes() == content for name, content in photos.items())


def test_every_module_imports():
    program = """
import importlib, pkgutil, splitter
for module in pkgutil.walk_packages(splitter.__path__, "splitter."):
    if module.name != "splitter.__main__":
        print(importlib.import_module(module.name).__name__)
"""
    done = subprocess.run(
        [Path(INSTALLED).with_name("python"), "-c", program], capture_output=True, text=True
    )
    assert (done.returncode, "splitter.cli.commands.seed" in done.stdout.split()) == (0, True), done.stderr


def test_a_receiver_behind_a_private_ca(tmp_path):
    issue_with_openssl(tmp_path, "127.0.0.1")
    tls = ["--cert-file=cert.pem", "--key-file=key.pem"]
    with command.receiving("inbox", *tls, listen="tls://127.0.0.1:0") as receiver:
        send_photos(receiver.url, tmp_path / "inbox", "--ca-file=ca.pem")


def test_https_behind_a_private_ca(tmp_path):
    issue_with_openssl(tmp_path, "127.0.0.1")
    settings = f"ssl_certificate {tmp_path}/cert.pem; ssl_certificate_key {tmp_path}/key.pem;"
    with nginx(tmp_path / "nginx", settings=f"client_max_body_size 0; {settings}", tls=True) as server:
        send_photos(f"{server.url}/", server.root, "--ca-file=ca.pem")


def test_s3(tmp_path):
    with rclone_s3(tmp_path / "s3") as server:
        send_photos(f"s3://{BUCKET}/in/", server.root / "in", env=server.env)


def test_a_paired_daemon_delivers_and_reports(tmp_path):
    here = ["--host=127.0.0.1", f"--port={free_port()}", "--config-dir=far", "--dir=inbox"]
    far = splitter("init", "receiver", *here)
    (start,) = (line for line in far.stderr.splitlines() if line.startswith("  splitter receive"))
    with started(*shlex.split(start)[1:]) as receiver:
        logged(receiver, "listening")
        near = splitter(
            "init", "sender", "--config-dir=near", "--spool=spool", "--via=127.0.0.1", input=far.stdout
        )
        assert near.returncode == 0, near.stdout + near.stderr
        config, metrics = Path("near/splitter.toml"), f"127.0.0.1:{free_port()}"
        config.write_text(config.read_text().replace("127.0.0.1:9464", metrics))
        Path("spool/tiny").write_text("hi\n")
        os.utime("spool/tiny", (0, 0))
        with started("run", "--config", config) as daemon:
            logged(daemon, "started")
            until(lambda: "splitter_spool_delivered_files_total 1" in fetch(f"http://{metrics}/metrics"))
            until(lambda: json.loads(fetch(f"http://{metrics}/status"))["delivered_bytes"])
            assert "<progress" in fetch(f"http://{metrics}/")
            status = splitter("status", "--metrics", metrics).stdout
    assert Path("inbox/tiny").read_text() == "hi\n"
    assert "capacity not measured yet" in status and ">=" not in status


def test_deploy_writes_the_shipped_files_with_the_commands_own_path(tmp_path):
    assert splitter("deploy", "--into=out").returncode == 0
    originals = [path for path in DEPLOY.rglob("*") if path.is_file() and ".py" not in path.suffix]
    assert {
        path.relative_to("out"): path.read_text() for path in Path("out").rglob("*") if path.is_file()
    } == {
        path.relative_to(DEPLOY): path.read_text().replace(
            "/usr/local/bin/splitter", os.path.realpath(INSTALLED)
        )
        for path in originals
    }
    verify = [need("systemd-analyze"), "verify", "out/systemd/splitter.service"]
    assert subprocess.run(verify, capture_output=True, text=True).stderr == ""


def test_the_terminal_display_and_the_plot(tmp_path):
    Path("file").write_bytes(bytes(500_000))
    with command.receiving("inbox") as receiver:
        status, screen = command.on_a_terminal(
            INSTALLED, "send", "file", "--to", receiver.url, "--rate=8Mbit"
        )
    assert (status, "Sent 1 file" in screen) == (0, True), screen
    drawn = splitter("simulate", "--demand=10", "--capacities=3,0,7", "--plot=run.png")
    assert (drawn.returncode, Path("run.png").read_bytes()[1:4]) == (0, b"PNG")
