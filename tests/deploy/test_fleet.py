"""A real Prometheus scrapes a real daemon, receiver, web seed and governor, and both ends of a stream."""

import itertools
import json
import re
import socket
import subprocess
from contextlib import ExitStack, suppress
from urllib.parse import urlencode

import anyio
import pytest
import yaml
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from anyio.from_thread import start_blocking_portal
from yarl import URL

from splitter.cli.slow_relay import SlowRelay
from tests.command import fetch, logged, started, until
from tests.deploy.test_dashboard import GRAFANA, QUERIES
from tests.live.packets import data
from tests.programs import free_port, need

PROMETHEUS = GRAFANA.parent / "prometheus"
CONFIG = """
[source]
spool = "{folder}/spool"
[metrics]
listen = "127.0.0.1:{metrics}"
[[link]]
name = "fibre"
to = "{throttled}"
[[link]]
name = "lte"
to = "{url}"
limit = "1Mbit"
monthly_cap = "20GB"
"""


async def idle_transmission(_):
    arguments = {"torrents": [], "units": {"speed-bytes": 1000}}
    return web.json_response({"result": "success", "arguments": arguments})


async def encode(port):
    with socket.socket(type=socket.SOCK_DGRAM) as encoder:
        for number in itertools.count():
            encoder.sendto(data(number), ("127.0.0.1", port))
            await anyio.sleep(0.02)


def start_fleet(stack, folder, ports):
    portal = stack.enter_context(start_blocking_portal())
    stack.callback(portal.call, portal.stop, True)

    def start(role, *arguments):
        return stack.enter_context(started(*arguments, f"--metrics=127.0.0.1:{ports[role]}"))

    def start_stream(end, *arguments):
        process = start(f"stream {end}", "stream", end, "--listen=127.0.0.1:0", *arguments)
        return logged(process, "listening")["address"]

    listener = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    listener.bind(("127.0.0.1", 0))
    far = start_stream("receive", f"--forward=127.0.0.1:{listener.getsockname()[1]}")
    portal.start_task_soon(encode, int(start_stream("send", f"--to=srtla://{far}").rpartition(":")[2]))
    (folder / "spool").mkdir()
    (folder / "spool/large").write_bytes(bytes(30_000_000))
    start("serve", "seed", "serve", folder / "spool", f"--listen=127.0.0.1:{free_port()}", "--rate=8Mbit")
    client = stack.enter_context(portal.wrap_async_context_manager(RawTestServer(idle_transmission)))
    start(
        "govern", "seed", "govern", "--client=transmission", f"--url={client.make_url('/')}", "--rate=8Mbit"
    )
    forward = f"--forward=127.0.0.1:{client.port}"
    receiver = start("receive", "receive", "--listen=tcp://127.0.0.1:0", "--dir", folder / "inbox", forward)
    url = logged(receiver, "listening")["url"]
    # Only a link that has been filled has an upper bound to show.
    _, relay = portal.start_task(SlowRelay(250_000, URL(url).port).serve)
    config = CONFIG.format(folder=folder, metrics=ports["run"], url=url, throttled=f"tcp://127.0.0.1:{relay}")
    (folder / "splitter.toml").write_text(config)
    stack.enter_context(started("run", "--config", folder / "splitter.toml"))


def start_prometheus(stack, folder, ports):
    config = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())
    config["rule_files"] = [str(PROMETHEUS / each) for each in config["rule_files"]]
    config["scrape_configs"][0] |= {
        "scrape_interval": "1s",
        "static_configs": [{"targets": [f"127.0.0.1:{port}" for port in ports.values()]}],
    }
    (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    command = [need("prometheus"), "--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    server = stack.enter_context(
        subprocess.Popen([*command, f"--web.listen-address={address}", "--log.level=error"], cwd=folder)
    )
    stack.callback(server.kill)
    return address


def test_every_dashboard_query_and_every_alerts_metric_has_data(tmp_path):
    ports = {
        role: free_port() for role in ("run", "receive", "serve", "govern", "stream send", "stream receive")
    }
    alerts_metrics = re.findall(r"splitter_\w+", (PROMETHEUS / "splitter.rules.yml").read_text())
    empty = {*QUERIES, *alerts_metrics, 'count(up{job="splitter"} == 1) == 6'}

    def has_data(query):
        query = re.sub(r"\$(job|instance)", ".+", query).replace("$__rate_interval", "1m")
        with suppress(OSError):
            answer = json.loads(fetch(f"http://{prometheus}/api/v1/query?{urlencode({'query': query})}"))
            return any(each["value"][1] != "NaN" for each in answer["data"]["result"])
        return False

    def all_answered():
        while empty and has_data(query := min(empty)):
            empty.remove(query)
        return not empty

    with ExitStack() as stack:
        prometheus = start_prometheus(stack, tmp_path, ports)
        start_fleet(stack, tmp_path, ports)
        try:
            until(all_answered)
        except AssertionError:
            pytest.fail(f"no data for {[each for each in empty if not has_data(each)]}")

        pages = [fetch(f"http://127.0.0.1:{port}/metrics") for port in ports.values()]
    for page in pages:
        check = subprocess.run(
            [need("promtool"), "check", "metrics"], input=page, capture_output=True, text=True
        )
        assert (check.returncode, check.stderr) == (0, "")
    exported = set(re.findall(r"^# TYPE (splitter_\w+)", "".join(pages), re.MULTILINE))
    manual = "".join((GRAFANA.parents[1] / "docs" / page).read_text() for page in ("metrics.md", "stream.md"))
    documented = set(re.findall(r"^\| `(splitter_\w+)", manual, re.MULTILINE))
    assert exported == documented
