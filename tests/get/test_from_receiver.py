"""The real `get` from a real receiver."""

import hashlib
import json
import os
import re
import signal
import subprocess

import pytest

from tests.command import fetch, logged, only_line, receiving, splitter, started, until
from tests.files.trees import MIB, contents, partial_bytes, plant, send
from tests.get.trees import plant_odd_tree, portrait, report
from tests.programs import SPLITTER
from tests.released import UNTOLD_AND_OURS

TWO_LINKS = ("--via", "127.0.0.2", "--via", "127.0.0.3")


def test_an_odd_tree_goes_out_and_comes_back_identical(tmp_path, url, into):
    plant_odd_tree(tree := tmp_path / "tree")
    sent = send(tree, "--to", f"{url}/backup", "--symlinks", "keep")
    got = report("get", f"{url}/backup/tree/", "--into", into, *TWO_LINKS)
    assert portrait(into / "tree") == portrait(tree)
    assert (got["files"], got["bytes"]) == (sent["files"], sent["bytes"])
    again = report("get", f"{url}/backup/tree", "--into", into)
    assert (again["files"], again["already_there"], again["received_bytes"]) == (0, sent["files"], 0)


def test_urls_share_a_run_and_one_that_fails_stops_no_other(shelf, url, into):
    plant(shelf, {"a/1": b"1", "a/2.log": b"2", "a/cache/3": b"3", "b/c d": b"4"})
    os.mkfifo(shelf / "a/pipe")
    urls = f"{url}/a", f"{url}/gone", f"{url}/b/c%20d"
    got = report("get", *urls, "--into", into, "--exclude", "*.log", "--exclude", "/cache/", status=1)
    assert contents(into) == {"a/1": b"1", "c d": b"4"}
    assert {each["name"]: each["reason"] for each in got["failed"]} == {
        "gone": "cannot read it: No such file or directory",
        "a/pipe": "cannot read it: it is not a regular file",
    }


@pytest.mark.parametrize(
    ("existing", "counts", "left"),
    [
        ("fail", (0, 0, 3), [b"mine", b"mine"]),
        ("skip", (0, 3, 0), [b"mine", b"mine"]),
        ("keep-both", (3, 0, 0), [b"far!", b"longer", b"mine", b"mine"]),
        ("replace", (3, 0, 0), [b"far!", b"longer"]),
    ],
)
def test_a_taken_name(shelf, url, into, existing, counts, left):
    plant(shelf, {"a.txt": b"far!", "d/b": b"longer"})
    plant(into, {"a.txt": b"mine", "d/b": b"mine"})
    (shelf / "link").symlink_to("far")
    (into / "link").symlink_to("mine")
    urls = [f"{url}/{name}" for name in ("a.txt", "d", "link")]
    got = report("get", *urls, "--into", into, "--existing", existing, status=int(existing == "fail"))
    assert (got["files"], got["skipped"], len(got["failed"])) == counts
    assert sorted(contents(into).values()) == left
    assert len(got["renamed"]) == 3 * (existing == "keep-both")
    assert not any("receiver" in each["reason"] for each in got["failed"])


def test_a_file_gets_its_name_only_with_the_right_hash(shelf, url, into):
    plant(shelf, {"d/file": (content := os.urandom(MIB))})
    right = hashlib.sha256(content).hexdigest()
    assert right in only_line(splitter("get", f"{url}/d/file", "--into", into, "--sha256", "0" * 64), 1)
    assert "not a regular file" in only_line(
        splitter("get", f"{url}/d", "--into", into, "--sha256", right), 1
    )
    assert not os.listdir(into)
    done = splitter("get", f"{url}/d/file", "--sha256", right, cwd=into)
    assert done.stdout.startswith("Got 1 file")
    assert contents(into) == {"file": content}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["ftp://host/a"], "must start with"),
        (["me@host:a"], "ssh://me@host/~/a"),
        (["tcp://127.0.0.1:1/a/../b"], "no part of it may be"),
        (["tcp://127.0.0.1:1/a", "--sha256", "abc"], "64 hex digits"),
        (["tcp://127.0.0.1:1/a", "tcp://127.0.0.1:1/b", "--into", "-"], "one URL"),
    ],
)
def test_bad_usage(words, cause):
    assert cause in only_line(splitter("get", *words), 2)


def test_a_bare_name_is_got_from_the_configs_receiver(tmp_path, shelf, url, into):
    plant(shelf, {"backup/a %41": b"1"})
    (config := tmp_path / "splitter.toml").write_text(f'[[link]]\nto = "{url}/backup"\n')
    report("get", "a %41", "--config", config, "--into", into)
    assert contents(into) == {"a %41": b"1"}


def test_nothing_is_read_without_the_flag_or_from_an_older_receiver(shelf, into, second_release):
    plant(shelf, {"file": b"secret"})
    with receiving(shelf) as receiver:
        assert "--allow-read" in only_line(splitter("get", f"{receiver.url}/file", "--into", into), 1)
    with receiving(shelf, program=second_release) as old:
        assert f"too old for get ({UNTOLD_AND_OURS})" in only_line(
            splitter("get", f"{old.url}/file", "--into", into), 1
        )
        (into / "new").write_bytes(b"1")
        assert "too old for verify" in only_line(splitter("verify", into / "new", "--to", old.url), 1)
    assert (os.listdir(into), os.listdir(shelf)) == (["new"], ["file"])


def test_the_private_key_must_not_be_readable(shelf):
    words = "--listen", "tls://127.0.0.1:0", "--dir", shelf, "--cert-file", shelf / "both.pem"
    assert "private key" in only_line(splitter("receive", *words, "--allow-read"), 2)


def test_init_passes_the_grant_on(tmp_path):
    places = "--config-dir", tmp_path / "etc", "--dir", tmp_path / "in"
    done = splitter("init", "receiver", "--host", "127.0.0.1", *places, "--allow-read")
    assert re.search(r"splitter receive .* --allow-read", done.stderr, re.DOTALL)


def test_after_a_kill_the_rest_is_got_at_the_rate_and_the_metrics_show_it(shelf, url, into):
    plant(shelf, {"file": os.urandom(size := 16 * MIB)})
    with started(
        "get", f"{url}/file", "--into", into, "--rate", "16Mbit", "--metrics", "127.0.0.1:0"
    ) as first:
        page = logged(first, "serving metrics")["url"].removesuffix("/metrics").rstrip("/")
        until(lambda: partial_bytes(into) > MIB)
        status = until(
            lambda: (now := json.loads(fetch(f"{page}/status")))["progress"]["total_bytes"] and now
        )
        assert (status["role"], status["progress"]["total_bytes"]) == ("get", size)
        assert 0 < status["progress"]["done_bytes"] < size
        until(
            lambda: re.search(r"^splitter_link_received_bytes_total\S+ [1-9]", fetch(f"{page}/metrics"), re.M)
        )
        held = partial_bytes(into)
    assert not (into / "file").exists()
    got = report("get", f"{url}/file", "--into", into)
    assert contents(into) == contents(shelf)
    assert got["received_bytes"] == size - got["resumed_bytes"] < size - held + size * 0.02


@pytest.mark.parametrize("piping", [False, True])
def test_a_restarted_receiver_is_survived(tmp_path, shelf, into, piping):
    plant(shelf, {"d/file": os.urandom(4 * MIB), "d/small": b"1"})
    out = tmp_path / "out"
    with receiving(shelf, "--allow-read") as first, out.open("wb") as sink:
        words = (f"{first.url}/d/file", "--into", "-") if piping else (f"{first.url}/d", "--into", into)
        with started("get", *words, "--limit", "24Mbit", "--json", stdout=sink) as getter:
            until(lambda: max(partial_bytes(into), out.stat().st_size) > MIB)
            first.kill()
            first.wait()
            with receiving(shelf, "--allow-read", listen=first.url):
                errors = getter.communicate()[1]
    assert getter.returncode == 0, errors
    got = json.loads(errors.splitlines()[-1] if piping else out.read_text())
    assert (got["files"], got["already_there"], got["resumed_bytes"]) == (2 - piping, 0, 0)
    assert got["received_bytes"] < 4.5 * MIB
    assert out.read_bytes() == contents(shelf)["d/file"] if piping else contents(into) == contents(shelf)


def test_a_pipe_gets_the_file_in_order_and_a_reader_that_stops_holds_the_receiver_back(shelf, url):
    plant(shelf, {"file": (content := os.urandom(96 * MIB))})
    command = [SPLITTER, "get", f"{url}/file", "--into", "-", *TWO_LINKS]
    assert subprocess.run(command, capture_output=True, check=True).stdout == content
    with started(*command[1:], "--metrics", "127.0.0.1:0") as stuck:
        page = logged(stuck, "serving metrics")["url"].removesuffix("/metrics").rstrip("/")
        status = until(
            lambda: (now := json.loads(fetch(f"{page}/status")))["idle"] and now["received_bytes"] and now
        )
        assert status["received_bytes"] < 64 * MIB
        stuck.send_signal(signal.SIGINT)
        assert stuck.wait() == 130
    with started(*command[1:], "-q") as unread:
        unread.stdout.close()
        assert (unread.wait(), unread.stderr.read()) == (
            1,
            "splitter: file: cannot write it out: Broken pipe\n",
        )


def test_a_dear_link_is_spared_and_a_cap_holds(shelf, url, into):
    plant(shelf, {"small": os.urandom(2 * MIB), "large": os.urandom(64 * MIB)})
    terms = "--priority", "1", "--priority", "2", "--rate", "16Mbit"
    cheap, dear = report("get", f"{url}/small", "--into", into, *TWO_LINKS, *terms)["links"]
    assert dear["received_bytes"] < 0.1 * cheap["received_bytes"]
    cap = "--monthly-cap", "127.0.0.3=4MB", "--limit", "127.0.0.2=250Mbit"
    _, capped = report("get", f"{url}/large", "--into", into, *TWO_LINKS, *cap)["links"]
    assert 0 < capped["received_bytes"] < capped["used_bytes"] <= 4_000_000
    assert contents(into) == contents(shelf)


@pytest.mark.parametrize("order", [1, -1])
def test_a_server_that_fails_stops_no_other(tmp_path, shelf, url, into, order):
    plant(shelf, {"a": b"1"})
    with receiving(tmp_path / "other", "--allow-read", env=os.environ | {"SPLITTER_TOKEN": "x"}) as other:
        got = report("get", *[f"{other.url}/b", f"{url}/a"][::order], "--into", into, status=1)
    assert ([each["name"] for each in got["failed"]], contents(into)) == (["b"], {"a": b"1"})


def test_urls_do_not_replace_each_other(shelf, url, into):
    plant(shelf, {"d/a": b"1", "e/a": b"2"})
    words = "--into", into, "--existing", "replace"
    assert "both arrive as a" in only_line(splitter("get", f"{url}/d/a", f"{url}/e/a", *words), 2)
    assert "get it alone" in only_line(splitter("get", f"{url}/d/a", url, *words), 2)
    assert report("get", f"{url}/d", f"{url}/d/", *words)["files"] == 1


def test_a_closed_output_is_no_success(shelf, url):
    plant(shelf, {"a": b"1"})
    done = splitter("get", f"{url}/a", "--into", "-", preexec_fn=lambda: os.close(1))
    assert "standard output is closed" in only_line(done, 2)


def test_a_link_with_a_date_in_its_name_is_kept_beside_another(shelf, url, into):
    into.mkdir()
    (shelf / (name := "a.20200101T000000Z")).symlink_to("far")
    (into / name).symlink_to("mine")
    report("get", f"{url}/{name}", "--into", into, "--existing", "keep-both")
    assert sorted(map(os.readlink, into.iterdir())) == ["far", "mine"]


def test_the_partial_file_of_an_earlier_version_is_removed(shelf, url, into):
    plant(shelf, {"file": os.urandom(16 * MIB)})
    with started("get", f"{url}/file", "--into", into, "--rate", "8Mbit"):
        until(lambda: partial_bytes(into))
    plant(shelf, {"file": (content := os.urandom(MIB))})
    report("get", f"{url}/file", "--into", into)
    assert (os.listdir(into), (into / "file").read_bytes()) == (["file"], content)
