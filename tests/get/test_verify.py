"""The real `verify`."""

import os

import pytest

from tests.command import only_line, receiving, splitter
from tests.files.trees import MIB, plant, send
from tests.get.trees import flip_a_byte, plant_odd_tree, portrait, report
from tests.servers import BUCKET, nginx, rclone_s3


def test_a_receiver_shows_what_is_missing_or_different_and_nothing_changes(tmp_path, shelf):
    plant_odd_tree(tree := tmp_path / "tree")
    plant(tree, {"a.log": b"left out"})
    with receiving(shelf, "--allow-replace") as receiver:
        words = tree, "--contents", "--symlinks", "keep", "--exclude", "*.log", "--to", f"{receiver.url}/b"
        assert report("verify", *words, status=1)["identical"] == 0
        assert not os.listdir(shelf)
        sent = send(*words)
        assert report("verify", *words)["identical"] == sent["files"]
        flip_a_byte(shelf / "b/deep/er/large")
        flip_a_byte(shelf / "b/run")
        (shelf / "b/empty").write_bytes(b"longer")
        (shelf / "b/odd/a b").unlink()
        (shelf / "b/hollow").rmdir()
        (shelf / "b/nowhere").unlink()
        (shelf / "b/nowhere").symlink_to("elsewhere")
        before = portrait(tmp_path)
        done = splitter("verify", *words)
        assert portrait(tmp_path) == before
    *findings, summary = done.stdout.splitlines()
    assert (done.returncode, sorted(findings)) == (
        1,
        [
            *(f"different: {name}" for name in ("deep/er/large", "empty", "nowhere", "run")),
            *(f"missing: {name}" for name in ("hollow/", "odd/a b")),
        ],
    )
    assert "2 missing; 4 different" in summary


def test_cannot_tell_is_no_success(tmp_path, shelf, url):
    plant(tmp_path, {"tree/d/file": b"1", "elsewhere/file": b"1"})
    os.mkfifo(tmp_path / "tree/pipe")
    (shelf / "tree").mkdir()
    (shelf / "tree/d").symlink_to(tmp_path / "elsewhere")
    found = report("verify", tmp_path / "tree", "--to", url, status=1)
    assert sorted(each["name"] for each in found["cannot_tell"]) == ["tree/d/file", "tree/pipe"]
    assert (found["identical"], found["missing"], found["different"]) == (0, [], [])


def test_standard_input_is_compared_too(shelf, url):
    plant(shelf, {"dump": b"a" * MIB})
    for text, status in ("a" * MIB, 0), ("a" * (MIB + 1), 1), ("a" * (MIB - 1), 1):
        found = report("verify", "-", "--name", "dump", "--to", url, input=text, status=status)
        assert found["different"] == ["dump"] * status


@pytest.mark.parametrize("serve", [rclone_s3, nginx])
def test_a_server_is_read_back_whatever_its_etag_and_the_register_say(tmp_path, monkeypatch, serve):
    files = {"large": os.urandom(6 * MIB), "small é": b"12", "same": b"3", "empty": b"", "longer": b"4"}
    plant(tree := tmp_path / "tree", files)
    with serve(tmp_path / "server") as server:
        for name, value in server.env.items():
            monkeypatch.setenv(name, value)
        words = tree, "--to", f"s3://{BUCKET}/" if serve is rclone_s3 else f"{server.url}/"
        send(*words)
        found = report("verify", *words)
        assert (found["identical"], found["downloaded_bytes"]) == (5, 6 * MIB + 4)
        flip_a_byte(server.root / "tree/large")
        flip_a_byte(server.root / "tree/small é")
        plant(tree, {"longer": b"44", "new/file": b"5"})
        before = portrait(server.root)
        monkeypatch.setenv("STATE_DIRECTORY", str(state := tmp_path / "state"))
        found = report("verify", *words, status=1)
        assert portrait(server.root) == before
    assert sorted(found["different"]) == ["tree/large", "tree/longer", "tree/small é"]
    assert (found["identical"], found["missing"], found["cannot_tell"]) == (2, ["tree/new/file"], [])
    assert set(os.listdir(state)) <= {"usage.json", "uplinks.json"}


def test_a_destination_that_cannot_be_read_says_so(tmp_path):
    (file := tmp_path / "file").write_bytes(b"1")
    with nginx(tmp_path / "server", settings="if ($request_method != PUT) { return 405; }") as server:
        send(file, "--to", to := f"{server.url}/")
        (doubt,) = report("verify", file, "--to", to, status=1)["cannot_tell"]
        assert doubt == {"name": "file", "reason": "the server shows no names"}
        assert "POSTed" in only_line(splitter("verify", file, "--to", to, "--method", "POST"), 2)
        assert "tus has no way" in only_line(splitter("verify", file, "--to", f"tus+{to}"), 2)
