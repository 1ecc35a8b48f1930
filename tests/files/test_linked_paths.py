"""Symbolic links in the paths that are named or listed."""

import pytest

from splitter.send.exclusions import Exclusions
from splitter.send.file_list import FileList, with_listed
from splitter.send.walk import Symlinks, Walk, find_roots
from tests.files.trees import contents, plant, send


@pytest.fixture(autouse=True)
def tree(source, tmp_path, monkeypatch):
    plant(tmp_path, {"outside/inner/far": b"1", "outside/other": b"2", "src/real/near": b"3"})
    (source / "link").symlink_to("../outside")
    (source / "alias").symlink_to("real/near")
    (tmp_path / "door").symlink_to("src")
    monkeypatch.chdir(source)


def walk_of(*paths, listed=None, symlinks=None, exclude=()):
    roots = find_roots(list(map(str, paths)))
    if listed is not None:
        roots = with_listed(roots, FileList("\n".join(listed).encode(), "list"))
    return Walk(roots, Exclusions(exclude), symlinks)


def borrowed(*paths, **options):
    return {found.name: found.problem or found.parent.borrowed for found in walk_of(*paths, **options)}


@pytest.mark.parametrize(
    "path", ["link", "link/", "link/.", "link/inner", "link/inner/far", "link/inner/..", "{}/link/other"]
)
def test_what_is_named_through_a_link_is_borrowed(source, path):
    assert set(borrowed(path.format(source)).values()) == {True}


@pytest.mark.parametrize("path", ["real", "real/near", "alias", "../src/real", "{}/real"])
def test_what_is_named_directly_is_not(source, path):
    assert set(borrowed(path.format(source)).values()) == {False}


@pytest.mark.parametrize("variable", ["PWD", "HOME"])
def test_a_link_on_the_way_to_ones_own_folder_does_not_count(tmp_path, monkeypatch, variable):
    door = tmp_path / "door"
    assert borrowed(door / "real") == {"real/near": True}
    monkeypatch.setenv(variable, str(door))
    assert borrowed("real") == borrowed(door / "real") == {"real/near": False}
    assert borrowed(door, listed=["real/near"]) == {"door/real/near": False}
    assert borrowed(door / "real", listed=[f"{door}/real", f"{door}/real/near"]) == {"real/near": False}
    assert list(borrowed(listed=[f"{door}/real/near"]).values()) == [False]
    assert borrowed(door / "link/other") == {"other": True}


def test_a_stale_pwd_excuses_no_link(source, monkeypatch):
    monkeypatch.setenv("PWD", str(source / "link"))
    assert borrowed(source / "link/other") == {"other": True}


@pytest.mark.parametrize("base", [(), (".",)])
def test_a_listed_path_through_a_link_obeys_the_choice_for_links(base):
    def outcome(symlinks, exclude=()):
        listed = ["link/inner/far", "link/other", "real/near"]
        found = borrowed(*base, listed=listed, symlinks=symlinks, exclude=exclude)
        return {name.removeprefix("src/"): each for name, each in found.items()}

    assert outcome(Symlinks.COPY) == {"link/inner/far": True, "link/other": True, "real/near": False}
    assert outcome(Symlinks.KEEP) == {"link": True, "real/near": False}
    assert outcome(Symlinks.SKIP) == outcome(None, ["link"]) == {"real/near": False}
    refused = outcome(None)
    assert refused.pop("real/near") is False
    assert [("link: it is a link to a folder" in each) for each in refused.values()] == [True, True]


def test_a_missing_file_below_a_kept_link_fails():
    assert "No such file" in borrowed(listed=["link/gone"], symlinks=Symlinks.KEEP)["link/gone"]


def test_a_list_for_a_named_link_follows_it_and_borrows():
    assert borrowed("link", listed=["inner/far"], symlinks=Symlinks.SKIP) == {"link/inner/far": True}


def test_a_followed_link_to_a_file_is_marked():
    def linked(*paths, **options):
        return [found.name for found in walk_of(*paths, **options) if found.linked]

    assert linked("alias", "real/near", "link") == linked(listed=["alias", "real/near"]) == ["alias"]
    assert linked(".", symlinks=Symlinks.COPY) == ["src/alias"]
    assert linked(".", symlinks=Symlinks.KEEP) == []


def test_a_walk_can_be_repeated():
    walk = walk_of(listed=["link/other", "link/inner", "real"], symlinks=Symlinks.KEEP)
    assert [found.name for found in walk] == [found.name for found in walk] == ["link", "real/near"]


@pytest.mark.parametrize("choice", [["link/", "real"], ["--files-from", "-", "--symlinks", "copy"]])
def test_only_files_that_are_not_behind_a_link_are_removed(source, tmp_path, inbox, url, choice):
    send(*choice, "--to", url, "--remove-source-files", input="link/inner/far\nlink/other\nreal/near\n")
    assert contents(inbox).keys() == {"link/inner/far", "link/other", "real/near"}
    assert (contents(tmp_path / "outside").keys(), contents(source / "real")) == ({"inner/far", "other"}, {})
