"""Which files are sent, where they land, and what comes along."""

import os
import signal

import pytest

from tests.command import logged, only_line, receiving, splitter, started, until
from tests.files.trees import MIB, contents, partial_bytes, plant, send


def test_a_folder_in_the_url_is_made_and_cannot_lead_outside(source, inbox, url):
    plant(source, {"a": b"1"})
    for _ in range(2):
        report = send(source, "--to", f"{url}/2027-03-14/caf%C3%A9 x/", "--existing", "skip")
    assert (contents(inbox), report["already_there"]) == ({"2027-03-14/café x/src/a": b"1"}, 1)
    assert "--dir" in only_line(splitter("send", source, "--to", f"{url}/a/../../"), 2)
    assert "same folder" in only_line(splitter("send", source, "--to", f"{url}/a/", "--to", url), 2)


def test_exclusions_are_gitignore_patterns(source, inbox, url):
    kept = ["keep.log", "a/top", "a/cache", "b/c.txt"]
    plant(source, dict.fromkeys([*kept, "x.log", "a/y.log", "top", "cache/z", "b/cache/keep.log"], b""))
    send(source, "--to", url, *(f"--exclude={each}" for each in ("*.log", "!keep.log", "/top", "cache/")))
    assert contents(inbox / "src").keys() == set(kept)
    assert "--exclude" in only_line(splitter("send", source, "--to", url, "--exclude", "#notes"), 2)


@pytest.mark.parametrize(
    "listing",
    [
        b"a/1\r\n\r\n./b/\xc3\xa9 2\r\na/1",
        b".\0./a\0./a/1\0./b/\xc3\xa9 2\0",
        "a/1\nb/é 2\n".encode("utf-8-sig"),
        "a/1\r\nb/é 2\r\n".encode("utf-16"),
    ],
    ids=["crlf", "find", "bom", "utf-16"],
)
def test_a_list_chooses_files_which_keep_their_paths(source, tmp_path, listing):
    plant(source, {"a/1": b"", "a/unlisted": b"", "b/é 2": b""})
    (tmp_path / "list").write_bytes(listing)
    command = "--to", "tcp://127.0.0.1:1", "--dry-run", "--files-from", tmp_path / "list"
    assert send(*command, cwd=source)["names"] == ["a/1", "b/é 2"]
    assert send(source, *command)["names"] == ["src/a/1", "src/b/é 2"]


def test_a_listed_file_that_is_missing_fails_alone(source, inbox, url):
    plant(source, {"a/1": b"x"})
    report = send("--files-from", "-", "--to", url, input="gone\na/1\n", cwd=source, status=1)
    assert ([each["name"] for each in report["failed"]], contents(inbox)) == (["gone"], {"a/1": b"x"})
    assert "has .. in it" in only_line(splitter("send", "--files-from", "-", "--to", url, input="../x"), 2)


def test_a_dry_run_changes_nothing_at_either_end(source, inbox, url):
    plant(source, {"there": b"12", "new": b"345"})
    plant(inbox, {"src/there": b"?"})
    done = splitter("send", source, "--to", url, "--dry-run", "--existing", "skip")
    assert done.stdout.splitlines() == ["src/new", "Would send 1 file, 3 B; 1 skipped."]
    assert send(source, "--to", url, "--dry-run", "--remove-source-files")["files"] == 2
    assert (len(contents(source)), contents(inbox)) == (2, {"src/there": b"?"})


def test_only_what_is_safe_at_the_far_end_is_removed(source, inbox, url):
    plant(source, {"a/new": b"1", "same": b"2", "different": b"3", "open": b"4"})
    plant(inbox, {"src/same": b"2", "src/different": b"?"})
    os.link(source / "a/new", source / "twin")
    with (source / "open").open("ab"):
        report = send(source, "--to", url, "--remove-source-files", status=1)
    assert (contents(source), report["removed"]) == ({"different": b"3", "open": b"4"}, 3)
    assert sorted(each["name"] for each in report["failed"]) == ["src/different", "src/open"]


def test_folders_keep_their_permissions_and_times_and_are_private_from_the_start(source, inbox, url):
    plant(source, {"private/inner/file": bytes(MIB), "group/file": b""})
    (source / "empty").mkdir()
    modes = {"private": 0o700, "group": 0o750, "empty": 0o710, "private/inner": 0o755}
    for name, mode in modes.items():
        (source / name).chmod(mode)
        os.utime(source / name, (0, mode))
    with started("send", source, "--to", url, "--limit", "1Mbit"):
        until(lambda: partial_bytes(inbox) and (inbox / "src/group/file").exists())
        assert [path.stat().st_mode & 0o777 for path in inbox.glob(".*.part")] == [0o600]
        assert (inbox / "src/group").stat().st_mode & 0o777 == 0o750
    send(source, "--to", url)
    arrived = {name: (inbox / "src" / name).stat() for name in modes}
    assert {name: (each.st_mode & 0o777, each.st_mtime) for name, each in arrived.items()} == {
        name: (mode, mode) for name, mode in modes.items()
    }
    assert (inbox / "src/private/inner/file").stat().st_mode == (source / "private/inner/file").stat().st_mode


def test_a_sender_cannot_open_up_a_folder_that_the_receiver_keeps_private(source, inbox, url):
    (inbox / "src").mkdir(0o700)
    send(source, "--to", url)
    assert (inbox / "src").stat().st_mode & 0o777 == 0o700


@pytest.fixture
def links(source, tmp_path):
    plant(tmp_path, {"outside/file": b"far", "src/plain": b"near"})
    for name, target in {"file": "plain", "folder": "../outside", "broken": "gone", "loop": "."}.items():
        (source / name).symlink_to(target)
    os.mkfifo(source / "pipe")


@pytest.mark.parametrize(
    ("choice", "files", "failures"),
    [
        (None, {"file"}, {"folder": "--symlinks", "broken": "No such file", "loop": "--symlinks"}),
        ("copy", {"file", "folder/file"}, {"broken": "No such file", "loop": "never end"}),
        ("skip", set(), {}),
        ("keep", set(), {}),
    ],
)
def test_symbolic_links(source, inbox, url, links, choice, files, failures):
    report = send(source, "--to", url, *(["--symlinks", choice] if choice else []), status=1)
    reasons = {each["name"].removeprefix("src/"): each["reason"] for each in report["failed"]}
    assert reasons.pop("pipe") == "it is not a regular file"
    assert reasons.keys() == failures.keys() and all(failures[name] in reasons[name] for name in failures)
    assert contents(inbox / "src").keys() == {"plain", *files}
    kept = {path.name: os.readlink(path) for path in (inbox / "src").iterdir() if path.is_symlink()}
    assert len(kept) == 4 * (choice == "keep") and all(os.readlink(source / n) == kept[n] for n in kept)


def test_nothing_is_removed_through_a_link(source, tmp_path, url, links):
    send(source, "--to", url, "--symlinks", "copy", "--remove-source-files", "--exclude", "plain", status=1)
    assert contents(tmp_path / "outside") == {"file": b"far"}
    assert ((source / "file").is_symlink(), (source / "plain").exists()) == (False, True)


def test_a_kept_link_lets_no_later_file_land_outside(source, inbox, tmp_path):
    plant(tmp_path, {"outside/file": b"precious"})
    (source / "folder").symlink_to(tmp_path / "outside")
    (source / "file").symlink_to(tmp_path / "outside/file")
    before = (tmp_path / "outside").stat()
    with receiving(inbox, "--allow-replace") as receiver:
        send(source, "--to", receiver.url, "--symlinks", "keep")
        for path in source.iterdir():
            path.unlink()
        plant(source, {"folder/file": b"later", "file": b"later"})
        (source / "folder").chmod(0o700)
        report = send(source, "--to", receiver.url, "--existing", "replace", status=1)
    assert [each["name"] for each in report["failed"]] == ["src/folder/file"]
    assert (contents(tmp_path / "outside"), contents(inbox)) == (
        {"file": b"precious"},
        {"src/file": b"later"},
    )
    assert (tmp_path / "outside").stat().st_ctime_ns == before.st_ctime_ns


def test_verbose_names_each_file_at_both_ends(source, inbox):
    plant(source, {"photo": b"x"})
    with receiving(inbox, "-v") as receiver, started("send", source, "--to", receiver.url, "-v") as sender:
        assert logged(sender, "sent")["name"] == logged(receiver, "file stored")["name"] == "src/photo"


def test_a_timeout_ends_a_transfer_that_has_stopped_but_not_a_slow_one(source, inbox):
    plant(source, {"slow": bytes(300_000), "stuck": bytes(20 * MIB)})
    with receiving(inbox) as receiver:
        command = "--to", receiver.url, "--limit", "800kbit", "--timeout", "2s"
        assert send(source / "slow", *command)["seconds"] > 2
        with started("send", source / "stuck", *command, "-q") as sender:
            until(lambda: partial_bytes(inbox))
            receiver.send_signal(signal.SIGSTOP)
            assert "nothing has moved for 2 s" in sender.stderr.read().splitlines()[-1]
            assert sender.wait() == 1


def test_a_list_of_only_the_current_folder_sends_what_is_in_it(source, inbox, url):
    plant(source, {"a/1": b"1", "b": b"2"})
    assert send("--files-from", "-", "--to", url, input=".\n", cwd=source)["files"] == 2
    assert contents(inbox) == contents(source)
    assert "root folder" in only_line(splitter("send", "--files-from", "-", "--to", url, input="/\n"), 2)
