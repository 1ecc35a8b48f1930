"""`splitter seed serve` with real downloaders, in the lab."""

import contextlib
import random
import subprocess
import sys
import time

import pytest

from examples import web_seed_torrent
from tests.lab import FAR, Path, metric, scrape, wait_until
from tests.programs import need
from tests.seeding.swarm import (
    METRICS_PORT,
    PORT,
    Downloaders,
    endless_file,
    leech,
    mbit,
    peers_behind,
    serve,
)

pytestmark = pytest.mark.lab

FILES = {"one file.bin": 1_000_001, "album/é #1.ogg": 700_003, "album/empty": 0, "album/art/100%.png": 17}


def test_libtorrent_gets_both_kinds_of_torrent_from_the_web_seed_alone(make_lab, tmp_path):
    pytest.importorskip("libtorrent")
    lab, public = make_lab([Path(100)]), tmp_path / "public"
    for name, size in FILES.items():
        (public / name).parent.mkdir(parents=True, exist_ok=True)
        (public / name).write_bytes(random.Random(name).randbytes(size))
    server = serve(lab, public, 24)
    url = f"http://{lab.links[0].address}:{PORT}/"
    for each in public.iterdir():
        subprocess.run([sys.executable, web_seed_torrent.__file__, each, url], cwd=tmp_path, check=True)
    job = {"into": tmp_path / "got", "address": FAR, "seed": None}
    jobs = [job | {"torrent": each} for each in tmp_path.glob("*.torrent")]
    assert leech(lab.far, jobs).wait(60) == 0
    for name in FILES:
        assert (tmp_path / "got" / name).read_bytes() == (public / name).read_bytes()
    server.terminate()
    assert server.wait(10) == 0


@pytest.mark.alone
def test_the_budget_is_shared_max_min_fairly_as_peers_come_and_go(make_lab, tmp_path):
    lab = make_lab([Path(2), Path(6), Path(50), Path(50)])
    endless_file(tmp_path)
    server = serve(lab, tmp_path, 24)
    peers = [peers_behind(lab, index)[0] for index in range(4)]
    peers[2]["connections"] = 8

    with contextlib.closing(Downloaders(lab.far, peers)) as downloaders:

        def rates_are(fair):
            before = downloaders.sample()
            time.sleep(1)
            rates = mbit(before, downloaders.sample())
            return rates == pytest.approx(fair, rel=0.1) and 0.95 <= sum(rates) / 24 <= 1.02

        wait_until(lambda: rates_are([2, 6, 8, 8]), "fair shares", timeout=60)
        downloaders.leave(3)
        wait_until(lambda: rates_are([2, 6, 16, 0]), "the share to be used again", timeout=60)
        lab.links[1].black_hole()
        wait_until(lambda: rates_are([2, 0, 22, 0]), "a vanished peer's share to be used", timeout=25)

        page = scrape(lab.sender, METRICS_PORT)
        assert sum(metric(page, "splitter_seed_channels", link=each) for each in ("fast", "slow")) == 3
        subprocess.run([need("promtool"), "check", "metrics"], input=page, text=True, check=True)
        server.terminate()
        assert server.wait(10) == 0


def test_the_ipv6_wildcard_serves_curl_over_both_families(make_lab, tmp_path):
    lab = make_lab([Path(100)])
    (tmp_path / "note").write_text("hello")
    serve(lab, tmp_path, 24, host="[::]")
    for host in (lab.links[0].address, f"[{lab.links[0].address6}]"):
        assert lab.far.run([need("curl"), "-gsS", f"http://{host}:{PORT}/note"]).stdout == "hello"
