"""Real programs through the installed commands, to servers in the lab. These are docs/recipes.md's setups."""

import hashlib
import os
import pathlib
import socket
import subprocess
import sys

import pytest

from tests import servers
from tests.command import only_line
from tests.lab import FAR, TOKEN_ENV, Path, Way, receiving, wait_until, wireguard
from tests.lab.tunnel import (
    ENTRANCE,
    LOOPBACK,
    PROXY,
    RECEIVER,
    TARGET,
    churn,
    descriptors,
    household,
    report_of,
    serve_household,
    tunnelling,
)
from tests.live.rig import LISTENER, SENDER, Stream
from tests.programs import SPLITTER, need
from tests.released import UNTOLD_AND_OURS
from tests.seeding.torrents import blank_torrent
from tests.ssh.sshd import start_sshd

pytestmark = pytest.mark.lab
# Only the far host knows the name, and the address is on its loopback.
NAME, PUBLIC = "shop.test", "100.200.0.1"
SOCKS, HTTP = f"socks5h://{LOOPBACK}:{PROXY}", f"http://{LOOPBACK}:{PROXY}"
UDP = f"{LOOPBACK}:{TARGET}/udp"
CALL = ("-L", f"{ENTRANCE}:{UDP}")


@pytest.fixture
def lab(make_lab):
    return make_lab([Path(20), Path(20)])


@pytest.fixture
def proxied(lab, tmp_path):
    (tmp_path / "hosts").write_text(f"{FAR} {NAME}\n")
    lab.far.run(["mount", "--bind", tmp_path / "hosts", "/etc/hosts"])
    with tunnelling(lab, "-D", PROXY, grants=["--exit-allow", FAR, "--exit-allow", LOOPBACK]) as tunnel:
        lab.sender.wait_for_port(PROXY, tunnel.near)
        yield tunnel


@pytest.fixture
def site(lab, tmp_path, proxied):
    with servers.nginx(tmp_path / "nginx", lab) as server:
        yield servers.Server(server.url.replace(FAR, NAME), server.root)


@pytest.mark.parametrize("proxy", [SOCKS, SOCKS.replace("5h", "4a"), HTTP, f"{HTTP} --proxytunnel"])
def test_curl_uploads_and_downloads(lab, site, tmp_path, proxy):
    (tmp_path / "file").write_bytes(content := os.urandom(1_500_000))
    curl = [need("curl"), "-fsS", "--noproxy", "", "--proxy", *proxy.split()]
    lab.sender.run([*curl, "-T", tmp_path / "file", f"{site.url}/whole"])
    lab.sender.run([*curl, "-T", "-", f"{site.url}/chunked"], input=content, text=False)
    assert (
        lab.sender.run([*curl, f"{site.url}/whole", f"{site.url}/chunked"], text=False).stdout == 2 * content
    )


@pytest.mark.parametrize("proxy", [SOCKS.replace("5h", "5"), HTTP])
def test_chromium_loads_a_page_and_its_script(lab, site, tmp_path, proxy):
    (site.root / "index.html").write_text('<p id="p"></p><script src="a.js"></script>')
    (site.root / "a.js").write_text("p.textContent = 6 * 7")
    quiet = "--disable-background-networking --disable-component-update --disable-sync --no-first-run"
    # The lab's user is root, which Chromium's sandbox refuses.
    flags = [
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        *quiet.split(),
        f"--user-data-dir={tmp_path}/profile",
    ]
    done = lab.sender.run([need("chromium"), *flags, f"--proxy-server={proxy}", "--dump-dom", site.url])
    assert '<p id="p">42</p>' in done.stdout


@pytest.mark.parametrize("proxy", [SOCKS, HTTP])
def test_apt_updates_and_downloads(lab, site, tmp_path, proxy):
    index = ""
    for name in (names := [f"tool{number}" for number in range(12)]):
        (site.root / f"{name}.deb").write_bytes(content := os.urandom(30_000))
        index += (
            f"Package: {name}\nVersion: 1\nArchitecture: all\nFilename: {name}.deb\nSize: {len(content)}\n"
        )
        index += f"SHA256: {hashlib.sha256(content).hexdigest()}\n\n"
    (site.root / "Packages").write_text(index)
    for folder in ("etc/apt", "var/lib/apt/lists/partial", "var/cache/apt/archives/partial"):
        (tmp_path / "apt" / folder).mkdir(parents=True)
    (tmp_path / "apt/etc/apt/sources.list").write_text(f"deb [trusted=yes] {site.url}/ ./\n")
    (tmp_path / "apt.conf").write_text(
        f'Dir "{tmp_path}/apt"; APT::Sandbox::User "root"; Acquire::http::Proxy "{proxy}";'
    )
    for command in (["update", "--error-on=any"], ["download", *names]):
        env = {"APT_CONFIG": str(tmp_path / "apt.conf"), "no_proxy": ""}
        lab.sender.run([need("apt-get"), *command], env=env, cwd=tmp_path)
    assert (tmp_path / "tool11_1_all.deb").read_bytes() == content


@pytest.mark.parametrize("kind", ["5", "connect"])
def test_ssh_takes_it_as_a_proxy_command(lab, proxied, tmp_path, kind):
    ssh = start_sshd(lab, tmp_path, FAR, TARGET).split()
    through = f"-oProxyCommand={need('nc.openbsd')} -X {kind} -x {LOOPBACK}:{PROXY} %h %p"
    assert (
        lab.sender.run([*ssh, through, f"-oHostKeyAlias={FAR}", f"-p{TARGET}", NAME, "echo hello"]).stdout
        == "hello\n"
    )


def test_pysocks_sends_datagrams(lab, proxied):
    serve_household(lab, FAR)
    script = f"""
import socket, socks
port = socks.socksocket(type=socket.SOCK_DGRAM)
port.set_proxy(socks.SOCKS5, "{LOOPBACK}", {PROXY})
port.settimeout(30)
port.sendto(b"hello", ("{NAME}", {TARGET}))
print(*port.recvfrom(100))
"""
    assert lab.sender.run([sys.executable, "-c", script]).stdout == f"b'hello' ('{FAR}', {TARGET})\n"


@pytest.mark.parametrize("transport", [pytest.param("tcp", marks=pytest.mark.alone), "utp"])
def test_a_libtorrent_seed_serves_one_peer_over_all_links(lab, proxied, tmp_path, transport):
    mebibytes = 24 if transport == "tcp" else 2
    torrent, peer = blank_torrent(tmp_path, "film", mebibytes), pathlib.Path(__file__).with_name("peer.py")
    leech = lab.far.popen(
        [sys.executable, peer, torrent.path, tmp_path / "far", transport], stdout=subprocess.PIPE
    )
    lab.far.wait_for_port(6881, leech)
    lab.sender.popen([sys.executable, peer, torrent.path, tmp_path, transport, LOOPBACK, 6881, PROXY])
    seconds = float(leech.communicate(timeout=120)[0])
    assert sum(lab.carried_bytes()) > mebibytes << 20
    assert transport == "utp" or (mebibytes << 20) / seconds > 1.3 * lab.links[0].payload_rate


def test_an_exit_reaches_a_public_address_but_not_its_own(lab):
    with tunnelling(lab, "-D", PROXY, grants=["--exit"]):
        curl = [need("curl"), "-sS", "--noproxy", "", "--proxy", HTTP, f"http://{PUBLIC}:{TARGET}/"]
        assert "cannot connect" in lab.sender.run(curl).stdout
        lab.far.ip(f"address add {PUBLIC}/32 dev lo")
        serve_household(lab, PUBLIC)
        assert "may not reach" in lab.sender.run(curl).stdout


def test_a_call_loses_nothing_to_a_black_hole(make_lab):
    lab = make_lab([Path(20, rtt_ms=10), Path(20, rtt_ms=40)])
    serve_household(lab)
    with tunnelling(lab, *CALL, grants=["--forward", UDP]):
        report_of(household(lab, (LOOPBACK, ENTRANCE), 1, call=True))
        before, call = lab.carried_bytes()[1], household(lab, (LOOPBACK, ENTRANCE), 4, call=True)
        wait_until(lambda: lab.carried_bytes()[1] > before + 100_000, "the call")
        lab.links[0].black_hole()
        assert report_of(call)["lost"] < 0.02


def test_where_udp_is_blocked_a_call_takes_tcp_and_the_doctor_says_so(lab, tmp_path):
    rule = f"chain out {{ type filter hook output priority 0; oifname dev0 udp dport {RECEIVER} drop; }}"
    lab.sender.run([need("nft"), "-f", "-"], input=f"table inet t {{\n{rule}\n}}\n")
    serve_household(lab)
    with (
        open(tmp_path / "log", "w") as log,
        tunnelling(lab, *CALL, "--priority=dev1=2", grants=["--forward", UDP], log=log),
    ):
        wait_until(
            lambda: report_of(household(lab, (LOOPBACK, ENTRANCE), 2, call=True))["lost"] == 0, "a call"
        )
        doctor = lab.sender.run([SPLITTER, "doctor", "--to", f"tcp://{FAR}", *lab.vias()], env=TOKEN_ENV)
        wait_until(
            lambda: (
                household(lab, (LOOPBACK, ENTRANCE), 1, call=True).wait()
                or "take TCP" in (tmp_path / "log").read_text()
            ),
            "the warning",
        )
    blocked, _, open_ = doctor.stdout.partition("link dev1")
    assert "take this link's TCP" in " ".join(blocked.split()) and "datagrams get through" in open_


def test_a_whole_host_goes_through_wireguard_over_a_link_that_drops_large_packets(make_lab):
    small = Way(20, mtu=1300)
    lab = make_lab([Path(up=small, down=small), Path(20)])
    target = f"{LOOPBACK}:{wireguard.PORT}/udp"
    with tunnelling(lab, "-L", f"{ENTRANCE}:{target}", grants=["--forward", target]):
        wireguard.start_wireguard(lab, f"{LOOPBACK}:{ENTRANCE}")
        wireguard.route_everything(lab)
        lab.sender.ip(f"rule add to {FAR} lookup main")
        lab.far.ip(f"address add {PUBLIC}/32 dev lo")
        serve_household(lab, PUBLIC)
        assert report_of(household(lab, (PUBLIC, TARGET), 4, bulk="up"))["bulk"] > 1_000_000
    assert min(lab.carried_bytes()) > 100_000


def test_a_killed_senders_port_goes_to_its_successor_even_if_the_receiver_never_heard(lab):
    def publish(*vias):
        forward = f"0.0.0.0:8080:{LOOPBACK}:{TARGET}"
        command = [SPLITTER, "tunnel", "-R", forward, "--to", f"tcp://{FAR}", *vias]
        process = lab.sender.popen(command, env=TOKEN_ENV, stderr=subprocess.PIPE, text=True)
        assert "listens for us" in process.stderr.readline()
        return process

    with lab.sender.socket() as server, tunnelling(lab, grants=["--publish", "0.0.0.0:8080"]):
        server.bind((LOOPBACK, TARGET))
        server.listen()
        server.settimeout(30)
        first = publish("--via=dev0")
        lab.links[0].black_hole()
        first.kill()
        publish("--via=dev1")
        with lab.far.connect(FAR, 8080) as visitor, server.accept()[0] as peer:
            visitor.sendall(b"hello")
            assert peer.recv(5, socket.MSG_WAITALL) == b"hello"


def test_short_connections_leave_no_descriptor_and_a_flow_holds_one_at_the_receiver(lab):
    serve_household(lab)
    with tunnelling(lab, *CALL, "-D", PROXY, grants=["--forward", UDP]) as tunnel:
        lab.sender.wait_for_port(PROXY, tunnel.near)
        churn(lab, connections=200, flows=100)
        wait_until(lambda: descriptors(tunnel.near) < 40 and descriptors(tunnel.far) < 140, "the closing")


@pytest.mark.parametrize(
    ("flags", "words"),
    [(["-D", PROXY], "-D"), (["-R", f"80:{LOOPBACK}:80"], "-R"), (CALL, "UDP")],
)
@pytest.mark.parametrize("release", ["released", "second_release"])
def test_an_older_receiver_gives_one_line_for_each_new_feature(lab, request, release, flags, words):
    command = [
        request.getfixturevalue(release),
        "receive",
        "-q",
        "--listen",
        f"tcp://{FAR}",
        "--forward",
        UDP[:-4],
    ]
    lab.far.wait_for_port(RECEIVER, lab.far.popen(command, env=TOKEN_ENV))
    done = lab.sender.run(
        [SPLITTER, "tunnel", "-q", *flags, "--to", f"tcp://{FAR}"], env=TOKEN_ENV, check=False
    )
    assert (
        only_line(done, 1)
        == f"splitter: the receiver is too old for {words} ({UNTOLD_AND_OURS}): upgrade splitter there"
    )


@pytest.mark.parametrize("old_end", ["near", "far"])
@pytest.mark.parametrize("release", ["released", "second_release"])
def test_a_forward_works_with_an_older_end(lab, request, release, old_end):
    programs = {"near": SPLITTER, "far": SPLITTER, old_end: request.getfixturevalue(release)}
    target, url = f"{LOOPBACK}:{TARGET}", f"tcp://{FAR}"
    serve_household(lab)
    lab.far.popen([programs["far"], "receive", "-q", "--listen", url, "--forward", target], env=TOKEN_ENV)
    forward = ["--listen", f"{LOOPBACK}:{ENTRANCE}"] if old_end == "near" else ["-L", f"{ENTRANCE}:{target}"]
    near = lab.sender.popen(
        [programs["near"], "tunnel", "-q", *forward, "--to", url, *lab.vias()], env=TOKEN_ENV
    )
    lab.sender.wait_for_port(ENTRANCE, near)
    assert report_of(household(lab, (LOOPBACK, ENTRANCE), 0.5, pages=True))["page"] > 0


def test_a_port_that_is_not_granted_ends_the_command_with_the_flag_to_add(lab, tmp_path):
    with receiving(lab, tmp_path / "inbox") as receiver:
        command = [SPLITTER, "tunnel", "-R", "8080:localhost:80", "--to", receiver.url]
        assert "--publish 127.0.0.1:8080" in only_line(lab.sender.run(command, env=TOKEN_ENV, check=False), 1)


def test_one_daemon_carries_a_stream_a_proxy_and_a_spool_at_once(make_site):
    site = make_site([Path(20), Path(20)])
    lab, listener = site.lab, f"{LOOPBACK}:{LISTENER}"
    site.configure(stream=f"{LOOPBACK}:{SENDER}", stream_target=listener, proxy=[PROXY])
    site.receiver("--forward", f"{listener}/udp", "--exit-allow", LOOPBACK)
    serve_household(lab)
    lab.sender.wait_for_port(PROXY, site.daemon())
    with Stream(lab, latency_ms=2000) as stream:
        content = site.drop("file", os.urandom(12_000_000))
        pages = household(lab, (), 3, pages=True, target=(LOOPBACK, TARGET), proxy=(LOOPBACK, PROXY))
        assert stream.missed(stream.play(4, mbit=5)) == 0
    assert report_of(pages)["page"] > 0
    site.wait_for_empty_spool()
    assert (site.inbox / "file").read_bytes() == content
    assert site.metric("splitter_tunnel_udp_flows") == 1
