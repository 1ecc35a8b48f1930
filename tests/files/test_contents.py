"""`send --contents`: a folder's contents, without its name."""

import os

import pytest

from splitter.send.removal import CLAIM_PREFIX
from splitter.send.walk import Walk, find_roots
from tests.command import only_line, splitter
from tests.files.trees import contents, plant, send

DRY = "--contents", "--dry-run", "--to=tcp://127.0.0.1:1"


def test_contents_move_and_the_folders_at_both_ends_stay_as_they_are(source, inbox, url):
    plant(source, {"a": b"1", "sub/top": b"2", "top": b"3"})
    (source / "empty").mkdir()
    (source / "sub").chmod(0o750)
    source.chmod(0o700)
    report = send(source, "--contents", "--to", f"{url}/in/", "--exclude=/top", "--remove-source-files")
    assert (contents(inbox), contents(source)) == ({"in/a": b"1", "in/sub/top": b"2"}, {"top": b"3"})
    assert (report["removed"], (inbox / "in/empty").is_dir()) == (2, True)
    assert ((inbox / "in").stat().st_mode, (inbox / "in/sub").stat().st_mode & 0o777) == (
        inbox.stat().st_mode,
        0o750,
    )


def test_an_empty_folder_sends_nothing(source, inbox, url):
    assert (send(source, "--contents", "--to", url)["failed"], os.listdir(inbox)) == ([], [])


def test_the_receivers_own_folder_is_not_emptied_into_itself(inbox, url):
    plant(inbox, files := {"a": b"1", "sub/b": b"2"})
    report = send(inbox, "--contents", "--to", url, "--remove-source-files", status=1)
    assert (report["removed"], contents(inbox)) == (0, files)


def test_nothing_behind_a_link_is_removed(source, inbox, url, tmp_path):
    plant(source, {"a": b"1"})
    (tmp_path / "link").symlink_to(source)
    send(tmp_path / "link", "--contents", "--to", url, "--remove-source-files")
    assert contents(source) == contents(inbox) == {"a": b"1"}


@pytest.mark.parametrize(("listing", "names"), [(".\na/1\nb\n", ["a/1", "b"]), (".\n", ["a/1", "a/2", "b"])])
def test_a_list_chooses_from_the_contents(source, listing, names):
    plant(source, {"a/1": b"", "a/2": b"", "b": b"", "c": b""})
    assert sorted(send(source, *DRY, "--files-from=-", "--exclude=/c", input=listing)["names"]) == names


def test_names_that_clash_are_refused_before_anything_is_sent(source):
    plant(source, dict.fromkeys(["1/data/x", "1/data/y", "2/data/x", "2/data/z", f"3/{CLAIM_PREFIX}x"], b""))
    for others in (["2/data"], ["2/data/x"], ["3"], ["-", "--name=x/inside"]):
        assert "would both arrive as" in only_line(splitter("send", "1/data", *others, *DRY, cwd=source), 2)
    assert send("1/data", "2/data", "1/data/", *DRY, "--exclude=x", cwd=source)["names"] == ["y", "z"]
    assert "--contents is for folders" in only_line(splitter("send", "1/data/x", *DRY, cwd=source), 2)


def test_a_clash_that_appears_later_fails_the_newcomer(source):
    plant(source, {"1/a": b"", "2/b": b""})
    walk = Walk(find_roots([str(source / "1"), str(source / "2")], contents=True))
    walk.refuse_clashes()
    plant(source, {"1/b": b"new"})
    assert [found.path for found in walk if found.problem] == [str(source / "1/b")]
