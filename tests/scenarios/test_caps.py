"""Caps by the kernel's counters, while devices change their names and processes share them."""

import json
import os
import signal
import subprocess

import pytest

from tests.daemon.site import URL, Site
from tests.lab import Path, wait_until
from tests.lab.link import SHARED_MAC
from tests.lab.sysfs import UsbPorts
from tests.programs import SPLITTER

pytestmark = pytest.mark.lab

MB = 1_000_000
CAP = 4 * MB
MACS = "02:00:00:00:01:00", "02:00:00:00:01:01"
METERED = {"via": "dev1", "monthly_cap": "4MB"}


@pytest.fixture
def site(make_lab, tmp_path):
    """dev0 is free, and dev1 is the metered one."""
    site = Site(tmp_path, make_lab([Path(20), Path(20)]))
    site.receiver()
    return site


def sparse(path, size):
    with path.with_name(".draft").open("wb") as file:
        file.write(os.urandom(16))
        file.truncate(size)
    return path.with_name(".draft").rename(path)


def send_command(site, size, *arguments):
    return [SPLITTER, "send", sparse(site.root / os.urandom(4).hex(), size), "--to", URL, *arguments]


def send(site, size, *arguments):
    return site.lab.sender.run(send_command(site, size, *arguments), env=site.env, check=False)


def usage(site):
    report = json.loads(site.lab.sender.run([SPLITTER, "usage", "--json"], env=site.env).stdout)
    return {each["name"]: each for each in report["links"]}


def carries(link, size):
    goal = link.billed_bytes() + size
    wait_until(lambda: link.billed_bytes() > goal, f"traffic on {link.device}", 60)


def spend(site):
    """Wait until the metered link is at its cap and the free one has gone on, and check the cap."""
    free, metered = site.lab.links
    wait_until(lambda: metered.billed_bytes() > 0.97 * CAP, "the cap to be spent", 90)
    carries(free, CAP + 2 * MB)
    print(f"the metered link carried {metered.billed_bytes() / CAP:.2%} of its cap")
    assert metered.billed_bytes() <= 1.02 * CAP


def start_daemon(site, *links):
    site.configure(*links)
    sparse(site.spool / "large", 400 * MB)
    daemon = site.daemon()
    carries(site.lab.links[1], MB)
    return daemon


def swap_names(free, metered):
    free.rename("spare")
    metered.rename("dev0")
    free.rename("dev1")


@pytest.mark.parametrize("other", ["dev0", "auto"])
def test_a_cap_follows_a_device_that_is_renamed_under_a_daemon(site, other):
    start_daemon(site, {"via": other}, METERED)
    swap_names(*site.lab.links)
    spend(site)
    assert "its settings follow it" in site.log()
    assert (usage(site)["dev1"]["device"], usage(site)["dev0"]["cap_bytes"]) == ("dev0", None)


@pytest.mark.parametrize("mark", ["mac", "serial", "port"])
def test_a_spent_modem_stays_spent_when_a_replug_swaps_the_names(site, mark):
    links, ports = site.lab.links, UsbPorts(site.lab.sender, site.root / "sys")

    def replug(names):
        for link in links:
            link.pull_out()
        for number, (link, name) in enumerate(zip(links, names, strict=True)):
            if mark == "serial":
                ports.plug(name, f"1-{name[-1]}", f"SERIAL{number}")
            elif mark == "port":
                ports.plug(name, f"1-{number}", "0123456789ABCDEF")
            link.put_in(name, MACS[number] if mark == "mac" else SHARED_MAC)

    arguments = "--via", "dev0", "--via", "dev1", "--monthly-cap", "dev1=4MB"
    replug(["dev0", "dev1"])
    assert send(site, 4 * MB, *arguments).returncode == 0
    replug(["dev1", "dev0"])
    site.lab.sender.popen(send_command(site, 400 * MB, *arguments), env=site.env)
    spend(site)
    identity = {"mac": f"mac:{MACS[1]}", "serial": "usb:2c7c:SERIAL1", "port": "port:1-1:1.4"}[mark]
    assert usage(site)["dev1"]["identities"][0] == identity
    assert "cap is used up" in send(site, MB, "--via", identity, "--monthly-cap", "4MB").stderr
    doctor = site.lab.sender.run([SPLITTER, "doctor", "--to", URL, "--via", identity], env=site.env)
    assert links[1].address in doctor.stdout
    before = links[1].billed_bytes()
    assert send(site, MB, "--via", identity).returncode == 0
    assert links[1].billed_bytes() > before + MB


def test_a_phone_that_returns_as_a_stranger_shares_the_cap(site):
    phone = site.lab.links[1]
    phone.set_mac(MACS[0])
    start_daemon(site, {"via": "auto"}, METERED)
    phone.pull_out()
    phone.put_in("enx020000000101", MACS[1])
    spend(site)
    assert "cannot tell whether it is the uplink that was dev1" in site.log()
    assert usage(site)["enx020000000101"]["may_be"] == ["dev1"]
    beside = send(site, MB, "--via", "auto", "--monthly-cap", "dev1=4MB")
    assert beside.returncode == 0, beside.stderr
    assert phone.billed_bytes() <= 1.02 * CAP


def test_a_daemon_and_two_sends_share_one_cap(site):
    site.configure({"via": "auto"}, METERED)
    site.daemon()
    wait_until(lambda: "started" in site.log(), "the daemon")
    options = {"env": site.env, "stderr": subprocess.PIPE, "text": True}
    sends = [
        site.lab.sender.popen(send_command(site, 400 * MB, "--via", "auto"), **options) for _ in range(2)
    ]
    carries(site.lab.links[1], MB // 10)
    sparse(site.spool / "large", 400 * MB)
    spend(site)
    for each in sends:
        each.kill()
        assert f"the cap is from {site.config}" in each.communicate()[1]


def test_a_configs_cap_counts_earlier_usage_and_binds_others_until_it_is_removed(site):
    free, metered = site.lab.links
    free.unplug()
    assert send(site, MB, "--via", "dev1").returncode == send(site, MB).returncode == 0
    site.configure({"via": "dev1", "name": "lte", "monthly_cap": "2MB"})
    daemon = site.daemon()
    wait_until(lambda: site.metric("splitter_link_used_bytes", link="lte"), "the first round")
    assert 2 * MB < site.metric("splitter_link_used_bytes", link="lte") <= metered.billed_bytes()
    before = metered.billed_bytes()
    for way in ([], ["--via", "dev1"], ["--via", metered.address]):
        refused = send(site, MB, *way)
        assert (refused.returncode, "cap is used up" in refused.stderr) == (1, True)
    free.plug()
    beside = send(site, MB, "--via", "auto")
    (line,) = (each for each in beside.stderr.splitlines() if "cap" in each.replace(str(site.config), ""))
    assert (beside.returncode, "dev1" in line, str(site.config) in line) == (0, True, True)
    assert metered.billed_bytes() < before + 10_000
    for override in ("none", "1GB"):
        assert send(site, MB, "--via", "dev1", "--monthly-cap", override).returncode == 0
    site.configure({"via": "dev1", "name": "lte"})
    daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: "reloaded" in site.log(), "the reload")
    assert send(site, MB, "--via", "dev1").returncode == 0


@pytest.mark.parametrize("release", ["released", "second_release"])
def test_an_earlier_release_and_this_one_keep_each_others_counts(site, release, request):
    old = request.getfixturevalue(release)
    for program in (old, SPLITTER, old):
        command = send_command(site, MB, "--via", "dev1", "--monthly-cap", "1GB")
        site.lab.sender.run([program, *command[1:]], env=site.env)
    assert 3 * MB < usage(site)["dev1"]["used_bytes"] <= site.lab.links[1].billed_bytes()
    command = send_command(site, MB, "--via", "dev1", "--monthly-cap", "3MB")
    assert "cap is used up" in site.lab.sender.run([old, *command[1:]], env=site.env, check=False).stderr


def test_an_absent_device_is_blamed_on_the_flag_that_named_it(site):
    for flag, arguments in (("--limit", ["--limit", "wwan0=1Mbit"]), ("--via", ["--via", "wwan0"])):
        result = send(site, 100, "--via", "auto", *arguments)
        assert result.returncode == 2
        assert result.stderr.startswith(f"splitter: {flag}: device wwan0 does not exist")


def send_by_config(site, size, *arguments):
    command = [SPLITTER, "send", sparse(site.root / os.urandom(4).hex(), size), *arguments]
    return site.lab.sender.run(command, env=site.env | {"SPLITTER_CONFIG": str(site.config)}, check=False)


def test_none_lifts_the_cap_of_a_config_that_was_found(site):
    site.configure({"via": "dev1", "name": "lte", "monthly_cap": "500kB"})
    site.daemon()
    assert "cap is used up" in send_by_config(site, MB).stderr
    for override in ("none", "lte=none", "dev1=none"):
        assert send_by_config(site, MB // 10, "--monthly-cap", override).returncode == 0
    assert "cap is used up" in send_by_config(site, MB).stderr


def test_a_routed_link_with_a_larger_cap_stops_at_that_of_its_uplink(site):
    free, metered = site.lab.links
    free.unplug()
    site.configure({"monthly_cap": "1GB"}, {"via": "dev1", "monthly_cap": "1MB"})
    assert "cap is used up" in send_by_config(site, 3 * MB).stderr
    assert metered.billed_bytes() < 1.2 * MB


@pytest.mark.parametrize("spelling", ["address", "identity"])
def test_a_configs_cap_binds_its_uplink_under_another_spelling(site, spelling):
    metered = site.lab.links[1]
    metered.set_mac(MACS[1])
    site.configure({"via": "dev0"}, {"via": "dev1", "monthly_cap": "1MB"})
    way = "--via", metered.address if spelling == "address" else f"mac:{MACS[1]}"
    assert "cap is used up" in send_by_config(site, 3 * MB, *way).stderr
    assert metered.billed_bytes() < 1.2 * MB
    for override in ("none", "1GB"):
        assert send_by_config(site, MB // 10, *way, "--monthly-cap", override).returncode == 0


def test_a_daemon_keeps_its_cap_when_the_uplinks_file_is_deleted(site):
    start_daemon(site, {"via": "dev0"}, METERED | {"name": "lte"})
    (site.root / "state/uplinks.json").unlink()
    spend(site)
    assert usage(site)["dev1"]["cap_bytes"] == CAP
