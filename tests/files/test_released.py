"""The earlier releases and this one, at either end."""

import filecmp
import json
import os
import pathlib
import re

import pytest

from splitter.common.release import RELEASE
from tests.command import logged, only_line, receiving, splitter, started, until
from tests.daemon.site import visible
from tests.disks import with_faults
from tests.files.trees import MIB, contents, partial_bytes, plant, send
from tests.lab import Path, wait_until
from tests.programs import SPLITTER
from tests.released import UNTOLD, UNTOLD_AND_OURS


@pytest.fixture
def program(released, second_release):
    return {"old": released, "second": second_release, "new": SPLITTER}


@pytest.mark.parametrize(
    ("sender", "receiver"), [("old", "new"), ("new", "old"), ("second", "new"), ("new", "second")]
)
def test_old_and_new_ends_work_together(source, inbox, program, sender, receiver):
    plant(source, {"a/small": b"x", "a/empty": b"", "large": os.urandom(3 * MIB)})
    (source / "folder").mkdir()
    with receiving(inbox, program=program[receiver]) as far:
        command = {"program": program[sender]}
        links = "--to", far.url, "--to", far.url
        assert send(source, *links, **command)["files"] == 3
        assert contents(inbox / "src") == contents(source) and (inbox / "src/folder").is_dir()
        assert [send("-", *links, input="piped", **command)["files"] for _ in range(2)] == [1, 0]
        plant(source, {"a/small": b"y"})
        again = send(source, *links, status=1, **command)
    assert (again["already_there"], again["carried"]) == (2, 0)
    assert "a different file" in again["failed"][0]["reason"]


@pytest.mark.parametrize(("other", "version"), [("old", UNTOLD), ("second", UNTOLD), ("new", RELEASE)])
def test_either_end_names_the_others_version(source, inbox, program, other, version):
    with receiving(inbox, program=program[other]) as far:
        assert f"it is {version}; this splitter is {RELEASE}" in splitter("doctor", "--to", far.url).stdout
    plant(source, {"file": b"x"})
    with receiving(inbox, "-v") as far:
        send(source, "--to", far.url, program=program[other])
        assert logged(far, "sender connected")["version"] == version


def test_an_old_sender_cannot_fill_the_memory_of_a_receiver_whose_disk_hangs(source, inbox, released):
    plant(source, {"file": os.urandom(MIB) * 250})
    with receiving(inbox, under=with_faults("pwrite64:delay_enter=3s:when=1")) as far:
        send(source / "file", "--to", far.url, program=released)
        peak_kib = re.search(r"VmHWM:\s*(\d+)", pathlib.Path(f"/proc/{far.pid}/status").read_text())[1]
    assert filecmp.cmp(source / "file", inbox / "file", shallow=False)
    assert int(peak_kib) << 10 < 200 * MIB


@pytest.mark.parametrize(("sender", "receiver"), [("new", "new"), ("old", "new"), ("new", "old")])
def test_a_partial_file_of_the_release_is_resumed(source, inbox, program, sender, receiver):
    plant(source, {"file": os.urandom(12 * MIB)})
    with (
        receiving(inbox, program=program["old"]) as far,
        started("send", source / "file", "--to", far.url, "--limit", "40Mbit", program=program["old"]),
    ):
        until(lambda: partial_bytes(inbox) > 3 * MIB)
    with receiving(inbox, program=program[receiver]) as far:
        assert send(source / "file", "--to", far.url, program=program[sender])["carried"] < 10 * MIB
    assert contents(inbox) == contents(source)


def test_the_usage_that_the_release_booked_still_counts(source, url, released, tmp_path, monkeypatch):
    def booked():
        (days,) = json.loads((tmp_path / "usage.json").read_text())["links"].values()
        return sum(days.values())

    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    plant(source, {"first": bytes(MIB), "second": bytes(MIB)})
    send(source / "first", "--to", url, "--monthly-cap", "1GB", program=released)
    before = booked()
    assert "cap is used up" in splitter("send", source / "second", "--to", url, "--monthly-cap", "1MB").stderr
    send(source / "second", "--to", url, "--monthly-cap", "1GB")
    assert MIB < before < booked() - MIB


def test_new_options_work_with_an_old_receiver_or_say_why_not_in_one_line(source, inbox, released):
    plant(source, {"a": b"new", "b": b"new"})
    plant(inbox, {"day/src/a": b"old"})
    with receiving(inbox, program=released) as far:
        command = "send", source, "--to", f"{far.url}/day/"
        refusal = only_line(splitter(*command, "--existing", "replace"), 1)
        assert f"too old for replacing files ({UNTOLD_AND_OURS})" in refusal
        warning = only_line(splitter(*command, "--existing", "skip", "-q"), 0)
        assert "too old to skip" in warning and UNTOLD_AND_OURS in warning
        assert splitter(*command, "--existing", "keep-both", "--remove-source-files").returncode == 0
        assert sorted(contents(inbox / "day/src").values()) == [b"new", b"new", b"old"]
        (source / "link").symlink_to("a")
        assert "too old for --symlinks keep" in only_line(splitter(*command, "--symlinks", "keep"), 1)


@pytest.mark.lab
@pytest.mark.parametrize(("daemon", "receiver"), [("old", "new"), ("new", "old")])
def test_either_new_end_saves_a_spool_that_is_the_receivers_folder(make_site, program, daemon, receiver):
    site = make_site([Path(40)])
    site.inbox = site.spool
    site.drop("file", b"the only copy")
    site.receiver(program=program[receiver])
    site.daemon(program=program[daemon])
    wait_until(lambda: "own folder" in site.log() or not visible(site.spool), "a verdict")
    assert (site.spool / "file").read_bytes() == b"the only copy"
