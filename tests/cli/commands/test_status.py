import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from splitter.cli.commands.status import command
from splitter.common.errors import SplitterError
from splitter.telemetry.hub import Telemetry
from tests.programs import free_port
from tests.telemetry.records import LOSSY, link, record


def show(body):
    """Run the command against a server that answers with `body`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(f"HTTP/1.0 200 OK\r\n\r\n{body}".encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        command([f"--metrics=127.0.0.1:{server.server_port}"], standalone_mode=False)


def test_nothing_listening_says_what_to_do():
    with pytest.raises(SplitterError, match=r"no splitter answers .*Connection refused.* --metrics"):
        command([f"--metrics=127.0.0.1:{free_port()}"], standalone_mode=False)


@pytest.mark.parametrize(
    ("body", "message"),
    [("<html>", "is not splitter's"), ("[]", "is not splitter's"), (json.dumps({"version": 2}), "newer")],
)
def test_another_server_or_a_newer_format_is_refused(body, message):
    with pytest.raises(SplitterError, match=message):
        show(body)


def test_an_older_daemon_that_lacks_the_links_conditions_is_shown(capsys):
    telemetry = Telemetry("daemon")
    telemetry.on_round(record(link("fibre", 4e6, rtt=0.02, delivered_bytes=3000)))
    status = telemetry.status()
    for key in ("jitter_seconds", "loss_ratio", "queue_seconds", "limited_by"):
        del status["links"][0][key]
    show(json.dumps(status))
    assert capsys.readouterr().out.splitlines()[2:] == [
        "LINK   STATE   THROUGHPUT   ALLOCATION        CAPACITY    RTT  DELIVERED",
        "fibre     up  32.0 Mbit/s  32.0 Mbit/s  >= 32.0 Mbit/s  20 ms    3.00 kB",
    ]


@pytest.mark.parametrize(
    ("only", "demand", "capacity"),
    [
        (link(rate=3), "capacity not measured yet", "unknown"),
        (link(rate=1e6), "capacity at least 8.00 Mbit/s", ">= 8.00 Mbit/s"),
        (link(rate=1e3, upper=1e3), "capacity 8.00 kbit/s", "8.00 kbit/s"),
    ],
)
def test_a_capacity_is_stated_only_as_far_as_it_was_measured(capsys, only, demand, capacity):
    telemetry = Telemetry("send")
    telemetry.add_status("progress", lambda: {"done_bytes": 3000, "seconds_left": 600.0, "file": None})
    telemetry.on_round(record(only, fixed_demand=False, converged=False, demand=only.lower))
    show(json.dumps(telemetry.status()))
    _, engine, _, row, progress = capsys.readouterr().out.splitlines()
    assert (engine.startswith(f"{demand}, "), re.split(" {2,}", row)[4]) == (True, capacity)
    assert progress == "progress: done 3.00 kB, time left 10 min, file -"


def test_a_streams_waste_is_called_dropped(capsys):
    telemetry = Telemetry("stream")
    telemetry.on_round(record(link("eth0"), waste_bytes=1000))
    show(json.dumps({**telemetry.status(), "stream": {"fits": True}}))
    assert re.search(r"1 round of adaptive, 1.00 kB dropped\n", capsys.readouterr().out)


def test_a_download_shows_both_directions_within_80_columns(capsys):
    telemetry = Telemetry("tunnel")
    wwan = link("wwan0", 1000, receiving=3.75e6, received_bytes=10**8, starved=True, condition=LOSSY)
    telemetry.on_round(record(wwan, fixed_demand=False, converged=False, demand=1000))
    show(json.dumps(telemetry.status()))
    summary, _, *tables = capsys.readouterr().out.splitlines()
    assert summary.endswith(": receiving 30.0 Mbit/s, sending 8.00 kbit/s, 1 of 1 links up")
    assert tables == [
        "LINK   STATE      SENDING    RECEIVING  RTT  DELIVERED  RECEIVED",
        "wwan0     up  8.00 kbit/s  30.0 Mbit/s    -        0 B    100 MB",
        "LINK    ALLOCATION  CAPACITY  JITTER  LOSS  OWN QUEUE  LIMITED BY",
        "wwan0  8.00 kbit/s   unknown   24 ms  1.5%       8 ms        loss",
    ]
