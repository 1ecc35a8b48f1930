"""`splitter seed govern` against the real Transmission and qBittorrent."""

import os
import subprocess
from pathlib import Path

import pytest

from tests.lab import metric, scrape, wait_until
from tests.programs import SPLITTER
from tests.seeding.clients import CLIENTS, PASSWORD, PASSWORD_ENV
from tests.seeding.crowd import BUDGET_MBIT, PATHS, Crowd

pytestmark = [pytest.mark.lab, pytest.mark.parametrize("name", CLIENTS)]

METRICS_PORT = 9467


def govern(crowd, *arguments, **options):
    command = [SPLITTER, *crowd.client.govern_arguments(), "--rate", f"{BUDGET_MBIT}Mbit", *arguments]
    process = crowd.lab.sender.popen(
        [*command, "--metrics", f"127.0.0.1:{METRICS_PORT}"], env=PASSWORD_ENV, text=True, **options
    )
    crowd.lab.sender.wait_for_port(METRICS_PORT, process)
    return process


def test_governs_through_a_crash_and_a_client_restart_then_restores(make_lab, tmp_path, name):
    pytest.importorskip("libtorrent")
    lab = make_lab(PATHS)
    crowd = Crowd(lab, CLIENTS[name], tmp_path, mebibytes=128)
    client = crowd.client
    client.set_limit(crowd.torrents["popular"], 2500)
    own = client.limits()

    def wait_for_client(up):
        wait_until(
            lambda: metric(scrape(lab.sender, METRICS_PORT), "splitter_seed_client_up") == up, "the client"
        )

    def is_shared():
        popular, rare, slow = (
            (each or 0) * client.unit * 8e-6 for each in map(client.limits().get, crowd.torrents)
        )
        return (
            1 < slow < 3
            and rare == pytest.approx(2 * popular, rel=0.02)
            and 23.9 < popular + rare + slow < 24.1
        )

    crashed = govern(crowd, "--weight", "rare=2")
    crowd.arrive()
    wait_until(is_shared, "the slow torrent's share to go to the others, by weight", timeout=90)
    crashed.kill()
    crashed.wait()

    process = govern(crowd, stderr=subprocess.PIPE)
    wait_for_client(up=True)
    client.stop()
    wait_for_client(up=False)
    client.start()
    client.wait_until_seeding(3)
    wait_for_client(up=True)
    process.terminate()
    log = process.communicate()[1]
    assert process.returncode == 0, log
    assert client.limits() == own == {"popular": 2500, "rare": None, "slow": None}
    assert not list(Path(os.environ["XDG_STATE_HOME"]).rglob("*.json"))
    assert PASSWORD not in log


def test_a_wrong_password_ends_the_run_and_earns_no_ban(make_lab, tmp_path, name):
    host = make_lab([]).sender
    client = CLIENTS[name](host, tmp_path)
    command = [SPLITTER, *client.govern_arguments(), "--rate", "1Mbit"]
    result = host.run(command, env={"SPLITTER_CLIENT_PASSWORD": "hunter2"}, check=False)
    assert result.returncode == 2
    assert result.stderr.count("\n") == 1
    assert "refused the user name or password" in result.stderr
    assert "hunter2" not in result.stderr

    process = host.popen([*command, "--dry-run"], env=PASSWORD_ENV, stdout=subprocess.PIPE, text=True)
    assert process.stdout.readline() == "no active torrent to limit\n"
