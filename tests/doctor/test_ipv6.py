import pytest

from tests.doctor.reports import apply_fixes, findings, fixes, problems
from tests.lab import FAR6, Path
from tests.lab.host import program
from tests.scenarios.hosts import answers, send, splitter

pytestmark = pytest.mark.lab

URL = f"tcp://[{FAR6}]:7447"
STRICT = "meta nfproto ipv6 fib saddr . mark . iif oif missing drop"
LOOSE = "meta nfproto ipv6 fib saddr . mark oif missing drop"
# In a user namespace of its own, a process has no rights over the host's network.
ORDINARY_USER = ["unshare", "--user"]


def doctor(site, under=()):
    return splitter(site, "doctor", "--to", URL, "--via=dev1", under=under)


def filtered_site(make_site, *rules, hook="prerouting"):
    """The rules stand where firewalld puts its own."""
    site = make_site([Path(20), Path(20)], source_rules=False)
    site.receiver(url=URL)
    lines = [
        "add table inet firewalld",
        f"add chain inet firewalld checks {{ type filter hook {hook} priority filter + 10; }}",
        *(f"add rule inet firewalld checks {rule}" for rule in rules),
    ]
    site.lab.sender.run([program("nft"), "-f", "-"], input="\n".join(lines))
    return site


def test_a_device_whose_route_is_behind_a_source_rule_gets_an_oif_rule(make_site):
    site = make_site([Path(20), Path(20)])
    site.receiver(url=URL)
    site.lab.sender.ip("route del default dev dev1", family=6)
    assert not answers(site, "dev1", FAR6)
    report = doctor(site)
    (found,) = problems(report)
    assert ("needs an `oif` rule" in found, fixes(report)) == (True, ["ip -6 rule add oif dev1 table 101"])

    apply_fixes(site, report)
    assert problems(doctor(site)) == []
    assert send(site, "--via=dev1", to=URL)[0]["dev1"] > 0


def test_a_strict_filter_is_found_and_a_source_rule_satisfies_it(make_site):
    site = filtered_site(make_site, STRICT)
    assert (answers(site, "dev0", FAR6), answers(site, "dev1", FAR6)) == (True, False)
    (found,) = problems(splitter(site, "doctor"))
    assert found.endswith("IPv6_rpfilter, drops the replies on dev1")
    report = doctor(site)
    assert found in problems(report)

    apply_fixes(site, report)
    assert (problems(doctor(site)), problems(splitter(site, "doctor"))) == ([], [])
    assert send(site, "--via=dev1", to=URL)[0]["dev1"] > 0


def test_an_ordinary_user_is_told_that_the_doctor_cannot_tell(make_site):
    site = filtered_site(make_site, STRICT)
    report = doctor(site, ORDINARY_USER)
    assert [each.split()[0] for each in problems(report)] == ["connection"]
    (doubt,) = findings(report, "warning")
    assert doubt.startswith("firewall cannot tell whether")

    apply_fixes(site, report)
    report = doctor(site, ORDINARY_USER)
    assert (problems(report), "firewall" in report.stdout) == ([], False)


@pytest.mark.parametrize(("rule", "hook"), [(LOOSE, "prerouting"), (STRICT, "forward")])
def test_filters_that_pass_the_replies_are_not_blamed(make_site, rule, hook):
    site = filtered_site(make_site, rule, hook=hook)
    assert answers(site, "dev1", FAR6)
    report = splitter(site, "doctor")
    assert (report.returncode, "firewall" in report.stdout) == (0, False)


def test_a_strict_filter_is_not_blamed_for_a_link_that_is_exempt(make_site):
    site = filtered_site(make_site, "iifname dev1 accept", STRICT)
    report = doctor(site)
    assert (problems(report), "firewall" in report.stdout) == ([], False)
