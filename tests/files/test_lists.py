"""Which names a list for `--files-from` holds."""

import os

import pytest

from splitter.common.errors import UsageError
from splitter.send.file_list import FileList, with_listed
from splitter.send.walk import Walk, find_roots
from tests.files.trees import plant


@pytest.fixture(params=["in the working directory", "in a named folder"])
def choose(request, source, monkeypatch):
    named = request.param == "in a named folder"
    monkeypatch.chdir(source.parent if named else source)

    def choose(data, among):
        plant(source, dict.fromkeys(among, b""))
        roots = with_listed(find_roots(["src"] * named), FileList(data, "list"))
        return {found.name.removeprefix("src/"): found.problem for found in Walk(roots)}

    return choose


@pytest.mark.parametrize(
    "names",
    [
        ["Icon\r", "b"],
        ["a\r", "b"],
        ["ab\n", "c"],
        ["a", "\nb"],
        ["a", "\n"],
        [" ", "a\rb", "#c"],
        ["a", "b"],
    ],
)
def test_names_between_nuls_are_literal(choose, names):
    data = os.fsencode("".join(f"{name}\0" for name in names))
    assert choose(data, [*names, "a", "ab", "Icon"]) == dict.fromkeys(names, "")


def test_a_missing_name_between_nuls_fails_alone(choose):
    problems = choose(b"one\n\0#gone\0two\r\0", ["one\n", "two\r"])
    assert "No such file" in problems.pop("#gone")
    assert problems == {"one\n": "", "two\r": ""}


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("text", ["a/1\r\n日本\r\n", "a/1\n日本", "a/1\r日本\r"])
def test_wide_text_is_read_with_or_without_its_mark(choose, text, encoding):
    assert choose(text.encode(encoding), ["a/1", "a/unlisted", "日本"]) == {"a/1": "", "日本": ""}


def test_wide_text_whose_files_are_gone_picks_no_file_by_its_letters(choose):
    assert choose("gone\n".encode("utf-16-le"), ["g"]).keys() == {"gone"}


def test_a_list_that_reads_both_ways_is_refused(choose):
    with pytest.raises(UsageError, match="could be UTF-16"):
        choose(b"a\0b\0\n\0", ["a", "b", "ab"])


def test_comments_and_blank_lines_are_skipped_unless_a_file_is_named_so(choose):
    data = b"# see a/../b\n; old\n  # indented\n \t\n#a#\n;b\n \nc\n#" + b"-" * 300
    assert choose(data, ["#a#", ";b", " ", "c"]) == dict.fromkeys(["#a#", ";b", " ", "c"], "")


def test_a_missing_file_in_a_folder_that_looks_like_a_comment_fails(choose):
    assert choose(b"#old\n#old/gone\n", ["#old/unlisted"]).keys() == {"#old/gone"}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("d/é ", "ends with a blank"),
        ("d/é\t", "ends with a blank"),
        ("d/é\xa0", "ends with a blank"),
        (" d/é", "starts with a blank"),
        ("d/é\r", "carriage return"),
        ("d/é\rb", "carriage return"),
        ('"d/é"', "quotes"),
        ("d\\é", "backslash"),
        ("d/\udce9", "not UTF-8"),
    ],
)
def test_an_untidy_name_is_literal_or_fails_with_the_cause(choose, line, cause):
    data = os.fsencode(f"{line}\nb\n")
    problems = choose(data, ["d/é", "b"])
    assert cause in problems.pop(line)
    assert problems == {"b": ""}
    assert choose(data, [line]) == {line: "", "b": ""}


def test_a_carriage_return_on_every_line_is_refused_if_it_reads_both_ways(choose):
    assert choose(b"Icon\r\n", ["Icon\r"]) == {"Icon\r": ""}
    with pytest.raises(UsageError, match="with and without a carriage return"):
        choose(b"Icon\r\n", ["Icon"])
