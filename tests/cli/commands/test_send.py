import http.server
import json
import os
import random
import re
import signal
import subprocess
import threading

import pytest
from anyio.from_thread import start_blocking_portal
from yarl import URL

from splitter.cli.slow_relay import SlowRelay
from tests.command import fetch, logged, on_a_terminal, only_line, receiving, splitter, started, until
from tests.programs import SPLITTER, free_port

VIAS = ["--via", "127.0.0.1", "--via", "127.0.0.2"]
CONTENT = random.Random(0).randbytes(1_000_000)


@pytest.fixture(scope="module")
def receiver(tmp_path_factory):
    folder = tmp_path_factory.mktemp("received")
    with receiving(folder, env=os.environ | {"SPLITTER_TOKEN": "the right token"}) as process:
        process.folder = folder
        yield process


@pytest.fixture
def file(tmp_path, monkeypatch):
    """Named after the test, because the tests share a receiver."""
    monkeypatch.setenv("SPLITTER_TOKEN", "the right token")
    (tmp_path / tmp_path.name).write_bytes(CONTENT)
    return tmp_path / tmp_path.name


def test_a_file_arrives_past_a_dead_link_and_json_tells_how(receiver, file):
    dead = f"tcp://127.0.0.1:{free_port()}"
    links = ["--to", receiver.url, "--to", receiver.url, "--to", dead, "--limit", "8Mbit"]
    done = splitter("send", file, *links, "--json")
    assert done.returncode == 0, done.stderr
    assert (receiver.folder / file.name).read_bytes() == CONTENT
    result = json.loads(done.stdout)
    assert (result["bytes"], result["files"], result["failed"], result["feasible"]) == (
        len(CONTENT),
        1,
        [],
        True,
    )
    assert result["seconds"] > 0 and result["rounds"] > 0 and result["waste_bytes"] >= 0
    assert sum(link["delivered_bytes"] for link in result["links"]) == len(CONTENT)
    assert result["links"][2]["delivered_bytes"] == result["links"][2]["allocation_bytes_per_second"] == 0
    assert all("event" in json.loads(line) for line in done.stderr.splitlines())

    again = splitter("send", file, "--to", receiver.url)
    assert (again.returncode, "1 already there" in again.stdout) == (0, True)


def test_a_link_that_dies_midway_costs_no_data(receiver, file):
    with start_blocking_portal() as portal:
        relay, port = portal.start_task(SlowRelay(200_000, URL(receiver.url).port).serve)
        links = ["--to", f"tcp://127.0.0.1:{port}", "--to", receiver.url, "--limit=-", "--limit=4Mbit"]
        with started("send", file, *links, "--metrics=127.0.0.1:0", "--json") as send:
            url = logged(send, "serving metrics")["url"]
            until(lambda: json.loads(fetch(url + "status"))["links"][0]["delivered_bytes"])
            relay.cancel()
            assert logged(send, "link is down")["link"] == f"127.0.0.1:{port}"
            assert send.wait() == 0
    assert (receiver.folder / file.name).read_bytes() == CONTENT


def test_standard_input_arrives_under_its_name_without_heavy_imports(receiver, file):
    environment = os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}
    done = splitter(
        "send", "-", "--name", "piped/a.txt", "--to", receiver.url, input="hello", env=environment
    )
    assert done.returncode == 0, done.stderr
    assert (receiver.folder / "piped/a.txt").read_text() == "hello"
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "anyio" in imported
    assert not imported & {
        "aiohttp",
        "pydantic",
        "rich.console",
        "prometheus_client",
        "botocore",
        "structlog",
    }


def test_a_file_that_cannot_be_read_is_one_line_and_stops_no_other(receiver, file):
    (file.parent / "bro\nken").symlink_to("nowhere")
    done = splitter("send", file.parent, "--to", receiver.url, "-q")
    assert only_line(done, 1) == f"splitter: {file.name}/bro\\nken: cannot read it: No such file or directory"
    assert (receiver.folder / file.name / file.name).read_bytes() == CONTENT
    assert done.stdout == ""


def test_closed_standard_streams_do_no_harm(receiver, file):
    def send(path, closed):
        command = ["sh", "-c", f'"$@" {closed}', "sh", SPLITTER, "send", path, "--to", receiver.url]
        return subprocess.run(command, capture_output=True, text=True, timeout=60)

    assert "standard input is closed" in only_line(send("-", "<&-"), 2)
    assert send(file, "<&- >&- 2>&-").returncode == 0
    assert (receiver.folder / file.name).read_bytes() == CONTENT


def test_a_wrong_token_is_one_line(receiver, file, monkeypatch):
    monkeypatch.setenv("SPLITTER_TOKEN", "hunter2")
    line = only_line(splitter("send", file, "--to", receiver.url, *VIAS), 1)
    assert "token" in line and "hunter2" not in line


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--via", "nosuch0"], "nosuch0"),
        (["--rate", "40mb"], "40Mbit for bits a second or 40MB/s"),
        (["/no/such/file"], "/no/such/file: No such file"),
        (["--protocol", "two-channel"], "two-channel"),
    ],
)
def test_bad_usage_is_one_line(receiver, file, arguments, cause):
    assert cause in only_line(splitter("send", file, "--to", receiver.url, *arguments), 2)


def test_a_slow_send_warns_shows_progress_serves_metrics_and_stops_at_ctrl_c(receiver, file):
    slow = ["--limit", "50kbit", "--rate", "1Mbit", "--metrics", "127.0.0.1:0"]
    with started("send", file, "--to", receiver.url, *VIAS, *slow) as send:
        url = logged(send, "serving metrics")["url"]
        logged(send, "the demand does not fit: sending what the links can carry")
        assert any("% of 1.00 MB, 0 files done" in line and "| 127.0.0.1 " in line for line in send.stderr)
        assert "splitter_feasible 0.0" in fetch(url + "metrics")
        until(lambda: json.loads(fetch(url + "status"))["delivered_bytes"])
        send.send_signal(signal.SIGINT)
        rest = send.stderr.read()
        assert send.wait() == 130
    assert (
        rest.splitlines()[-1]
        == "splitter: interrupted before the work was finished; the same command resumes it"
    )
    assert "Traceback" not in rest
    assert not (receiver.folder / file.name).exists()


def test_a_terminal_gets_a_live_table_and_its_cursor_back(receiver, file):
    status, screen = on_a_terminal(SPLITTER, "send", file, "--to", receiver.url, *VIAS, "--limit", "4Mbit")
    assert status == 0
    assert "CAPACITY" in screen and "127.0.0.2" in screen
    assert screen.rindex("\x1b[?25l") < screen.rindex("\x1b[?25h") < screen.index("Sent 1 file, 1.00 MB")


def test_a_refused_port_is_named_at_once_with_the_patience_left(file):
    port = free_port()
    with started("send", file, "--to", f"tcp://127.0.0.1:{port}") as sender:
        assert re.search(rf"refused by 127.0.0.1:{port}; trying for \d+ s more", sender.stderr.readline())
        assert sender.poll() is None


def test_tcp_to_a_web_server_says_so(file):
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            done = splitter("send", file, "--to", f"tcp://127.0.0.1:{server.server_port}")
        finally:
            server.shutdown()
    assert "a web server's: write http://" in only_line(done, 1)
