"""Exclusion patterns mean what they mean to git."""

import os
import random
import re
import subprocess

import pytest

from splitter.common.errors import UsageError
from splitter.daemon.spool import listing
from splitter.send.exclusions import Exclusions
from splitter.send.walk import Symlinks, Walk, find_roots
from tests.files.trees import plant
from tests.programs import need

NAMES = [
    *["a", "b", "ab", "aab", "ba", "A", "1", "a.jpg", "b.db", "é", "aé", "日本", "\udcff"],
    *["*", "?", "[a]", "]", "-", "!", "!a", "#a", "^", ":", "\\", "a\\b"],
    *["a ", " a", " ", "a b", "a\tb", "a\nb", "a\r", "\v"],
]
PIECES = [
    *["*", "*", "*", "*", "**", "***", "?", "??", "a", "a", "b", ".jpg", "é", "!", "#", "[", "]", "-", " "],
    *["\\*", "\\?", "\\[", "\\!", "\\#", "\\\\", "\\a", "\\/", "\\ ", "\\"],
    *["[ab]", "[!a]", "[^b]", "[a-b]", "[b-a]", "[]]", "[!]]", "[]-a]", "[a-]", "[-a]", "[é]", "[a/]"],
    *["[\\]]", "[*-\\]]", "[a-b-z]", "[[:a]", "[[::]]"],
    *["[[:alpha:]]", "[![:lower:]1]", "[[:punct:]]", "[[:space:]]", "[[:digit:]-b]"],
]
# Before 2.52, git took the stars in `a**/b` for a part of their own, against its manual.
MISREAD_BY_OLD_GIT = re.compile(r"[^*?[\\]*[^*?[\\/]\*{2,}(\\?/|\s*$)")


def grow(folder, chance, depth=3):
    folder.mkdir()
    for name in {*chance.sample(NAMES[:4], 2), *chance.sample(NAMES, 4)}:
        kind = chance.random()
        if kind < 0.4 and depth:
            grow(folder / name, chance, depth - 1)
        elif kind > 0.85:
            (folder / name).symlink_to(chance.choice([".", "..", "a", "gone", name]))
        else:
            (folder / name).touch()


def invent_pattern(chance):
    def part():
        if chance.random() < 0.5:
            return chance.choice(["*", "**", "a", "b", chance.choice(NAMES).replace("\n", "?")])
        return "".join(chance.choices(PIECES, k=chance.choice([1, 1, 2, 2, 3, 5])))

    while True:
        body = "/".join(part() for _ in range(chance.choice([1, 1, 1, 2, 2, 3, 4])))
        start = chance.choice(["", "", "!"]) + chance.choice(["", "", "", "/"])
        pattern = start + body + chance.choice(["", "", "", "/"]) + chance.choice(["", "", "", "  "])
        if not MISREAD_BY_OLD_GIT.match(pattern):
            return pattern


def is_accepted(pattern):
    try:
        return bool(Exclusions([pattern]))
    except UsageError:
        return False


class Git:
    def __init__(self, folder):
        self._tree, self._patterns = folder / "tree", folder / "patterns"
        self._environment = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_DIR": str(folder / "repository")}
        self._run("init", "--bare", "--template=", cwd=folder)

    def keeps(self, patterns):
        self._patterns.write_bytes(os.fsencode("".join(f"{each}\n" for each in patterns)))
        command = "--work-tree=.", "ls-files", "-z", "--others", f"--exclude-from={self._patterns}"
        return set(os.fsdecode(self._run(*command, cwd=self._tree)).split("\0")[:-1])

    def _run(self, *command, cwd):
        return subprocess.check_output(
            [need("git"), *command], cwd=cwd, env=self._environment, stderr=subprocess.DEVNULL
        )


def walked(tree, patterns, symlinks=Symlinks.KEEP):
    walk = Walk(find_roots([str(tree)]), Exclusions(patterns), symlinks)
    return {found.name.partition("/")[2]: found.problem for found in walk if not found.is_folder}


@pytest.mark.parametrize("seed", range(4))
def test_generated_patterns_leave_out_what_git_does(tmp_path, seed):
    chance, git, tree = random.Random(seed), Git(tmp_path), tmp_path / "tree"
    grow(tree, chance)
    everything = git.keeps([])
    for _ in range(40):
        patterns = [invent_pattern(chance) for _ in range(chance.randint(1, 6))]
        # git is given the refused ones too, which shows that they match nothing.
        kept, accepted = git.keeps(patterns), list(filter(is_accepted, patterns))
        exclusions = Exclusions(accepted)
        assert walked(tree, accepted).keys() == kept, patterns
        assert {name for name in everything if not exclusions.cover(name)} == kept, patterns
        spooled = {name for name in kept if not any(map(listing.is_ignored, name.split("/")))}
        assert set(listing.walk(str(tree), exclusions)) == spooled, patterns


FILES = {"a.jpg", "cache/keep.db", "cache/x", "docs/a.txt", "docs/old/b.jpg"}


@pytest.mark.parametrize(
    ("patterns", "kept"),
    [
        (["*", "!*/", "!*.jpg"], {"a.jpg", "docs/old/b.jpg"}),
        (["cache/**", "!cache/keep.db"], FILES - {"cache/x"}),
        (["cache/", "!cache/keep.db"], FILES - {"cache/x", "cache/keep.db"}),
        (["docs/**/"], FILES - {"docs/old/b.jpg"}),
        (["*.jpg", "!docs"], FILES - {"a.jpg", "docs/old/b.jpg"}),
        (["do**/b.jpg", "ca**/x"], FILES - {"cache/x"}),
    ],
)
def test_common_patterns(source, patterns, kept):
    plant(source, dict.fromkeys(FILES, b""))
    assert walked(source, patterns).keys() == kept
    assert set(listing.walk(str(source), Exclusions(patterns))) == kept


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("#notes", "comment"),
        ("  ", "names nothing"),
        ("a[b", "never closed"),
        ("a\\", "ends with a backslash"),
        ("[[:letter:]]", "no class"),
    ],
)
def test_a_pattern_that_can_match_nothing_is_refused(pattern, cause):
    with pytest.raises(UsageError, match=cause):
        Exclusions([pattern])


@pytest.mark.parametrize(
    ("pattern", "name"), [("*a" * 40 + "*b", "a" * 250), ("**/*a*/" * 40 + "b", "aaa/" * 250)]
)
def test_many_stars_do_not_take_for_ever(pattern, name):
    exclusions = Exclusions([pattern])
    assert (exclusions.match(f"{name}b"), exclusions.match(f"{name}c")) == (True, False)


def test_the_spool_does_not_enter_a_new_folder_that_is_excluded(source):
    plant(source, {"cache/inner/x": b""})
    entered = []
    assert list(listing.walk(str(source), Exclusions(["cache/"]), "cache/inner/", entered.append)) == []
    assert entered == []


@pytest.mark.parametrize("symlinks", [None, Symlinks.COPY])
def test_a_looping_link_fails_alone_and_not_at_all_if_excluded(source, symlinks):
    plant(source, dict.fromkeys("abcdefgh", b""))
    (source / "loop").symlink_to("loop")
    problems = walked(source, ["*.log"], symlinks)
    assert "Too many levels" in problems.pop("loop")
    assert problems == walked(source, ["loop"], symlinks) == dict.fromkeys("abcdefgh", "")


def test_a_link_is_a_folder_to_a_pattern_only_if_it_arrives_as_one(source):
    plant(source, {"real/a.jpg": b""})
    (source / "link").symlink_to("real")
    assert walked(source, ["link/"], Symlinks.KEEP).keys() == {"real/a.jpg", "link"}
    assert walked(source, ["link/"], Symlinks.COPY).keys() == {"real/a.jpg"}
    assert walked(source, ["*", "!*/", "!*.jpg"], Symlinks.COPY).keys() == {"real/a.jpg", "link/a.jpg"}
