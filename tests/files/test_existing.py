"""`--existing`, and skipping what is unchanged."""

import os
import re

import pytest

from tests.command import only_line, receiving, splitter
from tests.files.trees import MIB, contents, plant, rewrite_unseen, send

SIZES = pytest.mark.parametrize("new", [b"new", b"longer"], ids=["same size", "other size"])


@SIZES
def test_a_taken_name_fails_and_the_message_names_the_ways_out(source, inbox, url, new):
    plant(source, {"file": new})
    plant(inbox, {"file": b"old"})
    line = only_line(splitter("send", source / "file", "--to", url), 1)
    assert "--existing skip, keep-both or replace" in line
    assert contents(inbox) == {"file": b"old"}


def test_keep_both_dates_each_new_content_and_a_retry_makes_no_second_copy(source, inbox, url):
    plant(inbox, {"backup.tar.gz": b"day 1"})
    for content in (b"day 2", b"day 3"):
        plant(source, {"backup.tar.gz": content})
        os.utime(source / "backup.tar.gz", (0, 1_804_989_600))
        first, again = (send(source / "backup.tar.gz", "--to", url, "--existing", "keep-both") for _ in "12")
        assert (first["files"], again["already_there"], again["carried"]) == (1, 1, 0)
        assert first["renamed"] == again["renamed"] != []
    assert contents(inbox) == {
        "backup.tar.gz": b"day 1",
        "backup.20270314T020000Z.tar.gz": b"day 2",
        "backup.20270314T020000Z-2.tar.gz": b"day 3",
    }


def test_keep_both_takes_standard_input_and_a_name_of_255_bytes(inbox, url):
    name = "я" * 125 + "a.sql"
    plant(inbox, {name: b"old"})
    for _ in range(2):
        send("-", "--name", name, "--to", url, "--existing", "keep-both", input="new")
    (dated,) = contents(inbox).keys() - {name}
    assert re.fullmatch(r"я+\.\d{8}T\d{6}Z\.sql", dated)
    assert contents(inbox) == {name: b"old", dated: b"new"}


@SIZES
def test_replacing_needs_the_receivers_consent_and_is_atomic(source, inbox, url, new):
    plant(source, {"file": new})
    plant(inbox, {"file": b"old"})
    command = source / "file", "--existing", "replace", "--to"
    assert "--allow-replace" in only_line(splitter("send", *command, url), 1)
    with receiving(inbox, "--allow-replace") as permissive, (inbox / "file").open("rb") as reader:
        assert send(*command, permissive.url)["files"] == 1
        assert (reader.read(), contents(inbox)) == (b"old", {"file": new})
        assert send(*command, permissive.url)["carried"] == 0
        send("-", "--name", "file", "--existing", "replace", "--to", permissive.url, input="piped")
    assert contents(inbox) == {"file": b"piped"}


@pytest.mark.parametrize("existing", ["fail", "replace"])
def test_standard_input_under_a_used_name_gets_one_answer_however_much_of_it_is_right(
    source, inbox, url, existing
):
    def answer(content, status):
        plant(source, {"piped": content})
        with (source / "piped").open("rb") as piped:
            report = send("-", "--to", url, "--existing", existing, stdin=piped, status=status)
            return report["failed"], report["carried"], piped.tell() == len(content)

    plant(inbox, {"stdin": (stored := b"a" * 8 * MIB)})
    first, *others = (answer(each, 1) for each in (b"b" + stored[1:], stored[:-1] + b"b", stored[:9], b"b"))
    assert (others, first[1:]) == ([first] * 3, (0, True))
    assert answer(stored, 0) == ([], 0, True)


def test_endless_standard_input_under_a_used_name_fails_once_it_is_the_longer(inbox, url):
    plant(inbox, {"stdin": bytes(MIB)})
    with open("/dev/zero", "rb") as endless:
        report = send("-", "--to", url, stdin=endless, status=1)
    assert "a different file" in report["failed"][0]["reason"]


def test_the_name_of_a_partial_file_is_refused_in_capitals_too(url):
    report = send("-", "--name", f".SPLITTER-{'A' * 32}.PART", "--to", url, input="x", status=1)
    assert "keeps for its partial files" in report["failed"][0]["reason"]


def test_skip_leaves_taken_names_alone_and_sends_the_rest(source, inbox, url):
    plant(source, {f"{n % 3}/{n}": b"same" for n in range(700)})
    send(source, "--to", url)
    plant(source, {"0/0": b"changed", "0/new": b"new"})
    report = send(source, "--to", url, "--existing", "skip")
    assert (report["files"], report["already_there"], report["skipped"]) == (1, 699, 1)
    assert contents(inbox / "src") == contents(source) | {"0/0": b"same"}


def test_a_quick_check_trusts_size_and_time_but_nothing_is_deleted_on_them(source, inbox):
    plant(source, {"disguised": b"old", "changed": b"old", "same": b"old"})
    with receiving(inbox, "--allow-replace") as receiver:
        send(source, "--to", receiver.url)
        rewrite_unseen(source / "disguised", b"new")
        plant(source, {"changed": b"new"})
        report = send(source, "--to", receiver.url, "--quick-check", "--existing", "replace")
        assert (report["files"], report["already_there"]) == (1, 2)
        send(source, "--to", receiver.url, "--quick-check", "--existing", "skip", "--remove-source-files")
    assert contents(source) == {"disguised": b"new"}
    assert contents(inbox / "src") == {"disguised": b"old", "changed": b"new", "same": b"old"}


def test_a_time_that_the_receivers_disk_has_rounded_still_matches(source, inbox, url):
    plant(source, {"rounded": b"new", "older": b"new"})
    plant(inbox / "src", {"rounded": b"old", "older": b"old"})
    for name, stored in ("rounded", 1002), ("older", 998):
        os.utime(source / name, (0, 1000.5))
        os.utime(inbox / "src" / name, (0, stored))
    report = send(source, "--to", url, "--quick-check", status=1)
    assert [each["name"] for each in report["failed"]] == ["src/older"]
