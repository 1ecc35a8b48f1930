import json

import pytest

from tests.daemon.site import URL
from tests.doctor.reports import findings, problems
from tests.lab import FAR, FAR6, Path, wait_until
from tests.lab.clat import translate
from tests.scenarios.hosts import answers, send, splitter

pytestmark = pytest.mark.lab


@pytest.fixture
def site(make_site):
    site = make_site([Path(20), Path(20)], source_rules=False)
    translate(site.lab, site.lab.links[1], site.root)
    site.receiver(url="tcp://[::]:7447")
    return site


def test_the_modem_is_one_link_in_both_families(site):
    assert (answers(site, "dev1", FAR), answers(site, "clat", FAR)) == (False, True)
    for url in (URL, f"tcp://[{FAR6}]"):
        delivered, log = send(site, "--via=auto", to=url)
        assert (list(delivered), all(delivered.values()), "VPN" in log) == (["dev0", "dev1"], True, False)

    report = splitter(site, "doctor", "--to", URL, "--via=auto")
    assert problems(report) == []
    assert f"route packets to {FAR} leave by clat, from 192.0.0.1" in findings(report, "ok")
    assert "it translates IPv4 for dev1" in splitter(site, "doctor").stdout


def test_the_modem_is_billed_for_the_ipv6_headers_that_it_carries(site):
    def counted():
        (row,) = (line.split() for line in site.lab.sender.proc_net("dev") if "dev1:" in line)
        return int(row[1]) + int(row[9]) - 14 * (int(row[2]) + int(row[10]))

    before = counted()
    send(site, "--via=dev1", "--monthly-cap=1GB")
    (days,) = json.loads((site.root / "state/usage.json").read_text())["links"].values()
    assert sum(days.values()) == pytest.approx(counted() - before, rel=0.01)


def test_a_translator_of_an_unknown_uplink_is_left_out_and_a_tethered_phone_is_not(site):
    site.lab.sender.ip("route del fd77:1::c1a7", family=6)
    site.lab.sender.ip("address add 192.0.0.2/32 dev dev0")
    report = splitter(site, "doctor").stdout
    assert "unclear for which uplink" in report
    assert "uplink dev0" in report


@pytest.mark.parametrize("way", [[], ["--via=192.0.0.1"]])
def test_the_modems_cap_binds_a_link_that_leaves_by_the_translators_address(site, way):
    site.lab.links[0].unplug()
    site.configure({"via": "dev1", "monthly_cap": "1MB"})
    site.daemon()
    wait_until(lambda: "started" in site.log(), "the daemon")
    path = site.root / "large"
    path.write_bytes(bytes(3_000_000))
    assert "cap is used up" in splitter(site, "send", path, "--to", URL, *way).stderr
