"""Links that are late, lossy, forgetful or narrow, on the kernel."""

import json
import time
from dataclasses import replace

import pytest
import trustme

from tests.lab import FAR, TOKEN_ENV, Nat, Path, Way, receiving, wait_until
from tests.lab.tunnel import ENTRANCE, LOOPBACK, listener, tunnelling
from tests.programs import SPLITTER, need
from tests.scenarios.upload import MB
from tests.send.uploading import item
from tests.servers import nginx

pytestmark = pytest.mark.lab

SMALLER_PACKETS = "drops large packets"


def sockets(lab, *options):
    return lab.sender.run([need("ss"), "-tnH", *options, "state", "established", "dst", FAR]).stdout


def narrow(up=1400, down=1400):
    return Path(up=Way(20, 5, mtu=up), down=Way(20, 5, mtu=down))


def test_a_spike_of_seconds_keeps_the_connection(make_lab, upload):
    lab = make_lab([Path(up=Way(4, 10, queue_ms=6000), down=Way(None, 10))])
    (link,), sending = lab.links, upload(lab, 5 * MB)
    sending.wait_for_traffic(link)
    before, usual = sockets(lab).split()[2], link.up
    link.set_ways(up=replace(usual, delay_ms=4000))
    sending.wait_for_state(link, up=False)
    link.set_ways(up=usual)
    sending.wait_for_state(link, up=True)
    sending.wait_for_traffic(link)
    assert before in sockets(lab).split()
    sending.hurry()


def test_loss_brings_bbr_on_a_cubic_host(make_lab, upload):
    lab = make_lab([Path(4, rtt_ms=20, loss=0.02)], congestion="cubic")
    sending = upload(lab, 16 * MB)
    sending.wait_until(lambda: " bbr " in sockets(lab, "-i"), "BBR")
    sending.hurry()


def test_where_bbr_is_forbidden_a_lossy_link_gets_more_connections(make_lab, upload):
    lab = make_lab([Path(10, rtt_ms=60, loss=0.01)], congestion="lock cubic")
    sending = upload(lab, 10 * MB)
    sending.wait_until(lambda: sockets(lab, "-i").count(" cubic ") > 2, "more connections")
    assert sending.hurry() == {"dev0": 10 * MB}


@pytest.mark.parametrize("mtu", [1400, 900])
def test_a_path_that_drops_large_packets_gets_smaller_ones(make_lab, upload, mtu):
    sending = upload(make_lab([narrow(mtu, mtu)]), 2 * MB)
    sending.finish()
    assert sending.log.count(SMALLER_PACKETS) == 1


def test_so_does_one_that_drops_the_certificates_of_tls(make_lab, tmp_path):
    lab, authority = make_lab([narrow(up=None)]), trustme.CA(key_type=trustme.KeyType.RSA)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    certificate = authority.issue_cert(FAR, key_type=trustme.KeyType.RSA)
    certificate.private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
    url, one = f"tls://{FAR}:7448", item(tmp_path, "f", MB)
    with receiving(lab, tmp_path / "inbox", "--listen", url, "--cert-file", tmp_path / "cert.pem"):
        command = [SPLITTER, "send", one.path, "--to", url, "--ca-file", tmp_path / "ca.pem", *lab.vias()]
        assert SMALLER_PACKETS in lab.sender.run(command, env=TOKEN_ENV).stderr
    assert (tmp_path / "inbox" / "f").read_bytes() == one.path.read_bytes()


def test_so_does_one_to_an_http_server(make_lab, tmp_path):
    lab, one = make_lab([narrow()]), item(tmp_path, "f", 2 * MB)
    with nginx(tmp_path / "nginx", lab) as server:
        result = lab.sender.run([SPLITTER, "send", one.path, "--to", f"{server.url}/", "--json", *lab.vias()])
    assert SMALLER_PACKETS in result.stderr
    assert json.loads(result.stdout)["bytes"] == 2 * MB
    assert (server.root / "f").read_bytes() == one.path.read_bytes()


def test_so_does_a_tunnels_way_back(make_lab):
    lab = make_lab([narrow(up=None)])
    with (
        tunnelling(lab),
        listener(lab.far) as server,
        lab.sender.connect(LOOPBACK, ENTRANCE, 60) as client,
        server.accept()[0] as target,
        client.makefile("rb") as reader,
    ):
        target.sendall(bytes(50_000))
        assert reader.read(50_000) == bytes(50_000)


@pytest.mark.parametrize("resets", [False, True])
def test_a_nat_that_forgets_is_pinged_sooner_and_is_no_outage(make_lab, tmp_path, resets):
    lab, log = make_lab([Path(10, nat=Nat(4, resets=resets))]), tmp_path / "log"
    with (
        log.open("w") as file,
        tunnelling(lab, log=file),
        listener(lab.far) as server,
        lab.sender.connect(LOOPBACK, ENTRANCE, 30) as client,
        server.accept()[0] as target,
    ):
        time.sleep(5)
        client.sendall(b"a")
        assert target.recv(1) == b"a"
        wait_until(lambda: "NAT forgets" in log.read_text(), "word of the NAT")
        before = sockets(lab)
        time.sleep(6)
        target.sendall(b"b")
        assert client.recv(1) == b"b"
        assert sockets(lab).split()[2:] == before.split()[2:]
    assert "down" not in log.read_text()
