import os
import pty
import select
import shlex
import stat
import subprocess
import termios
import tomllib
from contextlib import suppress
from pathlib import Path

import pytest

from splitter.common.errors import SplitterError
from splitter.daemon.config import load_config
from splitter.install.files import PlannedPath, create
from splitter.tunnel.bypass import Bypass
from splitter.tunnel.settings import TunnelSettings
from splitter.tunnel.targets import Forward, Port
from tests import lab
from tests.command import logged, only_line, splitter, started
from tests.doctor.reports import problems
from tests.programs import SPLITTER, free_port, need

AWKWARD = 'a "b" 100%h $HOME \\ é'
SENDER = ("init", "sender", "--config-dir=near", "--spool=spool")


@pytest.fixture(autouse=True)
def in_a_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def init_receiver(*arguments, folder="far"):
    return splitter(
        "init", "receiver", "--host=127.0.0.1", f"--config-dir={folder}", "--dir=inbox", *arguments
    )


def printed_command(result):
    (line,) = (each for each in result.stderr.splitlines() if each.startswith("  splitter "))
    return shlex.split(line)[1:]


def tree():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


@pytest.mark.lab
def test_two_hosts_deliver_over_every_uplink_with_no_file_edited(make_lab):
    hosts = make_lab([lab.Path(20), lab.Path(20)])
    far = hosts.far.run(
        [SPLITTER, "init", "receiver", "--host", lab.FAR, "--config-dir=far", "--dir", AWKWARD]
    )
    hosts.far.wait_for_port(7447, hosts.far.popen([SPLITTER, *printed_command(far)]))
    near = hosts.sender.run([SPLITTER, *SENDER[:3], "--spool", f"out {AWKWARD}"], input=far.stdout)
    assert "Uplinks: dev0, dev1" in near.stderr and "No problems found" in near.stdout
    assert Path("far/token").read_text().strip() not in far.stderr + near.stdout + near.stderr
    assert [mode(each) for each in ("far/token", "far/key.pem", "near/token")] == [0o600] * 3

    content = os.urandom(3_000_000)
    Path(f"out {AWKWARD}/file").write_bytes(content)
    hosts.sender.popen([SPLITTER, *printed_command(near)])
    lab.wait_until(Path(AWKWARD, "file").exists, "the delivery")
    assert Path(AWKWARD, "file").read_bytes() == content
    assert min(hosts.carried_bytes()) > 200_000


def test_grants_reach_the_receivers_command_and_forwards_the_senders_config():
    grants = ["--exit", "--forward", "[::1]:53/udp", "--exit-allow", "10.0.0.0/8", "--publish", "0.0.0.0:80"]
    far = init_receiver(f"--port={free_port()}", *grants)
    assert printed_command(far)[-len(grants) :] == grants and "TCP and UDP port" in far.stderr
    forwards = ["-L53:[::1]:53/udp", "-R*:80:localhost:80/proxy", "-D0.0.0.0:1080", "--bypass=example.org"]
    env = os.environ | {"SPLITTER_PROXY_AUTH": "me:secret"}
    splitter(*SENDER, "--via=127.0.0.1", *forwards, "--no-duplicate", input=far.stdout, env=env)
    assert load_config(Path("near/splitter.toml")).tunnel == TunnelSettings(
        [Forward(Port("127.0.0.1", 53, udp=True), ("::1", 53))],
        [Forward(Port("0.0.0.0", 80), ("localhost", 80), proxy_protocol=True)],
        [Port("0.0.0.0", 1080)],
        ("me", "secret"),
        Bypass.parse(["example.org"]),
        duplicate=False,
    )
    assert mode("near/proxy-auth") == 0o600


@pytest.mark.lab
def test_a_host_without_an_uplink_is_told_so(make_lab):
    result = make_lab([]).sender.run([SPLITTER, *SENDER], input="", check=False)
    assert "found no uplink" in only_line(result, 2)


def test_a_receiver_with_another_certificate_is_refused():
    port = f"--port={free_port()}"
    ours = init_receiver(port)
    os.mkdir("other")
    os.link("far/token", "other/token")
    with started(*printed_command(init_receiver(port, folder="other"))) as receiver:
        logged(receiver, "listening")
        report = splitter(*SENDER, "--via=127.0.0.1", input=ours.stdout)
    (found,) = problems(report)
    assert (report.returncode, found.startswith("TLS the certificate is not trusted")) == (1, True)
    assert "the files are written" in report.stderr.splitlines()[-1]


def test_nothing_is_overwritten_and_a_refusal_writes_nothing():
    planned = init_receiver("--dry-run")
    assert (f"write {Path.cwd()}/far/key.pem" in planned.stderr, planned.stdout, os.listdir()) == (
        True,
        "",
        [],
    )
    code = init_receiver().stdout
    os.mkdir("near")
    Path("near/splitter.toml").write_text("# mine")
    before = tree()
    assert init_receiver().stdout == code
    refusals = {
        "far/cert.pem is for 127.0.0.1, not for localhost": init_receiver("--host=localhost"),
        "in the way": splitter(*SENDER, "--via=127.0.0.1", input=code),
        "cut off": splitter(*SENDER, "--via=127.0.0.1", input=code[:-30]),
        "--via: 'a b' is not a device": splitter(*SENDER, "--via=a b", input=code),
        "send and delete its own files": splitter(*SENDER, "--spool=.", input=code),
    }
    assert [reason for reason, result in refusals.items() if reason not in only_line(result, 2)] == []
    assert (tree(), os.path.exists("spool")) == (before, False)


def paste(*pieces):
    """The exit status and the screen, when each piece is typed at a prompt of its own."""
    ours, theirs = pty.openpty()
    terminal = {"stdin": theirs, "stderr": theirs, "start_new_session": True}
    with started(*SENDER, "--via=127.0.0.1", "--dry-run", **terminal) as process:
        screen = b""
        for piece in pieces:
            screen += os.read(ours, 4096)
            while not screen.endswith(b": "):
                screen += os.read(ours, 4096)
            os.write(ours, piece.encode())
        process.wait(60)
    assert termios.tcgetattr(theirs)[3] & termios.ECHO
    assert select.select([theirs], [], [], 0)[0] == [], "the shell would get the rest"
    os.close(theirs)
    with suppress(OSError):
        while chunk := os.read(ours, 4096):
            screen += chunk
    os.close(ours)
    return process.returncode, screen.decode()


def test_a_terminal_takes_the_code_however_it_is_wrapped_and_does_not_show_it():
    code = init_receiver().stdout.strip()
    lines = [code[start : start + 72] for start in range(0, len(code), 72)]
    mail = "Here it is:\r\n\r\n" + "".join(f"> {line}\r\n" for line in lines) + "\r\nYours, Anna\r\n"
    for pieces in ([f"{code}\n"], ["\n".join(lines) + "\n"], ["\r\n".join(lines), "\n"], [mail]):
        status, screen = paste(*pieces)
        assert (status, [line for line in lines if line in screen]) == (0, []), screen


@pytest.mark.parametrize("key", ["\n", "\x04"], ids=["enter", "ctrl-d"])
def test_a_terminal_does_not_wait_for_ever_for_the_rest_of_a_code(key):
    status, screen = paste(init_receiver().stdout[:200] + "\n", key)
    assert (status, "cut off" in screen) == (2, True)


def test_a_failure_half_way_takes_back_what_was_made():
    Path("file").touch()
    with pytest.raises(SplitterError, match="cannot make file/b: Not a directory"):
        create([PlannedPath(Path("new/folder/a"), b"a"), PlannedPath(Path("file/b"), b"b")])
    assert os.listdir() == ["file"]


def test_deploy_keeps_what_is_the_same_and_refuses_to_replace_an_edit():
    assert splitter("deploy", "--into=out").returncode == 0
    os.remove("out/prometheus/prometheus.yml")
    again = splitter("deploy", "--into=out").stdout.splitlines()
    assert [line for line in again if not line.startswith("keep")] == ["write out/prometheus/prometheus.yml"]
    Path("out/splitter.toml").write_text("# mine")
    assert "in the way: out/splitter.toml;" in only_line(splitter("deploy", "--into=out"), 2)
    assert Path("out/splitter.toml").read_text() == "# mine"


def understood(unit):
    """The settings as systemd itself reads them from the image."""
    settings = {"SYSTEMD_UNIT_PATH": f"{Path.cwd()}/etc/systemd/system:", "SYSTEMD_LOG_LEVEL": "debug"}
    command = [need("systemd-analyze"), "verify", unit]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True)
    return [line.strip() for line in done.stdout.splitlines()]


def test_both_services_are_installed_into_an_image():
    need("systemd-sysusers")
    if os.geteuid() != 0:
        pytest.skip("giving files to the services' user needs root")
    image = ["--systemd", "--root=."]
    receiver = ["init", "receiver", "--host=127.0.0.1", f"--port={(port := free_port())}", *image]
    assert "cannot see /home" in only_line(splitter(*receiver, "--dir=/home/anna/in"), 2)
    far = splitter(*receiver, f"--dir=/srv/{AWKWARD}", umask=0o077)
    near = splitter("init", "sender", "--via=127.0.0.1", *image, input=far.stdout, umask=0o077)
    assert (far.returncode, problems(near)[0].startswith("connection cannot reach")) == (0, True), near.stderr

    assert {
        f"Environment: LISTEN=tls://127.0.0.1:{port}",
        f"Environment: DIR=/srv/{AWKWARD}",
    } <= set(settings := understood("splitter-receive.service"))
    assert f"ReadWritePaths: -/srv/splitter /srv/{AWKWARD}" in settings
    assert any(line.startswith(f"RequiresMountsFor: /srv/{AWKWARD} (") for line in settings)
    assert any(
        line.startswith(f"Command Line: {os.path.realpath(SPLITTER)} run")
        for line in understood("splitter.service")
    )
    enabled = os.listdir("etc/systemd/system/multi-user.target.wants")
    assert sorted(enabled) == ["splitter-receive.service", "splitter.service"]

    (account,) = (line.split(":") for line in Path("etc/passwd").read_text().splitlines())
    owned = ("etc/splitter/token", "var/spool/splitter", f"srv/{AWKWARD}")
    assert {os.stat(path).st_uid for path in owned} == {int(account[2])}
    modes = {"etc/splitter": 0o755, "etc/splitter/splitter.toml": 0o644, "var/spool/splitter": 0o2775}
    assert {path: mode(path) for path in modes} == modes
    source = tomllib.loads(Path("etc/splitter/splitter.toml").read_text())["source"]
    assert source == {"spool": "/var/spool/splitter", "existing": "keep-both"}
