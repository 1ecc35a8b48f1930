"""`--to ssh://` and `--via auto`, against a real sshd."""

import json
import os
import socket
import subprocess

import pytest

from tests.command import only_line
from tests.doctor.reports import findings, problems
from tests.files.trees import MIB, contents, partial_bytes, plant
from tests.lab import FAR, Path, wait_until
from tests.lab.tunnel import household, listener, report_of, serve_household
from tests.programs import need
from tests.ssh.hosts import INSTALLED

pytestmark = pytest.mark.lab


def test_one_command_delivers_a_folder_over_all_links_and_the_users_text_stays_text(hosts):
    plant(hosts.source, {"a/large": os.urandom(6 * MIB), "small": b"x"})
    folder = "$(touch owned); 'a b' `id`"
    (hosts.home / "bin x;").mkdir()
    (hosts.home / "bin x;/splitter").symlink_to(INSTALLED)
    alias = {"to": f"ssh://nickname/~/{folder}", "ssh": f"-oHostName={FAR}", "remote": "~/bin x;/splitter"}
    done = hosts.run("send", hosts.source, "--json", **alias)
    assert done.returncode == 0, done.stderr
    assert contents(hosts.home / folder / "photos") == contents(hosts.source)
    assert not (hosts.home / "owned").exists()
    links = json.loads(done.stdout)["links"]
    assert [(each["name"], each["delivered_bytes"] > MIB / 2) for each in links] == [
        ("dev0", True),
        ("dev1", True),
    ]
    assert "dev0, dev1" in done.stderr
    wait_until(lambda: not hosts.receivers(), "the receiver's end", timeout=4)


def test_after_a_kill_the_receiver_ends_and_a_rerun_resumes(hosts):
    plant(hosts.source, {"file": os.urandom(14 * MIB)})
    sender = hosts.start("send", hosts.source)
    wait_until(lambda: partial_bytes(hosts.home / "backup") > 5 * MIB, "a part of the file")
    assert hosts.receivers()[-1].split(b"\0")[-3:] == [os.fsencode(INSTALLED), b"receive-for-ssh", b""]
    sender.kill()
    report = json.loads(hosts.run("send", hosts.source, "--json").stdout)
    assert sum(each["delivered_bytes"] for each in report["links"]) < 10 * MIB
    assert contents(hosts.home / "backup/photos") == contents(hosts.source)
    wait_until(lambda: not hosts.receivers(), "both receivers' end")


def test_the_transfer_outlives_its_ssh_and_takes_in_a_new_modem(hosts):
    plant(hosts.source, {"file": os.urandom(24 * MIB)})
    sender = hosts.start("send", hosts.source, "--json", "--limit", "dev0=10Mbit")
    wait_until(lambda: partial_bytes(hosts.home / "backup"), "the first bytes")
    subprocess.run([need("pkill"), "-KILL", "-P", str(sender.pid)], check=True)
    hosts.lab.add_link(Path(20))
    links = {each["name"]: each["delivered_bytes"] for each in json.loads(sender.communicate()[0])["links"]}
    assert contents(hosts.home / "backup/photos") == contents(hosts.source)
    assert links["dev2"] > 0 and links["dev0"] < links["dev1"]


def test_each_obstacle_gets_one_line_that_says_what_to_do(hosts):
    def failure(**options):
        return only_line(hosts.run("send", hosts.source, "-q", **options), 1)

    assert "install splitter there, or give its path with --remote-command" in failure(remote="nowhere")
    assert "Connection refused" in failure(to=f"ssh://{FAR}:2/x")
    assert "cannot receive into /proc/x" in failure(to=f"ssh://{FAR}/proc/x")
    for verdict in ("reject with tcp reset", "drop"):
        chain = f"chain in {{ type filter hook input priority 0; tcp dport != 22 {verdict}; }}"
        hosts.lab.far.run([need("nft"), f"flush ruleset; table ip wall {{ {chain}; }}"])
        assert "no link reaches TCP port 7447" in failure()


def test_a_tunnel_gets_every_kind_of_forward_that_it_asks_for(hosts):
    lab = hosts.lab
    serve_household(lab)
    tunnel = hosts.start("tunnel", "-L2222:127.0.0.1:2200/udp", "-D1080", "-R8080:127.0.0.1:1080")
    lab.far.wait_for_port(8080, tunnel)
    report = report_of(
        household(
            lab,
            ("127.0.0.1", 2222),
            1,
            call=True,
            pages=True,
            target=("127.0.0.1", 2200),
            proxy=("127.0.0.1", 1080),
        )
    )
    assert report["page"] > 0 and report["lost"] < 1
    with lab.far.connect("127.0.0.1", 8080) as visitor:
        visitor.sendall(b"\5\1\0")
        assert visitor.recv(2, socket.MSG_WAITALL) == b"\5\0"


def test_probe_and_tunnel_take_it_too(hosts):
    assert "fits" in hosts.run("probe", "--rate", "1Mbit").stdout
    with listener(hosts.lab.far, 2200) as server:
        tunnel = hosts.start("tunnel", "--listen", "127.0.0.1:2222", "--target", "127.0.0.1:2200")
        hosts.lab.sender.wait_for_port(2222, tunnel)
        server.settimeout(30)
        with hosts.lab.sender.connect("127.0.0.1", 2222) as near, server.accept()[0] as far:
            near.sendall(b"hello")
            assert far.recv(5, socket.MSG_WAITALL) == b"hello"
    tunnel.terminate()
    assert tunnel.wait() == 0
    wait_until(lambda: not hosts.receivers(), "the receiver's end")


def test_the_doctor_examines_the_login_and_each_link_and_changes_nothing(hosts):
    before = os.listdir(hosts.home)
    report = hosts.run("doctor")
    assert (report.returncode, findings(report, "ok").count("token accepted")) == (0, 2), report.stdout
    assert os.listdir(hosts.home) == before
    (problem,) = problems(hosts.run("doctor", remote="nowhere"))
    assert problem.startswith("login") and "--remote-command" in problem
    chain = "chain in { type filter hook input priority 0; tcp dport != 22 reject with tcp reset; }"
    hosts.lab.far.run([need("nft"), f"table ip wall {{ {chain}; }}"])
    report = hosts.run("doctor")
    assert (report.returncode, len(problems(report))) == (1, 2)
    assert "let TCP port 7447 through" in findings(report, "advice")[0]
    wait_until(lambda: not hosts.receivers(), "the receiver's end")
