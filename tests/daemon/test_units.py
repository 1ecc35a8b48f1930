"""The systemd units, judged by systemd's own tools and by tracing what the services do."""

import os
import pathlib
import re
import shlex
import shutil
import signal
import subprocess
import sys

import pytest
import trustme

from tests.command import only_line
from tests.doctor.reports import need_bbr
from tests.lab import FAR, TOKEN_ENV, Path, scrape, wait_until
from tests.programs import SPLITTER, need

FOLDER = pathlib.Path(__file__).parents[2] / "deploy/systemd"
DAEMON_PAGE = FOLDER.parents[1] / "docs/daemon.md"
INSTALLED = "/usr/local/bin/splitter"
# Look a new setting's version up in systemd's NEWS. LoadCredential and ProtectProc came with 247.
SETTINGS_OF_247 = """
    After AmbientCapabilities CapabilityBoundingSet Description DynamicUser Environment ExecReload ExecStart
    Group LimitNOFILE LoadCredential LockPersonality MemoryDenyWriteExecute NoNewPrivileges PrivateDevices
    PrivateTmp ProtectClock ProtectControlGroups ProtectHome ProtectHostname ProtectKernelLogs
    ProtectKernelModules ProtectKernelTunables ProtectProc ProtectSystem ReadWritePaths RemoveIPC
    RequiresMountsFor Restart
    RestartPreventExitStatus RestartSec RestrictAddressFamilies RestrictNamespaces RestrictRealtime
    RestrictSUIDSGID StartLimitIntervalSec StateDirectory SystemCallArchitectures SystemCallErrorNumber
    SystemCallFilter TimeoutStopSec Type UMask User WantedBy WatchdogSec
"""
each_unit = pytest.mark.parametrize("unit", sorted(path.name for path in FOLDER.glob("*.service")))


def analyze(*arguments, env=None):
    return subprocess.run([need("systemd-analyze"), *arguments], capture_output=True, text=True, env=env)


def values(unit, key):
    return re.findall(f"^{key}=(.*)", (FOLDER / unit).read_text().replace("\\\n", " "), re.MULTILINE)


@each_unit
def test_verify_is_clean(unit, tmp_path):
    (tmp_path / unit).write_text((FOLDER / unit).read_text().replace(INSTALLED, SPLITTER))
    result = analyze("verify", tmp_path / unit)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


@each_unit
def test_exposure_is_two_or_less(unit):
    report = analyze("security", "--offline=true", FOLDER / unit).stdout
    assert float(re.search(r"Overall exposure level for \S+ ([0-9.]+)", report)[1]) <= 2.0


@pytest.mark.parametrize("client", ["qbittorrent-nox@anna.service", "transmission-daemon.service"])
def test_the_governor_is_ordered_after_the_units_that_the_clients_ship(client, tmp_path):
    need(client.removesuffix(".service").partition("@")[0])
    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    governor = "splitter-seed-govern.service"
    # At this level, systemd prints each unit as it has understood it.
    settings = {"SYSTEMD_UNIT_PATH": f"{tmp_path}:", "SYSTEMD_LOG_LEVEL": "debug"}
    dump = analyze("verify", "--man=no", client, governor, env=os.environ | settings).stdout
    understood = dump.partition(f"-> Unit {governor}:")[2].partition("-> Unit ")[0]
    assert f"After: {client} " in understood
    assert re.search(rf"-> Unit {client}:.*?Unit Load State: (\w+)", dump, re.DOTALL)[1] == "loaded"


@each_unit
def test_a_unit_uses_nothing_newer_than_the_systemd_that_it_names(unit):
    text = (FOLDER / unit).read_text()
    assert all("systemd 247 or later" in each for each in (text, DAEMON_PAGE.read_text()))
    assert set(re.findall(r"^(\w+)=", text, re.MULTILINE)) <= set(SETTINGS_OF_247.split())
    # Specifiers have versions too: %d came with 251.
    assert "%" not in text


@pytest.mark.parametrize("unit", ["splitter.service", "splitter-receive.service"])
@pytest.mark.parametrize("folder", ["disk", "disk/inside", "link"])
def test_a_service_waits_for_its_folders_mount_and_is_restarted_without_it(unit, folder, tmp_path):
    assert values(unit, "RequiresMountsFor") == [each.lstrip("-") for each in values(unit, "ReadWritePaths")]
    (tmp_path / "disk").mkdir()
    (tmp_path / "link").symlink_to("disk/inside")
    (tmp_path / "config").write_text(f'source.spool = "{folder}"\nlink = [{{to = "tcp://127.0.0.1:1"}}]')
    words = (
        f"receive --listen tcp://127.0.0.1:0 --dir {folder}" if "receive" in unit else "run --config config"
    )
    script = f'mount -t tmpfs -o ro disk disk && exec "$0" {words}'
    command = [need("unshare"), "--map-root-user", "--mount", "sh", "-c", script, SPLITTER]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert "cannot " in only_line(result, 1)
    assert values(unit, "RestartPreventExitStatus") == ["2"]


def allowed_calls(unit):
    blocks = (re.sub("#.*", "", block).split() for block in analyze("syscall-filter").stdout.split("\n\n"))
    groups = {words[0]: words[1:] for words in blocks if words}

    def expand(names):
        return {call for name in names for call in (expand(groups[name]) if name in groups else [name])}

    allowed = expand(["@default"])
    for line in values(unit, "SystemCallFilter"):
        calls = expand(line.lstrip("~").split())
        allowed = allowed - calls if line.startswith("~") else allowed | calls
    return allowed


SET_OPTIONS = """
import socket
from splitter.net.congestion import SO_MAX_PACING_RATE
with socket.create_server(("127.0.0.1", 0)) as server, socket.socket() as near:
    near.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1240)
    near.connect(server.getsockname())
    near.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 125_000)
    for name in (b"reno", b"bbr"):
        near.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name)
    print(near.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG) <= 1240)
    print(near.getsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE))
    print(near.getsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, 3).decode())
"""


@each_unit
def test_the_filters_allow_socket_options(unit):
    assert {"setsockopt", "getsockopt", "ioctl"} <= allowed_calls(unit)


@pytest.mark.lab
def test_the_socket_options_need_no_capability(make_lab):
    need_bbr()
    powerless = [need("setpriv"), "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"]
    result = make_lab([]).sender.run([*powerless, sys.executable, "-c", SET_OPTIONS])
    assert result.stdout.split() == ["True", "125000", "bbr"]


def traced_pid(tracer):
    return int(pathlib.Path(f"/proc/{tracer.pid}/task/{tracer.pid}/children").read_text())


@pytest.mark.lab
def test_the_filters_allow_all_that_both_services_do(make_site, systemd, monkeypatch):
    site = make_site([Path(50), Path(50)])
    credentials = site.root / "credentials"
    credentials.mkdir()
    authority = trustme.CA()
    authority.cert_pem.write_to_path(site.root / "ca.pem")
    certificate = authority.issue_cert("far.test")
    certificate.cert_chain_pems[0].write_to_path(credentials / "cert")
    certificate.private_key_pem.write_to_path(credentials / "key")
    (credentials / "token").write_text(TOKEN_ENV["SPLITTER_TOKEN"])
    site.env = {"STATE_DIRECTORY": str(site.root / "state"), "CREDENTIALS_DIRECTORY": str(credentials)}
    monkeypatch.setenv("WATCHDOG_USEC", "30000000")
    (site.root / "hosts").write_text(f"{FAR} far.test\n")
    (site.root / "archive").mkdir()
    site.lab.sender.run(["mount", "--bind", site.root / "hosts", "/etc/hosts"])
    site.lab.sender.run(["mount", "--bind", site.root / "archive", site.root / "archive"])
    link = {"to": "tls://far.test", "ca_file": "ca.pem", "monthly_cap": "1GB"}
    site.configure(link | {"via": "dev0"}, link | {"via": site.lab.links[1].address}, archive="archive")

    def start(host, unit, replacements):
        (line,) = values(unit, "ExecStart")
        defaults = [pair.split("=") for each in values(unit, "Environment") for pair in each.split()]
        replacements |= {INSTALLED: SPLITTER, "${CREDENTIALS_DIRECTORY}": credentials}
        replacements["$GRANTS"] = "--exit"
        for old, new in [*((f"${{{name}}}", value) for name, value in defaults), *replacements.items()]:
            line = line.replace(old, str(new))
        return host.popen([need("strace"), "-f", "-o", site.root / unit, *shlex.split(line)], env=site.env)

    tracers = {
        "splitter-receive.service": start(
            site.lab.far, "splitter-receive.service", {"/srv/splitter": site.inbox}
        ),
        "splitter.service": start(site.lab.sender, "splitter.service", {"/etc/splitter": site.root}),
    }
    wait_until(lambda: systemd.heard().count("READY=1") == 2, "both to be ready", timeout=90)
    content = site.drop("a/file", os.urandom(2_000_000))
    (site.spool / "link").symlink_to("nowhere")
    os.kill(traced_pid(tracers["splitter.service"]), signal.SIGHUP)
    wait_until(
        lambda: systemd.heard() and (site.root / "archive/a/file").exists(), "the delivery", timeout=60
    )
    assert (site.inbox / "a/file").read_bytes() == content
    for page in ("/metrics", "/status", "/healthz", "/"):
        assert scrape(site.lab.sender, 9464, page) and scrape(site.lab.far, 9465, page)

    for unit, tracer in reversed(tracers.items()):
        systemd.heard()
        os.kill(traced_pid(tracer), signal.SIGTERM)
        assert tracer.wait(30) == 0
        trace = (site.root / unit).read_text()
        calls = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
        families = set(re.findall(r"\bsocket\((AF_\w+)", trace))
        assert "fsync" in calls or "syncfs" in calls or "fdatasync" in calls
        # SQLite calls fchown only as root, which the lab is and a service is not.
        assert calls - allowed_calls(unit) <= {"fchown"}
        assert {"AF_INET", "AF_UNIX"} <= families <= set(values(unit, "RestrictAddressFamilies")[0].split())
        # MemoryDenyWriteExecute refuses both of these.
        assert not re.search(r"PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", trace)
