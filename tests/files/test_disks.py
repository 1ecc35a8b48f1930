"""The receiver on disks that are full, slow or short of features."""

import contextlib
import json
import os

import pytest

from tests.command import receiving, splitter, started, until
from tests.disks import NO_EXCLUSIVE_RENAME, NO_HARD_LINKS, fill, small_disk, with_faults
from tests.files.trees import MIB, contents, partial_bytes, plant, send


@pytest.mark.parametrize("receivers", [1, 2])
def test_without_hard_links_no_confirmed_file_is_overwritten(tmp_path, inbox, receivers):
    names = [str(number) for number in range(3)]
    # The delay opens the gap between looking for a name and taking it.
    faults = with_faults(NO_HARD_LINKS, NO_EXCLUSIVE_RENAME, "rename,renameat:delay_enter=700ms")
    with contextlib.ExitStack() as stack:
        urls = [stack.enter_context(receiving(inbox, under=faults)).url for _ in range(receivers)]
        for who in "ab":
            plant(tmp_path / who / "src", dict.fromkeys(names, who.encode()))
        senders = {
            who: stack.enter_context(started("send", tmp_path / who / "src", "--to", url, "--json"))
            for who, url in zip("ab", urls * 2, strict=False)
        }
        reports = {who: json.loads(sender.communicate()[0]) for who, sender in senders.items()}
    stored = contents(inbox)
    assert stored.keys() == {f"src/{name}" for name in names}
    for who, report in reports.items():
        confirmed = stored.keys() - {each["name"] for each in report["failed"]}
        assert {stored[name] for name in confirmed} <= {who.encode()}


@pytest.mark.parametrize("fault", ["utimensat:error=EPERM", "fchmod:error=ENOTSUP", "fsync:error=EINVAL"])
def test_a_share_that_keeps_no_times_or_modes_or_cannot_sync_a_folder_stores_files(source, inbox, fault):
    plant(source, {"file": b"x"})
    source.chmod(0o700)
    faults = with_faults(
        fault.replace("ENOTSUP", "EOPNOTSUPP"), only=inbox / "src" if "fsync" in fault else None
    )
    with receiving(inbox, under=faults) as receiver:
        assert [send(source, "--to", receiver.url)["files"] for _ in range(2)] == [1, 0]
    assert contents(inbox) == {"src/file": b"x"}


def test_files_that_do_not_all_fit_arrive_one_by_one(source, inbox):
    plant(source, {str(number): os.urandom(12 * MIB) for number in range(4)})
    with small_disk(inbox, 20) as disk, receiving(disk) as receiver:
        report = send(source, "--to", receiver.url, status=1)
        ((name, content),) = contents(disk).items()
    assert content == (source.parent / name).read_bytes()
    assert report["carried"] == 12 * MIB
    assert ["disk is full" in each["reason"] for each in report["failed"]] == [True] * 3


def test_partial_files_that_fill_the_disk_make_way_for_the_largest(source, inbox):
    plant(source, {str(number): os.urandom(12 * MIB) for number in range(4)})
    with small_disk(inbox, 60) as disk:
        with receiving(disk) as receiver, started("send", source, "--to", receiver.url, "--limit", "100Mbit"):
            until(lambda: partial_bytes(disk) > 18 * MIB)
        fill(disk)
        with receiving(disk) as receiver:
            assert send(source, "--to", receiver.url, status=1)["files"] >= 1


def test_a_full_disk_costs_no_payload(source, inbox):
    plant(source, {str(number): bytes(50_000) for number in range(600)})
    with small_disk(inbox, 1) as disk, receiving(disk, drain=True) as receiver:
        fill(disk)
        report = send(source, "--to", receiver.url, status=1)
    assert (len(report["failed"]), report["carried"]) == (600, 0)


def test_a_disk_that_hangs_does_not_look_like_dead_links(source, inbox):
    plant(source, {"file": os.urandom(60 * MIB)})
    with receiving(inbox, under=with_faults("pwrite64:delay_enter=4s:when=3")) as receiver:
        done = splitter("send", source, "--to", receiver.url, "--json")
    assert (done.returncode, done.stderr) == (0, "")
    assert contents(inbox / "src") == contents(source)


def test_a_receiver_on_the_senders_own_folder_gets_no_file_removed(source):
    plant(source, {"a/file": b"the only copy"})
    with receiving(source.parent) as receiver:
        report = send(source, "--to", receiver.url, "--remove-source-files", status=1)
        assert send(source, "--to", receiver.url)["already_there"] == 1
    assert "own folder" in report["failed"][0]["reason"]
    assert contents(source) == {"a/file": b"the only copy"}
