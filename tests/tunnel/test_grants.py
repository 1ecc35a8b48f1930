"""The receiver's rule, and what the user may write. Nothing here touches the network."""

from ipaddress import ip_network

import pytest

from splitter.common.errors import UsageError
from splitter.tunnel.bypass import Bypass
from splitter.tunnel.circuit import Unreachable
from splitter.tunnel.grants import Grants, parse_network, plain_ip
from splitter.tunnel.settings import TunnelSettings
from splitter.tunnel.targets import Forward, Port, parse_listen, parse_local, parse_published, parse_remote
from splitter.tunnel.tunnel import proxy_line

PUBLIC = "1.1.1.1 9.255.255.255 100.128.0.1 172.32.0.1 223.255.255.1 2606:4700::1 2a00::1 ::ffff:8.8.8.8"
NOT_PUBLIC = """0.0.0.0 0.1.2.3 10.0.0.1 100.64.0.1 100.127.255.255 127.0.0.1 127.9.9.9 169.254.169.254
    168.63.129.16 172.16.0.1 172.31.255.255 192.0.0.8 192.0.2.1 192.168.1.1 198.18.0.1 198.51.100.1
    203.0.113.1 224.0.0.1 239.1.1.1 240.0.0.1 255.255.255.255 :: ::1 ::127.0.0.1 ::ffff:127.0.0.1
    ::ffff:10.0.0.1 ::ffff:0:10.0.0.1 64:ff9b::10.0.0.1 64:ff9b:1::1 2002:a00:1:: 2001::1 2001:db8::1 3fff::1
    100::1 fc00::1 fd00:ec2::254 fe80::1 fe80::1%eth0 fec0::1 ff02::1 ff0e::1"""


def allows(grants, address, own=False):
    return grants.allows(plain_ip(address), lambda ip: own)


@pytest.mark.parametrize("address", PUBLIC.split())
def test_an_exit_reaches_a_public_address_unless_it_is_its_own(address):
    assert allows(Grants(exit=True), address)
    assert not allows(Grants(exit=True), address, own=True)
    assert not allows(Grants(), address)
    assert not allows(Grants(exit_allow=[ip_network("10.0.0.0/8")]), address)


@pytest.mark.parametrize("address", NOT_PUBLIC.split())
def test_any_other_address_needs_a_network_of_its_own(address):
    assert not allows(Grants(exit=True), address)
    assert allows(Grants(exit_allow=[ip_network(plain_ip(address))]), address, own=True)


def test_an_ipv6_network_lets_no_ipv4_address_in_through_its_mapped_form():
    assert not allows(Grants(exit_allow=[ip_network("::/0")]), "::ffff:127.0.0.1")


@pytest.mark.parametrize("udp", [False, True])
def test_a_forward_grants_one_protocol_and_an_exit_grants_no_name(udp):
    target, granted = ("localhost", 53), [Port("localhost", 53, udp)]
    assert Grants(granted).choose(target, udp=udp) == (target, True)
    assert Grants(granted, exit=True).choose(target, udp=not udp) == (target, False)
    with pytest.raises(Unreachable, match="does not forward"):
        Grants(granted).choose(target, udp=not udp)


@pytest.mark.parametrize(
    ("granted", "asked", "allowed"),
    [
        ("8080", "8080", True),
        ("8080", "8081", False),
        ("8080", "8080/udp", False),
        ("8080/udp", "8080", False),
        ("8080", "0.0.0.0:8080", False),
        ("0.0.0.0:8080", "192.0.2.1:8080", True),
        ("0.0.0.0:8080", "[::]:8080", False),
        ("[::]:8080", "*:8080", True),
        ("[0::1]:8080", "[::1]:8080", True),
    ],
)
def test_a_port_is_published_only_as_it_was_granted(granted, asked, allowed):
    grants, port = Grants(exit=True, publish=[parse_published(granted)]), parse_published(asked)
    try:
        grants.check_publish(port)
    except Unreachable as why:
        assert not allowed and str(why).endswith(f"--publish {port}")
    else:
        assert allowed


@pytest.mark.parametrize(
    ("text", "forward"),
    [
        ("2222:Host:22", Forward(Port("127.0.0.1", 2222), ("host", 22))),
        ("*:53:10.0.0.1:53/udp", Forward(Port("0.0.0.0", 53, True), ("10.0.0.1", 53))),
        (":80:h:80/TCP", Forward(Port("0.0.0.0", 80), ("h", 80))),
        (" [::1]:80:[fd00::1]:8080/proxy", Forward(Port("::1", 80), ("fd00::1", 8080), proxy_protocol=True)),
    ],
)
def test_forwards_are_written_as_for_ssh(text, forward):
    assert parse_remote(text) == parse_remote(forward.written) == forward


@pytest.mark.parametrize(
    ("parse", "text", "words"),
    [
        (parse_local, "2222", "PORT:HOST:PORT"),
        (parse_local, "80:::1:80", "brackets"),
        (parse_local, "80:h:0", "not 0"),
        (parse_local, "99999:h:80", "65535"),
        (parse_local, "80:h:80/proxy", "only /udp"),
        (parse_local, "80:a b:80", "not a host name"),
        (parse_remote, "0:h:80", "cannot be 0"),
        (parse_remote, "example.org:80:h:80", "no IP address"),
        (parse_listen, "1080/udp", "BIND"),
        (parse_network, "10.0.0.1/8", "beyond the prefix"),
        (parse_network, "example.org", "no network"),
        (lambda text: Bypass.parse([text]), "http://example.org", "domain or a network"),
        (lambda text: TunnelSettings(proxies=[parse_listen(text)]), "0.0.0.0:1080", "needs a login"),
        (lambda text: TunnelSettings([parse_local(text)] * 2), "80:h:80", "given twice"),
    ],
)
def test_a_mistake_is_named(parse, text, words):
    with pytest.raises(UsageError, match=words):
        parse(text)


def test_a_proxy_and_a_forward_on_one_port_are_not_the_same_to_a_reload():
    forward = parse_local("1080:h:80")
    assert TunnelSettings([forward]).ports != TunnelSettings(proxies=[forward.listen]).ports


def test_a_bypass_covers_whole_labels_and_literal_addresses():
    bypass = Bypass.parse(["Example.org, *.bücher.test", "10.0.0.0/8"])
    covered = "example.org a.b.example.org. xn--bcher-kva.test 10.1.1.1 ::ffff:10.1.1.1"
    assert all(map(bypass.covers, covered.split()))
    assert not any(map(bypass.covers, ["badexample.org", "example.org.evil.test", "11.0.0.1", "org"]))


def test_a_far_end_cannot_put_its_own_words_in_the_proxy_protocols_line():
    assert proxy_line(b"[::2]:1 [::1]:80") == b"PROXY TCP6 ::2 ::1 1 80\r\n"
    for addresses in (b"", b"\xff", b"1.1.1.1:1\r\nGET / HTTP/1.0 2.2.2.2:2", b"name:1 1.1.1.1:2"):
        assert proxy_line(addresses) == b"PROXY UNKNOWN\r\n"
