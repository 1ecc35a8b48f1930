import json
import os
import signal
import socket

import pytest
import trustme

from tests.command import fetch, logged, only_line, splitter, started


def test_it_serves_tcp_and_tls_tells_systemd_counts_files_and_stops_cleanly(tmp_path, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    issued = authority.issue_cert("127.0.0.1")
    issued.cert_chain_pems[0].write_to_path(tmp_path / "cert.pem")
    issued.private_key_pem.write_to_path(tmp_path / "key.pem")
    (tmp_path / "token").write_text("a token\r\n", encoding="utf-16")
    (tmp_path / "file").write_bytes(b"x" * 5000)
    monkeypatch.chdir(tmp_path)
    arguments = "receive --listen tcp://127.0.0.1:0 --listen tls://127.0.0.1:0 --dir in --metrics 127.0.0.1:0"
    environment = os.environ | {"NOTIFY_SOCKET": "notify", "CREDENTIALS_DIRECTORY": str(tmp_path)}

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(60)
        with started(
            *arguments.split(), "--cert-file=cert.pem", "--key-file=key.pem", env=environment
        ) as receiver:
            page = logged(receiver, "serving metrics")["url"]
            links = [f"--to={logged(receiver, 'listening')['url']}" for _ in range(2)]
            assert systemd.recv(999).startswith(b"READY=1\nSTATUS=listening on tcp://")
            sent = splitter("send", "file", links[1], "--ca-file=ca.pem", "--token-file=token")
            assert sent.returncode == 0, sent.stderr

            metrics = fetch(page + "metrics")
            assert 'splitter_receiver_files_total{result="stored"} 1.0' in metrics
            assert "splitter_receiver_received_bytes_total 5000.0" in metrics
            assert json.loads(fetch(page + "status"))["receiver"]["files_received"] == 1
            assert fetch(page + "healthz") == "ok\n"

            receiver.send_signal(signal.SIGINT)
            assert "Traceback" not in receiver.stderr.read()
            assert receiver.wait() == 0
            assert systemd.recv(999) == b"STOPPING=1"
    assert (tmp_path / "in/file").read_bytes() == b"x" * 5000


@pytest.mark.parametrize(
    ("listen", "cause"), [("127.0.0.1:7447", "write tcp://HOST:PORT"), ("tls://127.0.0.1:0", "--cert-file")]
)
def test_bad_usage_is_one_line(tmp_path, listen, cause):
    assert cause in only_line(splitter("receive", "--listen", listen, "--dir", tmp_path), 2)
