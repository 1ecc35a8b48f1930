import pytest
from playwright.async_api import async_playwright, expect

from splitter.engine.channel import State
from splitter.telemetry.hub import Telemetry
from tests.programs import need
from tests.telemetry.records import LOSSY, link, record

MARKUP = '<img src=x onerror="document.title=1"><b>lte</b>'


@pytest.mark.anyio
async def test_the_page_plots_each_link_and_shows_markup_as_text():
    chromium = need("chromium")
    telemetry = Telemetry("daemon")
    telemetry.add_status("spool", lambda: {"waiting_bytes": 3000, "last": MARKUP})
    telemetry.on_round(
        record(
            link("fibre", 4e6, upper=4.5e6, condition=LOSSY), link(MARKUP, 0, state=State.DOWN, reason=MARKUP)
        )
    )
    requests, errors = [], []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        )
        page = await browser.new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        expect.set_options(timeout=30_000)
        async with telemetry.serving(("127.0.0.1", 0)) as (host, port):
            await page.goto(f"http://{host}:{port}/")
            await expect(page.locator("#links h2")).to_have_text(["fibre", MARKUP])
            await expect(page.locator(".reason").last).to_have_text(MARKUP)
            await expect(page.locator("#sections dd")).to_have_text(["3.00 kB", MARKUP])
            await expect(page.locator(".condition dd")).to_have_text(
                ["24 ms", "1.5%", "8 ms", "loss", *"––––"]
            )
            assert await page.locator("img, b").count() == 0

            telemetry.on_round(record(link("fibre", 1e6)))
            await expect(page.locator("#links h2")).to_have_text(["fibre"])
            await expect(page.locator("#links")).to_contain_text("≥ 8.00 Mbit/s")
            share = await page.locator(".share").bounding_box()
            assert share["height"] > 40, "the plot shows the allocation falling to a quarter"

        await expect(page.locator("#problems")).to_contain_text("not answering")
        await browser.close()
    assert errors == []
    assert set(requests) == {f"http://{host}:{port}/", f"http://{host}:{port}/status"}
