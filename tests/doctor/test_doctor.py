import sys

import pytest
import trustme

from tests.daemon.site import visible
from tests.doctor.reports import apply_fixes, findings, fixes, problems
from tests.lab import FAR, FAR6, Path
from tests.lab.link import SHARED_MAC
from tests.programs import SPLITTER
from tests.scenarios.hosts import name_far_host
from tests.servers import BUCKET, nginx, rclone_s3

pytestmark = pytest.mark.lab


def settings(site):
    return site.lab.sender.run(
        ["sh", "-c", "ip rule; ip route show table all; cat /proc/sys/net/ipv4/conf/*/rp_filter"]
    ).stdout


def test_the_printed_lines_fix_a_missing_source_rule_and_a_strict_filter(make_site):
    site = make_site([Path(20), Path(20)], source_rules=False)
    first, second = site.lab.links
    site.lab.sender.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    site.configure({"name": "a", "via": first.address}, {"name": "b", "via": second.address})
    site.receiver()
    before = settings(site)
    report = site.command("doctor")
    assert (report.returncode, settings(site)) == (1, before)
    found = "\n".join(problems(report))
    assert f"packets from {second.address} leave by dev0 via 10.77.0.1, not by dev1" in found
    assert "rp_filter strict on dev1" in found
    assert "a and b share one exit" in found

    apply_fixes(site, report)
    report = site.command("doctor")
    assert (report.returncode, "warning" in report.stdout, visible(site.inbox)) == (0, False, set())
    site.drop("file", bytes(3_000_000))
    site.daemon()
    site.wait_for_empty_spool()
    assert min(site.lab.carried_bytes()) > 100_000


def test_the_printed_lines_fix_ipv6_and_a_device_without_a_route(make_site):
    site = make_site([Path(20), Path(20), Path(20)], source_rules=False)
    site.lab.sender.ip("route del default dev dev2", "route add 192.0.2.0/24 via 10.77.2.1")
    six = {"to": f"tcp://[{FAR6}]:7447", "via": site.lab.links[1].address6}
    site.configure(six, {"via": "dev2"})
    site.receiver()
    site.receiver(url=six["to"])
    report = site.command("doctor")
    assert "not by dev1" in report.stdout
    assert f"there is no route to {FAR} through dev2" in report.stdout
    apply_fixes(site, report)
    assert problems(site.command("doctor")) == []


def test_devices_names_certificates_and_tokens_are_each_told_apart(make_site):
    site = make_site([Path(20), Path(20)])
    authority = trustme.CA()
    authority.cert_pem.write_to_path(site.root / "ca.pem")
    authority.issue_cert(FAR).private_key_and_cert_chain_pem.write_to_path(site.root / "server.pem")
    (site.root / "wrong").write_text("not-the-token-that-the-receiver-has")
    url = f"tls://{FAR}:7447"
    site.receiver("--cert-file", site.root / "server.pem", url=url)
    site.lab.links[1].unplug()
    site.lab.set_nameserver("127.0.0.1")
    good = {"to": url, "via": "dev0", "ca_file": "ca.pem"}
    expected = {
        "device dev9 does not exist": good | {"via": "dev9"},
        "device dev1 is down": good | {"via": "dev1"},
        "DNS cannot resolve far.invalid": good | {"to": "tls://far.invalid"},
        "connection cannot reach": good | {"to": f"tls://{FAR}:1"},
        "TLS the certificate is not trusted": {"to": url, "via": "dev0"},
        "token ": good | {"token_file": "wrong"},
    }
    site.configure(good, *expected.values())
    report = site.command("doctor")
    found = [each for each in problems(report) if not each.startswith("exit")]
    assert [each[: len(start)] for each, start in zip(found, expected, strict=True)] == list(expected)
    assert "ip link set dev dev1 up" in report.stdout
    assert "not-the-token" not in report.stdout + report.stderr


def test_an_http_token_is_tried_without_an_upload_and_then_serves_the_daemon(make_site):
    site = make_site([Path(20), Path(20)])
    (site.root / "right").write_text("right")
    guard = 'if ($http_authorization != "Bearer right") { return 401; }'
    with nginx(site.root / "nginx", site.lab, guard) as server:
        good = {"to": f"{server.url}/", "via": "dev0", "token_file": "right"}
        site.configure(good, {"to": f"{server.url}/", "via": "dev1"})
        (found,) = problems(site.command("doctor"))
        assert (found.startswith("token the server answered 401"), visible(server.root)) == (True, set())
        site.configure(good)
        site.drop("a/file", b"content")
        site.daemon()
        site.wait_for_empty_spool()
        assert (server.root / "a/file").read_bytes() == b"content"


def test_s3_keys_and_buckets_are_tried(make_site):
    site = make_site([Path(20)])
    with rclone_s3(site.root / "s3", site.lab) as server:
        site.configure({"to": f"s3://{BUCKET}/in/", "via": "dev0"})
        assert "the keys are accepted" in site.command("doctor", **server.env).stdout
        (found,) = problems(site.command("doctor", **server.env | {"AWS_SECRET_ACCESS_KEY": "wrong"}))
        assert "turned down the secret key" in found
        site.configure({"to": "s3://absent/", "via": "dev0"})
        (found,) = problems(site.command("doctor", **server.env))
        assert "the bucket absent does not exist" in found


def doctor(site, *arguments):
    return site.lab.sender.run([SPLITTER, "doctor", *arguments], env=site.env, check=False)


def test_working_dual_stack_links_are_healthy_and_the_receiver_warns_of_nothing(make_site):
    # The last is slow enough for the witness of the packet check to set out.
    site = make_site([Path(20), Path(20), Path(20, rtt_ms=350)], source_rules=False)
    name_far_host(site, FAR6, FAR)
    authority = trustme.CA()
    authority.cert_pem.write_to_path(site.root / "ca.pem")
    authority.issue_cert("far.test").private_key_and_cert_chain_pem.write_to_path(site.root / "far.pem")
    receiver = site.receiver("--cert-file", site.root / "far.pem", url="tls://[::]:7447")
    report = doctor(site, "--to=tls://far.test", *site.lab.vias(), "--ca-file", site.root / "ca.pem")
    assert (report.returncode, findings(report, "warning"), fixes(report)) == (0, [], []), report.stdout
    assert f"packets to {FAR6} leave by dev1" in report.stdout
    assert findings(report, "ok").count("token accepted") == 3
    receiver.terminate()
    assert receiver.wait(30) == 0
    assert "warning" not in site.log("receiver")


def test_one_working_family_is_enough_and_a_fix_is_of_the_family_that_it_mends(make_site):
    site = make_site([Path(20), Path(20), Path(20)], source_rules=False)
    name_far_host(site, FAR6, FAR)
    site.lab.sender.ip("route del default dev dev0", "address flush dev dev2")
    site.lab.sender.ip("route del default dev dev1", "route del default dev dev2", family=6)
    site.receiver(url="tcp://[::]:7447")
    report = doctor(site, "--to=tcp://far.test", *site.lab.vias())
    assert [each.partition(";")[0] for each in problems(report)] == [
        f"route there is no route to {FAR6} through dev2"
    ]
    assert {line[:5] for line in fixes(report)} == {"ip -6"}


@pytest.mark.parametrize("one_network", [False, True])
def test_identical_modems_are_told_from_two_cables_to_one_router(make_site, one_network):
    site = make_site([Path(20), Path(20)], source_rules=False)
    sender, middle = site.lab.sender, site.lab.middle
    sender.ip(
        "route replace default via 10.77.0.1 dev dev1 metric 101 onlink",
        *(f"neighbour replace 10.77.0.1 lladdr {SHARED_MAC} dev dev{n} nud permanent" for n in range(2)),
    )
    if one_network:
        middle.ip("link add lan type bridge mcast_snooping 0", "link set lan up")
        middle.ip("link set in0 master lan", "link set in1 master lan")
    script = """
from splitter.doctor.paths import check_exits
from splitter.doctor.routing import Routing
from splitter.links.spec import LinkSpec
routing = Routing.find()
routes = {LinkSpec(name, None): routing.route("10.77.255.1", None, name) for name in ("dev0", "dev1")}
print(*(each.text for each in check_exits(routing, routes)), end="")
"""
    shared = (
        "dev0 and dev1 share one exit, and so its capacity: dev0 and dev1 lead to the same router, 10.77.0.1"
    )
    assert sender.run([sys.executable, "-c", script]).stdout == shared * one_network


def test_without_arguments_it_lists_the_uplinks_and_their_routing(make_site):
    site = make_site([Path(20), Path(20), Path(20)], source_rules=False)
    site.lab.links[2].unplug()
    site.lab.sender.sysctl({"net.ipv4.conf.dev1.rp_filter": 1})
    report = doctor(site)
    titles = [line for line in report.stdout.partition("\n\n")[0].splitlines() if line[0] != " "]
    assert titles == ["uplink dev0", "uplink dev1", "not uplinks"]
    assert {
        "route packets to the IPv4 Internet leave by dev0 via 10.77.0.1, from 10.77.0.2",
        "route packets to the IPv6 Internet leave by dev1 via fd77:1::1, from fd77:1::2",
        "dev2 it is down",
    } <= set(findings(report, "ok"))
    assert problems(report) == ["rp_filter strict on dev1, which drops the replies"]
    apply_fixes(site, report)
    assert doctor(site).returncode == 0
    assert "not by dev1: a source rule is missing" in doctor(site, "--via", site.lab.links[1].address).stdout

    for link in site.lab.links[:2]:
        link.unplug()
    (found,) = problems(doctor(site))
    assert found.startswith("uplinks no device has a default route")
