import re
import time
from importlib.resources import files

import anyio
import pytest
from playwright.async_api import async_playwright, expect

from splitter.cli.output.display import TELLING_RATE
from splitter.engine.channel import State
from splitter.telemetry.hub import Telemetry
from tests.programs import need
from tests.telemetry.records import LOSSY, link, record

MARKUP = '<img src=x onerror="document.title=1"><b>lte</b>'


@pytest.fixture
async def page():
    """A laptop's window. The page must raise no error, and load nothing from elsewhere."""
    chromium = need("chromium")
    requests, errors = [], []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        )
        page = await browser.new_page(viewport={"width": 1280, "height": 640})
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        expect.set_options(timeout=30_000)
        yield page
        await browser.close()
    assert errors == []
    assert set(requests) == {requests[0], f"{requests[0]}status", f"{requests[0]}history"}


@pytest.mark.anyio
async def test_the_page_plots_each_link_and_shows_markup_as_text(page):
    telemetry = Telemetry("daemon")
    telemetry.add_status("spool", lambda: {"files": 2, "unsent_bytes": 30_000_000, "file": MARKUP})
    telemetry.on_round(
        record(
            link("fibre", 4e6, upper=4.5e6, condition=LOSSY), link(MARKUP, 0, state=State.DOWN, reason=MARKUP)
        )
    )
    async with telemetry.serving(("127.0.0.1", 0)) as (host, port):
        await page.goto(f"http://{host}:{port}/")
        await expect(page.locator("#links h2")).to_have_text(["fibre", MARKUP])
        await expect(page.locator(".reason").last).to_have_text(MARKUP)
        await expect(page.locator("#sections dd")).to_have_text(["2", "30.0 MB", MARKUP])
        await expect(page.locator("#headline")).to_have_text("2 files to send, 8 s left at this rate")
        await expect(page.locator("#file")).to_have_text(MARKUP)
        await expect(page.locator(".condition dd")).to_have_text(["24 ms", "1.5%", "8 ms", "loss", *"––––"])
        assert await page.locator("img, b").count() == 0

        telemetry.on_round(record(link("fibre", 1e6)))
        await expect(page.locator("#links h2")).to_have_text(["fibre"])
        await expect(page.locator("#links")).to_contain_text("≥ 8.00 Mbit/s")
        share = await page.locator(".share").bounding_box()
        assert share["height"] > 40, "the plot shows the allocation falling to a quarter"

        telemetry.on_round(record(link("fibre", 3), fixed_demand=False, converged=False, demand=3))
        await expect(page.locator("#engine")).to_contain_text("not measured yet")
        await expect(page.locator("#links")).to_contain_text("unknown")

    await expect(page.locator("#problems")).to_contain_text("not answering")


BOXES = """() => [...document.querySelectorAll("#stack path")].map(path => path.getBBox())
    .map(box => box.width ? [100 - box.y - box.height, 100 - box.y] : null)"""


@pytest.mark.anyio
async def test_the_first_screen_says_how_far_how_long_and_how_it_is_split(page):
    telemetry = Telemetry("send")
    progress = {"done_bytes": 290_000_000, "total_bytes": 10**9, "seconds_left": 7500, "file": "photos/1.raw"}
    telemetry.add_status("progress", lambda: progress)
    telemetry.on_round(record(link("fibre", 3e6), link("lte", 1e6), demand=5e6))
    async with telemetry.serving(("127.0.0.1", 0)) as (host, port):
        await page.goto(f"http://{host}:{port}/")
        await expect(page.locator("#progress")).to_have_text(
            "29%, 2 h 5 min left290 MB of 1.00 GB photos/1.raw"
        )
        await expect(page.locator("#layers li")).to_have_text(
            ["fibre 24.0 Mbit/s", "lte 8.00 Mbit/s", "demand"]
        )
        for part in ("progress", "#layers", "#stack", "#legend"):
            await expect(page.locator(part)).to_be_in_viewport(ratio=1)

        while None in (boxes := await page.evaluate(BOXES)):
            await anyio.sleep(0.1)
        fibre, lte, (demand, _) = boxes
        assert [5 * edge / demand for edge in (*fibre, *lte)] == pytest.approx([0, 3, 3, 4], abs=0.01)

        progress |= {"total_bytes": None, "seconds_left": None, "file": None}
        await expect(page.locator("#progress")).to_have_text("290 MB")
        await expect(page.locator("progress")).to_be_hidden()


def test_the_page_and_the_terminal_agree_on_when_a_capacity_is_known():
    html = files("splitter.telemetry").joinpath("page.html").read_text()
    assert re.findall(r"const TELLING_RATE = (\d+);", html) == [str(TELLING_RATE)]


@pytest.mark.anyio
async def test_the_way_back_appears_once_something_has_come_by_it(page):
    telemetry = Telemetry("tunnel")
    telemetry.on_round(record(link("fibre", 1000), link(MARKUP, 0)))
    async with telemetry.serving(("127.0.0.1", 0)) as (host, port):
        await page.goto(f"http://{host}:{port}/")
        await expect(page.locator("#links h2")).to_have_count(2)
        assert "receiv" not in (await page.locator("main").inner_text()).lower()

        fibre = link("fibre", 1000, receiving=6e6, received_bytes=5000)
        telemetry.on_round(record(fibre, link(MARKUP, 0, receiving=2e6)))
        await expect(page.locator("#layers-back li")).to_have_text(
            ["Receiving", "fibre 24.0 Mbit/s", f"{MARKUP} 8.00 Mbit/s"]
        )
        await expect(page.locator("#links section").first).to_contain_text("receiving24.0 Mbit/s")
        await expect(page.locator("#stack-back")).to_be_in_viewport(ratio=1)
        assert (await page.locator("path.back").first.bounding_box())["height"] > 40


@pytest.mark.anyio
async def test_the_charts_show_what_happened_before_the_page_was_opened(page):
    telemetry, now = Telemetry("send"), time.monotonic()
    for ago in range(200, 0, -1):
        telemetry.on_round(record(link(rate=10e6 if 50 < ago < 60 else 1e6), now=now - ago, seconds=1))
    assert len(list(telemetry.history())) in (120, 121)
    async with telemetry.serving(("127.0.0.1", 0)) as (host, port):
        await page.goto(f"http://{host}:{port}/")
        await expect(page.locator("#engine .scale").first).to_contain_text("0 to 88.0 Mbit/s")
        await expect(page.locator("#links .scale")).to_contain_text("0 to 92.0 Mbit/s")
