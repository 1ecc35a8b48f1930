"""After pairing, commands find the config by themselves."""

import os
from pathlib import Path

import pytest

from tests import lab
from tests.command import only_line
from tests.doctor.reports import findings
from tests.files.trees import contents, plant
from tests.install.test_init import printed_command
from tests.programs import SPLITTER, need

pytestmark = pytest.mark.lab


@pytest.fixture
def hosts(make_lab, monkeypatch, tmp_path):
    """Paired with every default. Each host has folders of its own in place of this machine's."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SPLITTER_CONFIG")
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "home"))
    hosts = make_lab([lab.Path(20), lab.Path(20)])
    for name, host in {"near": hosts.sender, "far": hosts.far}.items():
        for folder in ("etc", "srv", "var/spool"):
            Path(name, folder).mkdir(parents=True)
            host.run(["mount", "--bind", f"{name}/{folder}", f"/{folder}"])
    far = hosts.far.run([SPLITTER, "init", "receiver", "--host", lab.FAR])
    hosts.far.wait_for_port(7447, hosts.far.popen([SPLITTER, *printed_command(far)]))
    assert printed_command(hosts.sender.run([SPLITTER, "init", "sender"], input=far.stdout)) == ["run"]
    return hosts


def test_send_needs_no_flag_and_takes_nothing_of_the_daemons(hosts):
    def run(*words):
        return hosts.sender.run([SPLITTER, *words], check=False)

    config, inbox = Path("near/etc/splitter/splitter.toml"), Path("far/srv/splitter")
    plant(Path("photos"), photos := {"a.jpg": os.urandom(3_000_000)})
    assert run("send", "photos/").returncode == 0
    assert contents(inbox / "photos") == contents(Path("photos")) == photos
    assert min(hosts.carried_bytes()) > 200_000

    config.write_text(config.read_text().replace(":9464", ":9500"))
    hosts.sender.wait_for_port(9500, hosts.sender.popen([SPLITTER, "run"]))
    assert run("status").stdout.startswith("daemon, up")
    assert run("check").stdout.startswith("/etc/splitter/splitter.toml is valid")
    report = run("doctor")
    assert ("uplink dev0" in report.stdout, findings(report, "ok").count("token accepted")) == (True, 2)

    plant(Path("photos"), {"a.jpg": b"changed"})
    assert "add --existing" in only_line(run("send", "photos/", "-q"), 1)
    assert run("send", "photos/", "--to", f"tls://{lab.FAR}/new/").returncode == 0
    assert contents(inbox) == {"photos/a.jpg": photos["a.jpg"], "new/photos/a.jpg": b"changed"}


def test_a_user_who_may_not_read_the_token_is_told_so(hosts):
    def run(*words):
        powerless = [need("setpriv"), "--bounding-set=-all", "--inh-caps=-all"]
        return hosts.sender.run([*powerless, SPLITTER, *words], check=False)

    Path("file").touch()
    for closed in ("near/etc/splitter/token", "near/etc/splitter"):
        os.chmod(closed, 0)
        line = only_line(run("send", "file"), 2)
        assert "Permission denied; run this as a user who may read it" in line
        report = run("doctor")
        assert (report.returncode, "Permission denied" in findings(report, "warning")[-1]) == (0, True)
    os.chmod("near/etc/splitter", 0o755)
