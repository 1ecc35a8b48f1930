import json

import pytest

from tests.daemon.site import METRICS_PORT, URL
from tests.doctor.reports import findings, problems
from tests.install.test_init import printed_command
from tests.lab import FAR, Path, scrape, wait_until
from tests.lab.host import program
from tests.lab.wireguard import PORT, SERVER, route_everything, start_wireguard
from tests.programs import SPLITTER
from tests.scenarios.hosts import answers, name_far_host, send, splitter

pytestmark = pytest.mark.lab

PEER = "100.64.0.7"
ENTRANCE = "127.0.0.1:51821"
AROUND = f"the links to {FAR} go around the VPN wg0; to go through it, use --via wg0"


@pytest.fixture
def site(make_site):
    site = make_site([Path(20), Path(20)], source_rules=False)
    site.lab.far.ip(f"address add {PEER} dev lo")
    site.receiver("--forward", f"127.0.0.1:{PORT}/udp", url="tcp://0.0.0.0:7447")
    return site


def connect(site, *, full):
    start_wireguard(site.lab, f"{FAR}:{PORT}")
    if full:
        route_everything(site.lab)


def route_as_tailscale(site, address):
    site.lab.sender.ip(f"route add {address} dev wg0 table 52", "rule add pref 5270 table 52")


def said(log):
    """The level and the text of each line about a VPN."""
    lines = [json.loads(line) for line in log.splitlines() if line.startswith("{") and "VPN" in line]
    return [(line["level"], line["event"]) for line in lines]


def doctor(site, *options, to=URL):
    return splitter(site, "doctor", "--to", to, *(options or ["--via=auto"]))


def start_tunnel(site):
    command = [SPLITTER, "tunnel", "-L", f"{ENTRANCE}:127.0.0.1:{PORT}/udp", "--to", URL, "--via=auto"]
    with open(site.root / "tunnel.log", "w") as log:
        site.lab.sender.popen(command, env=site.env, stderr=log)
    wait_until(lambda: "tunnel listening" in site.log("tunnel"), "the tunnel")


def test_a_receiver_inside_a_vpn_is_reached_through_it(site):
    connect(site, full=False)
    route_as_tailscale(site, PEER)
    name_far_host(site, PEER)
    assert (answers(site, "dev0", PEER), answers(site, "wg0", PEER)) == (False, True)

    delivered, log = send(site, "--via=auto", to="tcp://far.test")
    inside = "far.test is inside the VPN wg0, so auto uses that; no uplink's cap counts its bytes"
    assert (list(delivered), said(log)) == (["wg0"], [("info", inside)])
    _, log = send(site, "--via=auto", "--monthly-cap=dev0=1GB", to="tcp://far.test")
    assert said(log) == [("warning", inside)]

    report = doctor(site, to="tcp://far.test")
    assert (problems(report), f"VPN {inside}" in findings(report, "ok")) == ([], True)
    assert "use --via wg0" in doctor(site, "--via=dev0", to=f"tcp://{SERVER}").stdout
    # The VPN is not on the way to any other receiver.
    assert said(send(site, "--via=auto")[1]) == []


def test_pairing_with_a_receiver_inside_a_vpn_gives_links_that_work(site):
    connect(site, full=False)
    route_as_tailscale(site, PEER)
    far = [f"--config-dir={site.root}/far", f"--dir={site.inbox}", f"--host={PEER}", "--port=7448"]
    paired = site.lab.far.run([SPLITTER, "init", "receiver", *far])
    site.lab.far.wait_for_port(7448, site.lab.far.popen([SPLITTER, *printed_command(paired)]))
    near = [f"--config-dir={site.root}/near", f"--spool={site.spool}"]
    report = site.lab.sender.run([SPLITTER, "init", "sender", *near], input=paired.stdout)
    assert "link wg0" in report.stdout and "No problems found" in report.stdout


def test_going_around_a_full_tunnel_is_said_once(site):
    connect(site, full=True)
    assert "dev wg0" in site.lab.sender.run([program("ip"), "route", "get", FAR]).stdout
    delivered, log = send(site, "--via=auto")
    assert (list(delivered), said(log)) == (["dev0", "dev1"], [("warning", AROUND)])
    report = doctor(site)
    assert (problems(report), f"VPN {AROUND}" in findings(report, "warning")) == ([], True)
    assert "through wg0, and links on an uplink go around it" in splitter(site, "doctor").stdout

    delivered, log = send(site, "--via=wg0")
    assert (list(delivered), said(log)) == (["wg0"], [])


def test_a_full_tunnel_stands_in_for_uplinks_that_fail_unless_one_has_a_cap(site):
    connect(site, full=True)
    assert (answers(site, "dev0", PEER), answers(site, "wg0", PEER)) == (False, True)
    url = f"tcp://{PEER}"
    delivered, log = send(site, "--via=auto", to=url)
    assert [name for name, count in delivered.items() if count] == ["wg0"]
    assert said(log)[-1] == ("warning", f"no uplink reaches {PEER}, so auto tries the VPN wg0 meanwhile")
    report = doctor(site, to=url)
    assert (report.returncode, "link wg0" in report.stdout) == (0, True), report.stdout

    capped = ["--via=auto", "--monthly-cap=dev1=1GB"]
    result = splitter(site, "send", __file__, "--to", url, *capped)
    assert (result.returncode, "no link works" in result.stderr) == (1, True)
    assert ["would escape a monthly cap" in text for _, text in said(result.stderr)] == [True]
    assert doctor(site, *capped, to=url).returncode == 1


def test_the_daemon_leaves_the_vpn_when_an_uplink_gets_through(site):
    def states():
        status = json.loads(scrape(site.lab.sender, METRICS_PORT, "/status"))
        return {link["name"]: link["state"] for link in status["links"]}

    connect(site, full=True)
    kill_switch = "add table ip kill; add chain ip kill out { type filter hook output priority 0; }; "
    kill_switch += f'add rule ip kill out oifname != "wg0" ip daddr {FAR} meta l4proto tcp drop'
    site.lab.sender.run([program("nft"), kill_switch])
    site.configure({"via": "auto"})
    site.daemon()
    wait_until(lambda: states().get("wg0") == "up", "the VPN's link")
    site.lab.sender.run([program("nft"), "delete table ip kill"])
    wait_until(lambda: states() == {"dev0": "up", "dev1": "up"}, "the uplinks alone")


def test_a_vpn_that_runs_through_the_tunnel_draws_no_warning_and_never_stands_in(site):
    start_wireguard(site.lab, ENTRANCE)
    route_everything(site.lab)
    site.lab.sender.ip(f"rule add to {FAR} lookup main")
    start_tunnel(site)
    wait_until(lambda: answers(site, "wg0", PEER), "WireGuard")
    assert "VPN" not in doctor(site).stdout
    assert findings(splitter(site, "doctor"), "warning") == []

    result = splitter(site, "send", __file__, "--to", f"tcp://{PEER}", "--via=auto")
    assert (result.returncode, "no link works" in result.stderr) == (1, True)
    assert ["splitter's own tunnel" in text for _, text in said(result.stderr)] == [True]
    assert said(site.log("tunnel")) == []


def test_a_tunnel_whose_receiver_is_routed_into_its_own_vpn_ends_up_on_the_uplinks(site):
    start_wireguard(site.lab, ENTRANCE)
    route_as_tailscale(site, FAR)
    start_tunnel(site)
    wait_until(lambda: answers(site, "wg0", SERVER), "WireGuard")
    assert said(site.log("tunnel"))[-1] == ("warning", AROUND)
