"""The spool before a real receiver."""

import os
import shutil
import time

import pytest

from tests.daemon.site import visible
from tests.disks import fill, small_disk
from tests.files.trees import MIB, contents, partial_bytes
from tests.lab import Path, wait_until

pytestmark = pytest.mark.lab


@pytest.fixture
def site(make_site):
    return make_site([Path(40)])


def carried(site):
    return sum(site.lab.carried_bytes())


def test_a_daily_backup_under_one_name_arrives_every_day(site):
    site.configure(existing="keep-both", exclude=["*.log", "cache/"])
    site.receiver()
    site.daemon()
    left = {name: site.drop(name, b"stays") for name in ("a/x.log", "cache/y")}
    (site.spool / "private").mkdir(0o700)
    for day in range(3):
        site.drop("private/backup.tar", bytes([day]))
        wait_until(lambda: not (site.spool / "private/backup.tar").exists(), "the backup to leave")
    assert sorted(contents(site.inbox).values()) == [b"\0", b"\1", b"\2"]
    assert (site.inbox / "private").stat().st_mode & 0o777 == 0o700
    wait_until(lambda: contents(site.spool) == left and not site.metric("splitter_spool_files"), "the rest")


@pytest.mark.parametrize(("existing", "reason"), [("fail", "keep-both"), ("skip", "skipped")])
def test_a_file_whose_name_is_taken_is_set_aside_and_never_deleted(site, existing, reason):
    site.configure(existing=existing)
    site.drop("file", b"old", site.inbox)
    site.drop("file", b"new")
    site.receiver()
    site.daemon()
    site.wait_for_empty_spool()
    assert (site.spool / ".set-aside/files/file").read_bytes() == b"new"
    assert reason in (site.spool / ".set-aside/reasons/file").read_text()


def test_a_receiver_on_the_spool_itself_loses_nothing(site):
    site.inbox = site.spool
    site.drop("a/file", b"the only copy")
    site.receiver()
    site.daemon()
    wait_until(lambda: "own folder" in site.log() or not visible(site.spool), "a verdict")
    assert (site.spool / "a/file").read_bytes() == b"the only copy"


def test_a_full_receiver_pauses_the_spool_until_it_has_room(site):
    with small_disk(site.inbox, 20, site.lab.far.popen) as site.inbox:
        ballast = fill(site.inbox)
        for number in range(300):
            site.drop(str(number), bytes(50_000))
        site.receiver()
        site.daemon()
        wait_until(lambda: site.metric("splitter_spool_failures_total") > 0, "a failure")
        time.sleep(4)
        assert carried(site) < 300_000
        assert site.metric("splitter_spool_failures_total") < 310
        ballast.unlink()
        site.wait_for_empty_spool()
        assert len(visible(site.inbox)) == 300


def test_a_growing_log_is_not_sent_again_and_again(site):
    site.configure(rate="20Mbit")
    site.receiver()
    site.daemon()
    site.drop("log", bytes(5 * MIB))
    wait_until(lambda: partial_bytes(site.inbox), "a first try")
    for _ in range(8):
        time.sleep(1)
        with (site.spool / "log").open("ab") as log:
            log.write(b"line\n")
    assert carried(site) < 10 * MIB
    site.wait_for_empty_spool()
    assert contents(site.inbox) == {"log": bytes(5 * MIB) + b"line\n" * 8}


def test_hard_links_and_a_chmod_cost_no_second_copy(site):
    site.configure(archive="archive")
    site.drop("0", os.urandom(400_000))
    for number in range(1, 24):
        os.link(site.spool / "0", site.spool / str(number))
    site.drop("alone", os.urandom(3 * MIB))
    site.receiver()
    site.daemon()
    wait_until(lambda: carried(site) > MIB, "traffic")
    (site.spool / "alone").chmod(0o600)
    wait_until(lambda: len(visible(site.root / "archive")) == 25, "the archive")
    assert carried(site) < 1.15 * (24 * 400_000 + 3 * MIB)
    assert site.metric("splitter_spool_failures_total") == 0


def test_a_spool_that_was_replaced_is_locked_again(site):
    site.receiver()
    site.daemon()
    shutil.rmtree(site.spool)
    site.drop("file", b"x")
    site.wait_for_empty_spool()
    second = site.command("run", STATE_DIRECTORY=str(site.root / "other"))
    assert "already running on the spool" in second.stderr


def test_an_automatic_link_takes_in_a_modem_that_comes_later(site):
    site.configure({"via": "auto"})
    site.receiver()
    site.daemon()
    site.lab.add_link(Path(20))
    wait_until(lambda: site.metric("splitter_link_up", link="dev1") == 1, "the new link")
    assert site.metric("splitter_link_up", link="dev0") == 1
    assert site.metric("splitter_link_up", link="auto") is None
