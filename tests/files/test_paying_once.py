"""What a change, a resume or a spent cap costs on the links."""

import json
import os
from datetime import date

import pytest

from tests.command import fetch, logged, splitter, started, until
from tests.disks import with_faults
from tests.files.trees import MIB, contents, partial_bytes, plant, rewrite_unseen, send


def interrupt(path, inbox, url, **options):
    """Return about how many bytes the receiver holds."""
    with started("send", path, "--to", url, "--limit", "40Mbit", **options):
        return until(lambda: (held := partial_bytes(inbox)) > 2 * MIB and held)


def test_a_change_is_noticed_long_before_the_last_byte(source, inbox, url):
    plant(source, {"log": bytes(5 * MIB)})
    with started("send", source / "log", "--to", url, "--limit", "4Mbit", "--json") as sender:
        until(lambda: partial_bytes(inbox))
        with (source / "log").open("ab") as log:
            log.write(b"one more line\n")
        report = json.loads(sender.communicate()[0])
    assert "changed" in report["failed"][0]["reason"]
    assert report["links"][0]["delivered_bytes"] < 4 * MIB


@pytest.mark.parametrize("rewritten", [False, True])
def test_a_chmod_is_no_change_unless_it_hides_one(source, inbox, url, rewritten):
    plant(source, {"file": (content := os.urandom(2 * MIB))})
    with started("send", source / "file", "--to", url, "--limit", "8Mbit") as sender:
        until(lambda: partial_bytes(inbox))
        if rewritten:
            rewrite_unseen(source / "file", b"other")
        (source / "file").chmod(0o600)
        os.link(source / "file", source / "twin")
        assert sender.wait() == rewritten
    assert (inbox / "file").exists() != rewritten
    assert rewritten or contents(inbox) == {"file": content}


@pytest.mark.parametrize("rewritten", [False, True])
def test_a_resume_survives_a_chmod_and_is_not_fooled_by_a_rewrite(source, inbox, url, rewritten):
    plant(source, {"file": os.urandom(12 * MIB)})
    interrupt(source / "file", inbox, url)
    (source / "file").chmod(0o600)
    if rewritten:
        rewrite_unseen(source / "file", b"other")
    assert (send(source / "file", "--to", url)["carried"] < 11 * MIB) != rewritten
    assert contents(inbox) == contents(source)


def test_a_resume_starts_at_what_is_held_and_reports_only_the_rest_as_sent(source, inbox, url):
    plant(source, {"file": os.urandom(12 * MIB)})
    interrupt(source / "file", inbox, url)
    with started("send", source / "file", "--to", url, "--limit=80kbit", "--metrics=127.0.0.1:0") as slow:
        port = logged(slow, "serving metrics")["url"]
        status = until(lambda: (now := json.loads(fetch(port + "status")))["delivered_bytes"] and now)
    assert status["progress"]["done_bytes"] > status["delivered_bytes"] + MIB
    report = send(source / "file", "--to", url)
    assert report["bytes"] == report["resumed_bytes"] + report["carried"] == 12 * MIB
    assert report["resumed_bytes"] > MIB


def test_a_resume_sends_while_the_held_part_is_still_being_hashed(source, inbox, url):
    plant(source, {"file": os.urandom(60 * MIB)})
    with started("send", source / "file", "--to", url, "--limit", "200Mbit"):
        until(lambda: partial_bytes(inbox) > 45 * MIB)
    slow_reads = with_faults("pread64:delay_enter=3s", only=source / "file")
    held = partial_bytes(inbox)
    # Reading the held part, a block at a time, would outlast the wait.
    with started("send", source / "file", "--to", url, under=slow_reads):
        until(lambda: partial_bytes(inbox) >= held + MIB // 2 or (inbox / "file").exists())


def test_large_files_hold_up_no_smaller_one(source, inbox, url):
    plant(source, {f"large{number}": bytes(20 * MIB) for number in range(5)} | {"small": bytes(200_000)})
    with started("send", *sorted(source.iterdir()), "--to", url, "--limit", "8Mbit"):
        until((inbox / "small").exists)
        assert not list(inbox.glob("large*"))


def test_a_spent_cap_ends_the_command_with_the_date_on_which_it_starts_afresh(source, url):
    plant(source, {"file": bytes(5 * MIB)})
    done = splitter("send", source, "--to", url, "--monthly-cap", "200kB", "-q")
    today = date.today()
    first = date(today.year + today.month // 12, today.month % 12 + 1, 1)
    assert done.returncode == 1
    assert f"starts afresh on {first}" in done.stderr.splitlines()[-1]
