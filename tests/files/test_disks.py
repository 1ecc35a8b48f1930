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


@contextlib.contextmanager
def under_way(disk, *arguments, **options):
    """A slow sender, once 4 MiB of partial files are on the disk. It is killed at the end."""
    with started("send", *arguments, "--limit", "24Mbit", **options) as sender:
        until(lambda: partial_bytes(disk) > 4 * MIB)
        yield sender


@pytest.mark.parametrize("restarted", [False, True], ids=["the same receiver", "a new receiver"])
@pytest.mark.parametrize("existing", ["fail", "keep-both"])
def test_a_regenerated_file_gets_the_room_of_its_dead_partial_file(source, inbox, restarted, existing):
    plant(source, {"dump": os.urandom(18 * MIB)})
    os.utime(source / "dump", (0, 0))
    with small_disk(inbox, 20) as disk, contextlib.ExitStack() as stack:
        others = {"dump": b"older"} if existing == "keep-both" else {}
        plant(disk, others)
        command = source / "dump", "--existing", existing, "--to"
        receiver = stack.enter_context(receiving(disk))
        with under_way(disk, *command, receiver.url):
            plant(source, {"regenerated": (content := os.urandom(18 * MIB))})
        (source / "regenerated").replace(source / "dump")
        if restarted:
            stack.close()
            receiver = stack.enter_context(receiving(disk))
        send(*command, receiver.url)
        assert list(contents(disk).values()).count(content) == 1
        assert len(contents(disk)) == len(others) + 1


@pytest.mark.parametrize("piped", [False, True], ids=["after a file", "after a pipe"])
def test_standard_input_gets_the_room_of_a_dead_partial_file(source, inbox, piped):
    plant(source, {"dump": (content := os.urandom(18 * MIB))})
    with small_disk(inbox, 20) as disk, (source / "dump").open("rb") as pipe:
        first = ("-", "--name", "other") if piped else (source / "dump",)
        with receiving(disk) as receiver, under_way(disk, *first, "--to", receiver.url, stdin=pipe):
            receiver.kill()
        with receiving(disk) as receiver, (source / "dump").open("rb") as again:
            send("-", "--name", "dump", "--to", receiver.url, stdin=again)
        assert contents(disk) == {"dump": content}


def test_a_partial_file_of_another_name_keeps_its_room(source, inbox):
    plant(source, {"first": os.urandom(18 * MIB), "second": bytes(18 * MIB)})
    with small_disk(inbox, 20) as disk:
        with receiving(disk) as receiver, under_way(disk, source / "first", "--to", receiver.url):
            receiver.kill()
        with receiving(disk) as receiver:
            assert (
                "disk is full"
                in send(source / "second", "--to", receiver.url, status=1)["failed"][0]["reason"]
            )
            assert send(source / "first", "--to", receiver.url)["carried"] < 16 * MIB


@pytest.mark.parametrize("receivers", [1, 2])
def test_a_partial_file_that_is_being_written_keeps_its_room(tmp_path, inbox, receivers):
    plant(tmp_path, {"a/dump": (content := os.urandom(12 * MIB)), "b/dump": bytes(18 * MIB)})
    with small_disk(inbox, 20) as disk, contextlib.ExitStack() as stack:
        urls = [stack.enter_context(receiving(disk)).url for _ in range(receivers)]
        with under_way(disk, tmp_path / "a/dump", "--to", urls[0]) as first:
            assert send(tmp_path / "b/dump", "--to", urls[-1], status=1)["carried"] == 0
            assert first.wait() == 0
        assert contents(disk) == {"dump": content}


@pytest.mark.parametrize(("count", "size", "mib"), [(10, 4 * MIB, 50), (600, 64 << 10, 38)])
def test_replacements_wait_for_the_room_that_others_free(source, inbox, count, size, mib):
    plant(source, {str(number): os.urandom(size) for number in range(count)})
    with small_disk(inbox, mib) as disk, receiving(disk, "--allow-replace") as receiver:
        plant(disk / "src", {str(number): bytes(size) for number in range(count)})
        report = send(source, "--to", receiver.url, "--existing", "replace")
        assert contents(disk) == {f"src/{name}": content for name, content in contents(source).items()}
    assert report["carried"] == count * size


def test_the_waiting_files_of_a_killed_sender_take_no_room_from_its_next_run(source, inbox):
    names = [str(number) for number in range(4)]
    plant(source, dict.fromkeys(names, b"a" * 12 * MIB))
    with small_disk(inbox, 60) as disk, receiving(disk, "--allow-replace") as receiver:
        plant(disk, dict.fromkeys(names, bytes(11 * MIB)))
        options = "--to", receiver.url, "--existing", "replace"
        with under_way(disk, *source.iterdir(), *options):
            plant(source / "next", dict.fromkeys(names, b"b" * 11 * MIB))
        assert send(*(source / "next").iterdir(), *options)["files"] == 4
        assert {name: (disk / name).read_bytes() for name in names} == contents(source / "next")


def test_a_file_that_waits_in_vain_fails_and_the_old_one_stays(source, inbox):
    plant(source, {"fits": os.urandom(4 * MIB), "grown": bytes(12 * MIB)})
    with small_disk(inbox, 13) as disk, receiving(disk, "--allow-replace") as receiver:
        plant(disk, {"fits": bytes(3 * MIB), "grown": b"old"})
        command = source / "fits", source / "grown", "--existing", "replace", "--limit", "40Mbit"
        (failure,) = send(*command, "--to", receiver.url, status=1)["failed"]
        assert contents(disk) == contents(source) | {"grown": b"old"}
    assert (failure["name"], "disk is full" in failure["reason"]) == ("grown", True)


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
