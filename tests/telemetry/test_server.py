import time

import aiohttp
import anyio
import pytest

from splitter.common.errors import SplitterError
from splitter.engine.channel import State
from splitter.telemetry.hub import SILENCE_SECONDS, Telemetry
from tests.programs import SPLITTER
from tests.telemetry.records import LOSSY, link, record

pytestmark = pytest.mark.anyio


@pytest.fixture
async def served():
    telemetry = Telemetry("daemon", ["fibre"])
    async with (
        telemetry.serving(("127.0.0.1", 0)) as (host, port),
        aiohttp.ClientSession(f"http://{host}:{port}") as client,
    ):
        yield telemetry, client, port


async def test_health_needs_a_link_and_every_added_check(served):
    telemetry, client, _ = served

    async def health():
        reply = await client.get("/healthz")
        return reply.status, await reply.text()

    assert await health() == (503, "no link is up\n")
    telemetry.on_round(record())
    assert await health() == (200, "ok\n")
    telemetry.add_health(lambda: "the disk is full")
    assert await health() == (503, "the disk is full\n")


def test_a_silent_engine_is_unhealthy(monkeypatch):
    telemetry = Telemetry("daemon")
    telemetry.on_round(record())
    later = time.monotonic() + SILENCE_SECONDS + 1
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert telemetry.problems() == ["the engine has stopped running rounds"]


async def test_status_holds_the_allocation_and_added_sections(served):
    telemetry, client, _ = served
    telemetry.add_status("spool", lambda: {"files": 2})
    for _ in range(2):
        telemetry.on_round(record(link("fibre", 4e6)))
    status = await (await client.get("/status")).json()
    (fibre,) = status["links"]
    assert (status["version"], status["spool"]) == (1, {"files": 2})
    assert (fibre["allocation_bytes_per_second"], fibre["capacity_upper_bytes_per_second"]) == (4e6, None)
    assert fibre["throughput_bytes_per_second"] == pytest.approx(4e6, rel=0.001)


async def test_status_holds_each_links_condition_or_nulls(served):
    telemetry, client, _ = served
    telemetry.on_round(record(link("lte", condition=LOSSY), link("fibre")))
    links = (await (await client.get("/status")).json())["links"]
    keys = ("jitter_seconds", "loss_ratio", "queue_seconds", "limited_by")
    assert [[each[key] for key in keys] for each in links] == [[0.024, 0.015, 0.008, "loss"], [None] * 4]


async def test_the_port_is_read_only(served):
    _, client, _ = served
    assert [(await client.post(path)).status for path in ("/", "/status", "/metrics", "/healthz")] == [
        405
    ] * 4


async def test_a_taken_port_is_one_clear_error(served):
    *_, port = served
    with pytest.raises(
        SplitterError, match=rf"^cannot serve metrics on 127.0.0.1:{port}: Address already in use$"
    ):
        async with Telemetry("send").serving(("127.0.0.1", port)):
            pass


async def test_the_status_command_shows_the_same(served):
    telemetry, _, port = served
    telemetry.add_status("spool", lambda: {"files": 2, "waiting_bytes": 3000})
    lte = link("lte", 0, state=State.DOWN, reason="no\x1b[2Jroute", used_bytes=10**9, cap_bytes=2 * 10**10)
    telemetry.on_round(record(link("fibre", 4e6, upper=4.5e6, condition=LOSSY), lte))
    result = await anyio.run_process([SPLITTER, "status", "--metrics", f"127.0.0.1:{port}"])
    text = result.stdout.decode()
    assert "1 of 2 links up" in text
    assert "32.0-36.0 Mbit/s" in text
    assert r"lte: down: no\x1b[2Jroute" in text
    assert "lte: 1.00 GB of its 20.0 GB cap used" in text
    assert (
        "LINK   JITTER  LOSS  OWN QUEUE  LIMITED BY\nfibre   24 ms  1.5%       8 ms        loss\nspool"
        in text
    )
    assert "spool: files 2, waiting 3.00 kB" in text
