"""A name whose addresses belong to two machines."""

import json
import os
import select
import subprocess

import pytest

from splitter.net.certificate import make_certificate
from splitter.net.resolver import Address
from splitter.ssh.address import choose_address
from tests.command import only_line
from tests.files.trees import MIB, contents, plant
from tests.lab import FAR, Path
from tests.lab.link import FAR6
from tests.programs import SPLITTER, need
from tests.ssh.hosts import Hosts

NAME = "backup.test"
# The lab's middle box plays the other machine. It is on the sender's own network, so it is sorted first.
OTHER, OTHER6 = "10.77.0.1", "fd77::1"
PRIVATE = "192.168.9.9"


@pytest.fixture
def lab(make_lab):
    return make_lab([Path(20), Path(20)])


def name_addresses(hosts, *addresses):
    """What NAME resolves to in the sender's own mount namespace."""
    files = {"hosts": "".join(f"{each} {NAME}\n" for each in addresses), "nsswitch.conf": "hosts: files\n"}
    for name, text in (files | {"host.conf": "multi on\n"}).items():
        (path := hosts.home.parent / name).write_text(text)
        hosts.lab.sender.run([need("mount"), "--bind", path, f"/etc/{name}"])


def start_other_receiver(hosts):
    """As another `send` over ssh would have started it."""
    (pem := hosts.home.parent / "other.pem").write_bytes(b"".join(make_certificate(NAME)))
    words = "--listen", "tls://[::]:7447", "--cert-file", pem, "--dir", hosts.home.parent / "other"
    token = {"SPLITTER_TOKEN": "the token of another machine"}
    other = hosts.lab.middle.popen([SPLITTER, "receive", *words], env=token, stderr=subprocess.DEVNULL)
    hosts.lab.middle.wait_for_port(7447, other)


@pytest.fixture
def silent_machine(lab):
    with lab.middle.socket() as listener:
        listener.bind((OTHER, 7447))
        listener.listen()
        yield listener


def behind_nat(lab, tmp_path):
    lab.far.ip(f"address add {PRIVATE} dev lo")
    chain = f"chain in {{ type nat hook prerouting priority -100; ip daddr {FAR} dnat to {PRIVATE}; }}"
    lab.far.run([need("nft"), f"table ip gate {{ {chain}; }}"])
    return Hosts(lab, tmp_path, "0.0.0.0")


def jumping(hosts):
    """The far host is its own jump host."""
    return f"-oProxyCommand='{hosts.ssh} -oLogLevel=VERBOSE -W {FAR}:22 {FAR}'"


def send(hosts, ssh=""):
    plant(hosts.source, {"file": os.urandom(3 * MIB)})
    options = {"to": f"ssh://{NAME}/~/backup", "ssh": f"-oHostKeyAlias={FAR} {ssh}"}
    return hosts.run("send", hosts.source, "--json", "-q", **options)


def working_links(hosts, ssh=""):
    done = send(hosts, ssh)
    assert done.returncode == 0, done.stderr
    assert contents(hosts.home / "backup/photos") == contents(hosts.source)
    return [each["name"] for each in json.loads(done.stdout)["links"] if each["delivered_bytes"]]


@pytest.mark.lab
def test_the_links_dial_the_address_that_ssh_did_even_behind_nat(lab, tmp_path, silent_machine):
    hosts = behind_nat(lab, tmp_path)
    name_addresses(hosts, OTHER, FAR)
    assert working_links(hosts) == ["dev0", "dev1"]
    assert not select.select([silent_machine], [], [], 0)[0]


@pytest.mark.lab
def test_after_a_jump_they_dial_the_address_that_the_far_end_names(lab, tmp_path, silent_machine):
    hosts = Hosts(lab, tmp_path)
    name_addresses(hosts, OTHER, FAR)
    assert working_links(hosts, jumping(hosts)) == ["dev0", "dev1"]
    assert not select.select([silent_machine], [], [], 0)[0]


@pytest.mark.lab
@pytest.mark.parametrize("other", ["receiver", "silent"])
def test_with_a_jump_and_nat_they_find_the_machine_by_its_certificate(lab, tmp_path, request, other):
    hosts = behind_nat(lab, tmp_path)
    name_addresses(hosts, OTHER, FAR)
    if other == "receiver":
        start_other_receiver(hosts)
    else:
        request.getfixturevalue("silent_machine")
    assert working_links(hosts, jumping(hosts))


@pytest.mark.lab
def test_an_uplink_without_the_family_of_ssh_finds_the_same_machine(lab, tmp_path):
    hosts = Hosts(lab, tmp_path)
    name_addresses(hosts, OTHER6, FAR6, FAR)
    start_other_receiver(hosts)
    lab.sender.ip("address flush dev dev0")
    lab.links[1].set_rate(2)
    assert "dev0" in working_links(hosts, "-4")


@pytest.mark.lab
def test_a_port_that_leads_to_another_machine_is_named(lab, tmp_path):
    hosts = Hosts(lab, tmp_path)
    name_addresses(hosts, OTHER)
    start_other_receiver(hosts)
    assert f"something else answers at {OTHER}" in only_line(send(hosts, jumping(hosts)), 1)


@pytest.mark.parametrize(
    ("dialled", "own", "chosen"),
    [
        ("192.0.2.1", PRIVATE, "192.0.2.1"),
        ("fe80::1%eth0", "fe80::1%far", "fe80::1%eth0"),
        (None, "127.0.0.1", "127.0.0.1"),
        (None, "100.200.0.1", "100.200.0.1"),
        (None, PRIVATE, ""),
        (None, "fe80::1%far", ""),
        (None, "", ""),
    ],
)
def test_the_far_ends_own_address_counts_only_if_it_is_public_or_the_names(dialled, own, chosen):
    assert choose_address("127.0.0.1", dialled, own) == Address.parse(chosen)
