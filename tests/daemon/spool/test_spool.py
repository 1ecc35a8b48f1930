"""The spool on real folders, before a destination that the test scripts."""

import errno
import json
import os
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

import anyio
import pytest
from structlog.testing import capture_logs

from splitter.common.errors import DeliveryError, SplitterError
from splitter.common.proof import Existing, Risk
from splitter.daemon.spool import backlog, clearing, spool
from splitter.daemon.spool.file import SpoolFile
from splitter.daemon.spool.report import spool_problem, spool_status
from splitter.daemon.spool.spool import Spool, SpoolSettings
from splitter.daemon.spool.watch import Watcher
from splitter.send import removal, writers
from splitter.send.carrier import NameTaken
from splitter.send.existing import written_receipt
from splitter.send.source import Source
from tests.lab import wait_until

pytestmark = pytest.mark.anyio


class Destination:
    concurrency = 4

    def __init__(self):
        self.got = []
        self.after = lambda item: None

    async def deliver(self, item, for_removal):
        with Source(item) as source:
            content = source.read_at(0, source.size)
        await anyio.lowlevel.checkpoint()
        if item.existing is Existing.FAIL and dict(self.got).get(item.name, content) != content:
            raise NameTaken("a different file of that name exists")
        self.after(item)
        self.got.append((item.name, content))
        return written_receipt(len(content))


@pytest.fixture(autouse=True)
def hurry(monkeypatch):
    for name in ("WRITER_POLL_SECONDS", "FIRST_RETRY_SECONDS", "MAX_RETRY_SECONDS"):
        monkeypatch.setattr(spool, name, 0.01)
    monkeypatch.setattr(backlog, "CENSUS_SECONDS", 0.02)
    monkeypatch.setattr(backlog, "CENSUS_CPU_SHARE", 0.5)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "spool").mkdir()
    return tmp_path / "spool"


@pytest.fixture
def far():
    return Destination()


@asynccontextmanager
async def running(folder, far, archive=None, settle=0.0, existing=Existing.FAIL, **settings):
    watched = Spool(SpoolSettings(folder, archive, settle, existing, **settings), far)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(watched.run)
        yield watched
        tasks.cancel_scope.cancel()


async def until(condition):
    with anyio.fail_after(20):
        while not condition():
            await anyio.sleep(0.005)


async def until_watched(watched):
    await until(lambda: watched.backlog.watcher._prefixes)


def drop(folder, name, content=b"x"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(".draft")
    draft.write_bytes(content)
    draft.rename(path)


def names(folder):
    return {os.path.relpath(f"{top}/{name}", folder) for top, _, files in os.walk(folder) for name in files}


async def pass_by(folder, far):
    """Send other files through, so that whatever is going to be taken has been."""
    for _ in range(3):
        drop(folder, "marker")
        await until(lambda: not (folder / "marker").exists())
    far.got = [each for each in far.got if each[0] != "marker"]


async def test_old_and_new_files_go_with_their_subfolders(folder, far):
    odd = ["n" * 255, os.fsdecode(b"caf\xe9"), "new\nline", "a/b/c/deep"]
    drop(folder, "before/one", b"")
    async with running(folder, far):
        await until(lambda: far.got)
        for name in odd:
            drop(folder, name)
        await until(lambda: not names(folder))
    assert sorted(far.got) == sorted([("before/one", b""), *((name, b"x") for name in odd)])


async def test_dot_and_partial_names_wait_for_their_rename(folder, far):
    waiting = {".a", "b.part", "c.TMP", "d~", ".git/e", "f.partial/g"}
    async with running(folder, far):
        for name in waiting:
            drop(folder, name)
        await pass_by(folder, far)
        assert (far.got, names(folder)) == ([], waiting)
        (folder / "f.partial").rename(folder / "f")
        await until(lambda: far.got == [("f/g", b"x")])


@pytest.mark.parametrize("leases", [True, False])
@pytest.mark.parametrize("first_half", [b"", b"first "])
async def test_a_writer_that_pauses_is_waited_for(folder, far, monkeypatch, leases, first_half):
    if not leases:
        monkeypatch.setattr(writers, "is_on_network", lambda device: True)
    async with running(folder, far, settle=0.02) as watched:
        await until_watched(watched)
        with open(folder / "slow", "wb", buffering=0) as writer:
            writer.write(first_half)
            await pass_by(folder, far)
            assert far.got == []
            writer.write(b"second")
        await until(lambda: not names(folder))
    assert far.got == [("slow", first_half + b"second")]


async def test_a_writer_from_before_the_start_is_waited_for(folder, far):
    with open(folder / "slow", "wb") as writer:
        async with running(folder, far):
            await pass_by(folder, far)
            assert far.got == []
            writer.close()
            await until(lambda: far.got)


@pytest.fixture
def no_leases(monkeypatch):
    monkeypatch.setattr(writers, "is_on_network", lambda device: True)


async def test_without_leases_a_file_stays_until_its_writer_is_seen_to_finish(folder, far, no_leases):
    with open(folder / "slow", "wb", buffering=0) as writer, capture_logs() as logs:
        async with running(folder, far, settle=0.02, existing=Existing.REPLACE) as watched:
            await until(lambda: any("unseen-writer" in entry.get("cause", "") for entry in logs))
            await until_watched(watched)
            drop(folder, ".whole/a/file")
            (folder / ".whole").rename(folder / "whole")
            (folder / "copied").write_bytes(b"x")
            await until(lambda: names(folder) == {"slow"})
            writer.write(b"later")
            writer.close()
            await until(lambda: not names(folder))
    assert dict(far.got) == {"slow": b"later", "whole/a/file": b"x", "copied": b"x"}


@pytest.mark.parametrize("word", ["no settle time", "an archive", "the risk"])
async def test_without_leases_a_backlog_drains_where_that_is_safe(folder, far, tmp_path, no_leases, word):
    settings = {
        "no settle time": {"settle": 0.0},
        "an archive": {"archive": tmp_path / "archive"},
        "the risk": {"accepted_risks": {Risk.UNSEEN_WRITER}},
    }
    drop(folder, "file")
    async with running(folder, far, **{"settle": 0.02} | settings[word]):
        await until(lambda: not names(folder))
    assert far.got == [("file", b"x")]


async def test_without_leases_a_renamed_folder_vouches_only_for_what_it_held(folder, far, no_leases):
    async with running(folder, far, settle=0.02) as watched:
        await until_watched(watched)
        drop(folder, ".camera/first")
        (folder / ".camera").rename(folder / "camera")
        await until(lambda: not names(folder))
        (folder / "camera/day").mkdir()
        with open(folder / "camera/day/film", "wb", buffering=0) as writer, capture_logs() as logs:
            writer.write(b"half")
            await until(lambda: not names(folder) or any("is kept" in each["event"] for each in logs))
            assert names(folder) == {"camera/day/film"}


async def test_a_kept_file_goes_to_a_new_destination_before_it_is_removed(folder, far, no_leases):
    drop(folder, "file")
    async with running(folder, far, settle=0.02) as watched:
        await until(lambda: watched.delivered_files and not watched._clearing)
        far.got.clear()
        accepting = SpoolSettings(folder, settle=0.02, accepted_risks={Risk.UNSEEN_WRITER})
        watched.reconfigure(accepting, new_destination=True)
        await until(lambda: not names(folder))
    assert far.got == [("file", b"x")]


async def test_a_slow_copy_to_the_archive_is_not_taken_for_a_crash(folder, far, monkeypatch):
    copy, censuses = clearing.ArchivePlace.copy, []

    def slowly(self, claim):
        seen = len(censuses)
        wait_until(lambda: len(censuses) > seen + 5, "the spool to be listed")
        copy(self, claim)

    def count(*arguments, real=backlog.take_census):
        censuses.append(real(*arguments))
        return censuses[-1]

    monkeypatch.setattr(clearing.ArchivePlace, "copy", slowly)
    monkeypatch.setattr(backlog, "take_census", count)
    drop(folder, "file")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as archive:
        async with running(folder, far, Path(archive)):
            await until(lambda: os.listdir(archive) == ["file"] and not names(folder))
    assert far.got == [("file", b"x")]


async def test_a_fresh_file_rests_for_the_settle_time_whatever_its_mtime(folder, far):
    drop(folder, "fresh")
    os.utime(folder / "fresh", (0, 0))
    async with running(folder, far, settle=1000) as watched:
        await until(lambda: spool_status(watched)["files"] == 1)
        await anyio.sleep(0.1)
        assert (far.got, spool_status(watched)["waiting_bytes"]) == ([], 1)


async def test_what_has_arrived_of_a_file_is_no_longer_unsent(folder, far):
    async def stall(item, for_removal):
        item.progress.add(700)
        await anyio.sleep_forever()

    far.deliver = stall
    (folder / "file").write_bytes(bytes(1000))
    async with running(folder, far) as watched:
        await until(lambda: spool_status(watched)["unsent_bytes"] == 300)
        assert spool_status(watched)["waiting_bytes"] == 1000


@pytest.mark.parametrize("moment", ["before the receipt", "between the check and the removal"])
async def test_a_file_replaced_after_its_delivery_is_sent_too(folder, far, monkeypatch, moment):
    pending = [b"new"]

    def replace(*_):
        if pending:
            drop(folder, "file", pending.pop())

    if moment == "before the receipt":
        far.after = replace
    else:
        claim = removal._claim
        monkeypatch.setattr(removal, "_claim", lambda path: replace() or claim(path))
    drop(folder, "file", b"old")
    async with running(folder, far, existing=Existing.KEEP_BOTH):
        await until(lambda: len(far.got) == 2 and not names(folder))
    assert far.got == [("file", b"old"), ("file", b"new")]


async def test_a_claim_left_by_a_crash_is_sent_beside_its_successor(folder, far):
    drop(folder, "a/.splitter-claimed.file", b"one")
    drop(folder, "a/file", b"two")
    async with running(folder, far, existing=Existing.KEEP_BOTH):
        await until(lambda: len(far.got) == 2 and not names(folder))
    assert sorted(content for name, content in far.got if name.startswith("a/file")) == [b"one", b"two"]


async def test_hard_links_are_sent_once_each(folder, far):
    drop(folder, "0")
    for index in range(1, 20):
        os.link(folder / "0", folder / str(index))
    async with running(folder, far):
        await until(lambda: not names(folder))
    assert len(far.got) == 20


@pytest.mark.parametrize("elsewhere", [None, "/dev/shm"])
async def test_the_archive_never_overwrites(folder, far, elsewhere):
    with tempfile.TemporaryDirectory(dir=elsewhere) as archive:
        async with running(folder, far, Path(archive), existing=Existing.KEEP_BOTH):
            for content in (b"1", b"2", b"3"):
                drop(folder, "a/report.txt", content)
                await until(lambda: len(far.got) == int(content) and not names(folder))  # noqa: B023
        kept = sorted((path.read_bytes(), path.suffix) for path in Path(archive, "a").iterdir())
    assert kept == [(b"1", ".txt"), (b"2", ".txt"), (b"3", ".txt")]


async def test_a_full_archive_keeps_the_file_and_does_not_send_it_again(folder, far, tmp_path, monkeypatch):
    tries = []

    def archive(self, claim, real=clearing.ArchivePlace.take_by_renaming):
        tries.append(claim)
        if len(tries) < 4:
            raise OSError(errno.ENOSPC, "No space left on device")
        return real(self, claim)

    monkeypatch.setattr(clearing.ArchivePlace, "take_by_renaming", archive)
    drop(folder, "file")
    with capture_logs() as logs:
        async with running(folder, far, tmp_path / "archive"):
            await until((tmp_path / "archive/file").exists)
    assert far.got == [("file", b"x")]
    assert [entry["cause"] for entry in logs if "cause" in entry] == ["No space left on device"]


async def test_delivered_files_that_cannot_be_archived_stop_no_other(folder, far, tmp_path, monkeypatch):
    monkeypatch.setattr(backlog, "MOST_TRACKED", 10)
    monkeypatch.setattr(backlog, "BATCH", 5)
    (tmp_path / "archive").touch()
    for index in range(50):
        drop(folder, str(index))
    async with running(folder, far, tmp_path / "archive"):
        await until(lambda: len(far.got) >= 50)
        (tmp_path / "archive").unlink()
        await until(lambda: not names(folder))
    assert len(far.got) == len(names(tmp_path / "archive")) == 50


async def test_a_dated_name_in_the_archive_is_whole_text(folder, far, tmp_path):
    name = "a" + "я" * 127
    drop(tmp_path / "archive", name, b"earlier")
    drop(folder, name)
    async with running(folder, far, tmp_path / "archive"):
        await until(lambda: not names(folder))
    assert [each.isprintable() for each in names(tmp_path / "archive")] == [True, True]


async def test_a_refused_file_is_set_aside_with_its_reason_and_can_come_back(folder, far):
    def refuse(item):
        if item.name == "a/bad":
            raise DeliveryError("413 too large")

    far.after = refuse
    drop(folder, "a/bad")
    async with running(folder, far) as watched:
        await pass_by(folder, far)
        await until(lambda: spool_status(watched)["failed_files"] == 1)
        note = json.loads((folder / ".set-aside/reasons/a/bad").read_text())
        assert (
            note.items() >= {"version": 1, "name": "a/bad", "reason": "413 too large", "attempts": 3}.items()
        )
        far.after = lambda item: None
        (folder / ".set-aside/files/a/bad").rename(folder / "a/bad")
        await until(lambda: far.got == [("a/bad", b"x")])


@pytest.mark.parametrize("error", [DeliveryError("disk full", retry=True), SplitterError("wrong token")])
async def test_trouble_that_strikes_every_file_sets_none_aside(folder, far, monkeypatch, error):
    monkeypatch.setattr(spool, "STRIKES_WHEN_PASSING", 2)

    def fail(item):
        raise error

    far.after = fail
    drop(folder, "file")
    async with running(folder, far) as watched:
        await until(lambda: watched.failures > 5)
        far.after = lambda item: None
        await until(lambda: far.got and not names(folder))


async def test_a_file_that_alone_keeps_failing_is_set_aside(folder, far, monkeypatch):
    monkeypatch.setattr(spool, "STRIKES_WHEN_PASSING", 2)

    def fail(item):
        if item.name == "bad":
            raise DeliveryError("500", retry=True)

    far.after = fail
    drop(folder, "bad")
    async with running(folder, far):
        await pass_by(folder, far)
        await pass_by(folder, far)
        await until((folder / ".set-aside/files/bad").exists)


async def test_symbolic_links_and_pipes_are_set_aside_unread(folder, far, tmp_path):
    drop(tmp_path, "private/secret")
    (folder / "file").symlink_to(tmp_path / "private/secret")
    (folder / "folder").symlink_to(tmp_path / "private")
    os.mkfifo(folder / "pipe")
    async with running(folder, far):
        await until(lambda: os.listdir(folder) == [".set-aside"])
    assert (far.got, names(tmp_path / "private")) == ([], {"secret"})
    assert names(folder / ".set-aside/reasons") == {"file", "folder", "pipe"}


async def test_a_backlog_beyond_what_is_tracked_is_sent_once_in_bounded_memory(folder, far, monkeypatch):
    monkeypatch.setattr(backlog, "MOST_TRACKED", 10)
    monkeypatch.setattr(backlog, "BATCH", 5)
    held = []
    for index in range(100):
        drop(folder, f"{index % 3}/{index}")
    async with running(folder, far) as watched:
        far.after = lambda item: held.append(len(watched.backlog._files))
        for index in range(100, 200):
            drop(folder, f"{index % 3}/{index}")
        await until(lambda: not names(folder))
    assert len(far.got) == len(set(far.got)) == 200
    assert max(held) <= 15


async def test_a_file_whose_turn_comes_while_the_spool_stops_is_no_error(folder, far):
    async with running(folder, far) as watched:
        await pass_by(folder, far)
    watched.backlog.schedule(SpoolFile("late"), 0)
    assert "late" in [file.name for file in await watched.backlog.take(10)]


async def test_files_are_found_without_inotify_and_a_missing_spool_is_reported(folder, far, monkeypatch):
    monkeypatch.setattr(Watcher, "add", lambda self, prefix: None)
    async with running(folder, far) as watched:
        folder.rmdir()
        await until(lambda: spool_problem(watched))
        drop(folder, "file")
        await until(lambda: far.got and not spool_problem(watched))
