import json
import os
import signal
import socket
from contextlib import ExitStack

import pytest
import trustme

from splitter.common.address import parse_host_port
from tests.command import TIMEOUT, fetch, logged, only_line, splitter, started, until
from tests.programs import SPLITTER


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def server(stack):
    server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
    server.settimeout(TIMEOUT)
    return server


@pytest.fixture
def url(stack, server):
    """Of a receiver that has no folder."""
    target = f"127.0.0.1:{server.getsockname()[1]}"
    receiver = stack.enter_context(started("receive", "--listen", "tcp://127.0.0.1:0", "--forward", target))
    return logged(receiver, "listening")["url"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_tunnel_resets_its_connections_so_that_none_looks_whole(stack, server, url, stop):
    tunnel = stack.enter_context(started("tunnel", "--listen", "127.0.0.1:0", "--to", url))
    address = parse_host_port(logged(tunnel, "tunnel listening")["address"])
    client = stack.enter_context(socket.create_connection(address, TIMEOUT))
    peer = stack.enter_context(server.accept()[0])
    peer.settimeout(TIMEOUT)
    client.sendall(b"x")
    assert peer.recv(1) == b"x"
    tunnel.send_signal(stop)
    for end in (client, peer) if stop == signal.SIGTERM else (client,):
        with pytest.raises(ConnectionResetError):
            end.recv(1)
    assert tunnel.wait(TIMEOUT) == (0 if stop == signal.SIGTERM else -stop)


def test_a_download_reads_as_one_and_is_counted_for_each_link(stack, server, url):
    flags = ["--to", url, "--via=127.0.0.1", "--via=127.0.0.2", "--metrics=127.0.0.1:0"]
    tunnel = stack.enter_context(started("tunnel", "--listen", "127.0.0.1:0", *flags))
    port = logged(tunnel, "serving metrics")["url"]
    address = parse_host_port(logged(tunnel, "tunnel listening")["address"])
    client = stack.enter_context(socket.create_connection(address, TIMEOUT))
    peer = stack.enter_context(server.accept()[0])
    seen, size = {}, 0

    def reads_as_a_download():
        nonlocal size
        peer.sendall(bytes(20_000))
        size += len(client.recv(1 << 20))
        seen.update(json.loads(fetch(port + "status")))
        return seen["summary"].startswith("receiving ") and seen["summary"].endswith("2 of 2 links up")

    until(reads_as_a_download)
    assert not seen["idle"]
    assert seen["received_bytes"] == sum(link["received_bytes"] for link in seen["links"]) > 0

    def counted():
        lines = fetch(port + "metrics").splitlines()
        return [float(x.split()[1]) for x in lines if x.startswith("splitter_link_received_bytes_total{")]

    until(lambda: len(counts := counted()) == 2 and sum(counts) >= size)


def test_a_receiver_without_a_folder_refuses_files(url, tmp_path):
    (tmp_path / "file").write_bytes(os.urandom(10))
    assert "takes no files: start it with --dir" in only_line(
        splitter("send", tmp_path / "file", "--to", url), 1
    )


def test_a_port_in_use_is_named(server, url):
    taken = f"127.0.0.1:{server.getsockname()[1]}"
    assert f"cannot listen on {taken}" in only_line(splitter("tunnel", "--listen", taken, "--to", url), 1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("receive --listen tcp://127.0.0.1:0", "give --dir DIR to accept files, or --forward"),
        ("receive --listen tcp://127.0.0.1:0 --forward 127.0.0.1:0", "--forward: "),
        ("tunnel --listen 127.0.0.1:0 --to http://127.0.0.1/", "needs tcp:// or tls://"),
        ("tunnel --listen 2222 --to tcp://127.0.0.1", "--listen: '2222' is not HOST:PORT"),
        ("tunnel --to tcp://127.0.0.1", "give -L, -R, -D or --listen"),
        ("tunnel -L 2222 --to tcp://127.0.0.1", "-L: write [BIND:]PORT:HOST:PORT"),
        ("tunnel -D 0.0.0.0:1080 --to tcp://127.0.0.1", "needs a login"),
        ("tunnel -L 1:a:1 --bypass example.org --to tcp://127.0.0.1", "--bypass is for a proxy"),
        ("receive --listen tcp://127.0.0.1:0 --exit-allow everything", "--exit-allow: 'everything'"),
    ],
)
def test_bad_usage(arguments, words):
    assert words in only_line(splitter(*arguments.split()), 2)


@pytest.mark.lab
def test_listening_beyond_loopback_is_warned_of(make_lab, tmp_path):
    host, log = make_lab([]).sender, tmp_path / "log"
    with log.open("w") as file:
        command = [SPLITTER, "tunnel", "--listen", "0.0.0.0:2222", "--to", "tcp://127.0.0.1", "--wait"]
        host.popen(command, stderr=file)
    until(lambda: "whoever can reach 0.0.0.0 can use the target" in log.read_text())


def test_over_tls_with_a_token_and_a_chosen_target(stack, server, tmp_path, monkeypatch):
    authority, cert, ca = trustme.CA(), tmp_path / "cert.pem", tmp_path / "ca.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    authority.cert_pem.write_to_path(ca)
    monkeypatch.setenv("SPLITTER_TOKEN", "a-token-for-this-test-alone")
    port = server.getsockname()[1]
    far = ["--cert-file", cert, "--forward", f"localhost:{port}", "--forward", f"127.0.0.1:{port}"]
    receiver = stack.enter_context(started("receive", "--listen", "tls://127.0.0.1:0", *far))
    near = ["--to", logged(receiver, "listening")["url"], "--ca-file", ca, "--target", f"127.0.0.1:{port}"]
    tunnel = stack.enter_context(started("tunnel", "--listen", "127.0.0.1:0", *near))
    address = parse_host_port(logged(tunnel, "tunnel listening")["address"])
    client = stack.enter_context(socket.create_connection(address, TIMEOUT))
    peer = stack.enter_context(server.accept()[0])
    for source, sink in ((client, peer), (peer, client)):
        source.sendall(data := os.urandom(100_000))
        source.shutdown(socket.SHUT_WR)
        with sink.makefile("rb") as arrived:
            assert arrived.read() == data
