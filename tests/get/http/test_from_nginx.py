"""`get` from a stock server."""

import hashlib
import json
import os
import signal
import subprocess

import pytest
import trustme

from tests.command import fetch, logged, started, until
from tests.files.trees import MIB, contents, partial_bytes, plant
from tests.get.http.site import BOTH, FIRST, SECOND, get
from tests.lab import Path, Way, pinging, wait_until
from tests.programs import SPLITTER
from tests.servers import nginx

CONTENT = os.urandom(8 * MIB)


@pytest.fixture
def server(tmp_path):
    with nginx(tmp_path / "nginx") as server:
        plant(server.root, {"file": CONTENT})
        os.utime(server.root / "file", (0, 1_600_000_000))
        yield server


def test_several_files_and_one_that_is_missing(server, into):
    plant(server.root, {"empty": b"", "a b": b"x"})
    urls = [f"{server.url}/{name}" for name in ("empty", "a%20b", "gone?key=not-for-the-log")]
    result = get(f"{server.url}/file", into, *urls, *BOTH, status=1)
    assert contents(into) == contents(server.root)
    assert (into / "file").stat().st_mtime == 1_600_000_000
    assert result["failed"] == [{"name": "gone", "reason": "the server answered 404 Not Found"}]
    assert "not-for-the-log" not in str(result)


@pytest.mark.parametrize("hashed", [False, True])
def test_a_name_that_is_taken(server, into, hashed):
    words = f"{server.url}/file", into, *("--sha256", hashlib.sha256(CONTENT).hexdigest()) * hashed
    plant(into, {"file": CONTENT})
    assert get(*words)["already_there"] == 1
    plant(into, {"file": (other := CONTENT[::-1])})
    assert "add --existing" in get(*words, status=1)["stderr"]
    assert get(*words, "--existing", "skip")["skipped"] == 1
    assert get(*words, "--existing", "keep-both")["files"] == 1
    assert contents(into) == {"file": other, "file.20200913T122640Z": CONTENT}
    get(*words, "--existing", "replace")
    assert contents(into)["file"] == CONTENT


def test_standard_output_is_in_order_and_waits_for_its_reader(server, tmp_path):
    plant(server.root, {"long": CONTENT * 12})
    command = [SPLITTER, "get", f"{server.url}/long", "--into", "-", "-q", *BOTH]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert all(process.stdout.read(len(CONTENT)) == CONTENT for _ in range(12))
        assert (process.stdout.read(), process.wait()) == (b"", 0)


def test_https_is_verified_and_never_left_for_http(site, tmp_path, into):
    authority, ca, pem = trustme.CA(), tmp_path / "ca", tmp_path / "pem"
    authority.cert_pem.write_to_path(ca)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    settings = f"ssl_certificate {pem}; ssl_certificate_key {pem}; rewrite ^/away {site.url} redirect;"
    with nginx(tmp_path / "nginx", settings=settings, tls=True) as server:
        plant(server.root, {"file": CONTENT})
        assert "the certificate is not trusted" in get(f"{server.url}/file", into, status=1)["stderr"]
        result = get(f"{server.url}/file", into, f"{server.url}/away", "--ca-file", ca, *BOTH, status=1)
    reason = "it redirects to something other than an https:// URL"
    assert result["failed"] == [{"name": "away", "reason": reason}]
    assert contents(into) == {"file": CONTENT} and not site.asked


def test_metrics_count_what_has_arrived(site, into):
    def only_the_start(asked):
        if asked.number:
            site.closing.wait()
        return site.correct(asked, (0, 1000))

    site.answer = only_the_start
    with started("get", site.url, "--into", into, "--via", FIRST, "--metrics", "127.0.0.1:0") as process:
        page = logged(process, "serving metrics")["url"]
        delivered = f'splitter_link_delivered_bytes_total{{link="{FIRST}"}} 1000.0'
        until(lambda: delivered in fetch(page + "metrics"))
        assert 'splitter_info{role="get"} 1.0' in fetch(page + "metrics")
        assert json.loads(fetch(page + "status"))["links"][0]["delivered_bytes"] == 1000


def test_a_killed_download_resumes(server, into):
    with started("get", f"{server.url}/file", "--into", into, "--limit", "40Mbit") as process:
        until(lambda: partial_bytes(into) > 3 * MIB)
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert not (into / "file").exists()
    assert get(f"{server.url}/file", into)["resumed_bytes"] > 2 * MIB
    assert contents(into) == {"file": CONTENT}


def test_a_limit_holds_on_a_path_too_short_for_windows(server, into):
    assert get(f"{server.url}/file", into, "--limit", "40Mbit")["seconds"] > 0.75 * len(CONTENT) / 5e6


def test_a_link_in_reserve_carries_nothing(server, into):
    result = get(f"{server.url}/file", into, *BOTH, "--priority", f"{SECOND}=2", "--rate", "40Mbit")
    assert result["links"][1]["delivered_bytes"] < len(CONTENT) / 10


def test_a_monthly_cap_is_kept(server, into):
    result = get(f"{server.url}/file", into, "--via", FIRST, "--monthly-cap", "300kB", status=1)
    assert "monthly cap is used up" in result["stderr"]
    assert 0 < partial_bytes(into) <= 310_000


@pytest.mark.lab
def test_a_black_holed_link_is_survived(make_lab, tmp_path, into):
    lab = make_lab([Path(up=Way(10, 5), down=Way(20, 5))] * 2)
    with nginx(tmp_path / "nginx", lab) as server:
        plant(server.root, {"file": CONTENT})
        getter = lab.sender.popen(
            [SPLITTER, "get", f"{server.url}/file", "--into", into, "--via", "auto", "-q"]
        )
        wait_until(lambda: partial_bytes(into) > 3 * MIB, "a part of the file")
        lab.links[0].black_hole()
        assert getter.wait() == 0
    assert contents(into) == {"file": CONTENT}


@pytest.mark.lab
@pytest.mark.alone
def test_the_receive_window_keeps_the_queue_short(make_lab, tmp_path, into):
    lab = make_lab([Path(up=Way(10, 10), down=Way(16, 10, queue_ms=1000))], congestion="cubic")
    with nginx(tmp_path / "nginx", lab) as server:
        plant(server.root, {"file": CONTENT})
        with pinging(lab) as (pings,):
            lab.sender.run([SPLITTER, "get", f"{server.url}/file", "--into", into, *lab.vias()])
    # Left alone, CUBIC fills the whole second.
    assert pings.percentile(75) < 150
