"""The real `verify`."""

import os

from tests.command import receiving, splitter
from tests.files.trees import MIB, plant, send
from tests.get.trees import flip_a_byte, plant_odd_tree, portrait, report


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
