"""What has gone wrong for other downloaders. None of it may leave a wrong file under the final name."""

import base64
import gzip
import hashlib
import os
import threading
from dataclasses import replace

import pytest

from tests.files.trees import contents, plant
from tests.get.http.site import BOTH, FIRST, SECOND, SIZE, Answer, get, serving

PAGE = b"<!DOCTYPE html><title>Top up</title>"


def got(site, into, *words, name="file"):
    result = get(site.url, into, *BOTH, *words)
    assert contents(into) == {name: site.content}
    return result


def refused(site, into, *words):
    (failure,) = get(site.url, into, *BOTH, *words, status=1)["failed"]
    assert not (into / "file").exists()
    return failure["reason"]


def until_both_have_asked(site):
    """Keeps the first link from fetching it all before the second is there."""
    answer = site.answer

    def wait(asked):
        while asked.number and len({each.address for each in site.asked}) < 2 and not site.closing.wait(0.01):
            pass
        return answer(asked)

    site.answer = wait


def test_a_server_without_ranges_gets_one_request_and_a_line_that_says_why(site, into):
    site.answer = site.whole
    assert "using one link: the server does not answer ranges" in got(site, into)["stderr"]
    assert len(site.asked) == 1


@pytest.mark.parametrize("headers", [{}, {"ETag": 'W/"1"'}])
def test_without_a_validator_the_file_comes_in_one_answer(site, into, headers):
    site.headers = headers
    assert "using one link: the server gives no strong ETag" in got(site, into)["stderr"]
    assert [bool(each.range) for each in site.asked] == [True, False]


def test_a_weak_etag_is_never_a_condition_and_a_date_serves_instead(site, into):
    site.headers["ETag"] = 'W/"1"'
    assert "one link" not in got(site, into)["stderr"]
    assert len(site.asked) > 2
    assert not any(name.startswith("if-") for each in site.asked for name in each.headers)


MISANSWERS = {
    "once the whole file": lambda site, asked: (
        site.whole(asked) if asked.number == 2 else site.correct(asked)
    ),
    "then always the whole file": lambda site, asked: (
        site.whole(asked) if asked.number else site.correct(asked)
    ),
    "called 200": lambda site, asked: replace(site.correct(asked), status=200),
    "unlabelled": lambda site, asked: Answer(200, site.headers, site.correct(asked).body),
    "shorter": lambda site, asked: site.correct(
        asked, (asked.range[0], min(asked.range[1], asked.range[0] + 50_000))
    ),
    "wider": lambda site, asked: site.correct(asked, (asked.range[0] // 2**17 * 2**17, SIZE)),
    "always the first": lambda site, asked: site.correct(asked, asked.range and (0, 1000)),
    "the whole file, called the range": lambda site, asked: Answer(
        (right := site.correct(asked)).status, right.headers, [site.content]
    ),
    "cut off": lambda site, asked: Answer(
        (right := site.correct(asked)).status,
        right.headers | {"Content-Length": len(right.body), "Connection": "close"},
        right.body[: len(right.body) // 2 if asked.number < 4 else None],
    ),
}


@pytest.mark.parametrize("how", MISANSWERS)
def test_a_range_that_is_answered_with_something_else(site, into, how):
    site.answer = lambda asked: MISANSWERS[how](site, asked)
    got(site, into)


def test_a_file_that_changes_between_ranges_starts_again(site, into):
    site.answer = lambda asked: (asked.number == 3 and site.change()) or site.correct(asked)
    assert "starting again: it changed on the server" in got(site, into)["stderr"]


def test_a_change_within_the_last_answers_is_noticed(site, into):
    def answer(asked):
        right = site.correct(asked)
        if asked.range[1] == SIZE and site.headers["ETag"] == '"1"':
            site.change()
            right.body = site.content[asked.range[0] :]
        return right

    site.answer = answer
    got(site, into)


def test_a_file_that_keeps_changing_fails_and_leaves_nothing(site, into):
    site.answer = lambda asked: (asked.number and site.change()) or site.correct(asked)
    assert "changed on the server" in refused(site, into)
    assert contents(into) == {}


@pytest.mark.parametrize("changed", [False, True])
def test_a_later_run_resumes_only_the_same_version(site, into, changed):
    def only_the_start(asked):
        return site.correct(asked, (0, SIZE // 2)) if not asked.number else Answer(403)

    site.answer = only_the_start
    assert "403" in refused(site, into)
    site.answer = site.correct
    if changed:
        site.change()
    assert bool(got(site, into)["resumed_bytes"]) != changed


def test_a_signed_redirect_is_followed_afresh_on_each_link_and_without_the_login(site, into, tmp_path):
    (login := tmp_path / "login").write_text("me:secret-password")
    with serving() as store:
        uses, store.content = {}, site.content

        def redirect(asked):
            uses[signature := f"{asked.address}-{asked.number}"] = 2
            return Answer(302, {"Location": f"{store.url}?signature={signature}"})

        def check(asked):
            uses[signature] = uses[signature := asked.path.partition("=")[2]] - 1
            valid = uses[signature] >= 0 and signature.startswith(asked.address)
            return store.correct(asked) if valid else Answer(403, body=asked.path.encode())

        site.answer, store.answer = redirect, check
        until_both_have_asked(store)
        result = got(site, into, "--basic-auth-file", login, "--header", "X-Key: private", "-vv")
    assert min(uses.values()) < 0 and "signature" not in str(result)
    assert all(each.path.partition("=")[2].startswith(each.address) for each in store.asked)
    assert all({"authorization", "x-key"} <= set(each.headers) for each in site.asked)
    assert not any({"authorization", "x-key"} & set(each.headers) for each in store.asked)


def test_a_loop_of_redirects_fails(site, into):
    site.answer = lambda asked: Answer(302, {"Location": "/file"})
    assert "more than 10 times" in refused(site, into)


def gzipped(site, packed):
    site.answer = lambda asked: Answer(200, {"Content-Encoding": "gzip", "ETag": 'W/"1"'}, packed)


def test_a_body_that_is_gzipped_unasked_is_unpacked(site, into):
    site.content = bytes(SIZE) + b"end"
    gzipped(site, gzip.compress(site.content))
    assert "the server compresses it" in got(site, into)["stderr"]
    assert site.asked[0].headers["accept-encoding"] == "identity"


@pytest.mark.parametrize("twice", [False, True])
def test_an_archive_keeps_its_own_compression(site, into, twice):
    site.content, site.url = gzip.compress(os.urandom(9000)), site.url + ".tar.gz"
    gzipped(site, gzip.compress(site.content) if twice else site.content)
    got(site, into, name="file.tar.gz")


@pytest.mark.parametrize(("path", "name"), [("/file", "thesis"), ("/file/", "index.html")])
def test_a_name_that_is_not_in_the_url_replaces_nothing(site, into, path, name):
    headers = {"Content-Disposition": "attachment; filename=thesis"} if name == "thesis" else {}
    site.answer = lambda asked: Answer(200, headers, b"theirs")
    words = site.url.replace("/file", path), into, "--existing", "replace"
    assert (get(*words)["files"], get(*words)["already_there"]) == (1, 1)
    plant(into, {name: b"my own"})
    assert "only a name that ends the URL" in get(*words, status=1)["stderr"]
    assert contents(into) == {name: b"my own"}


def test_a_server_cannot_take_the_name_that_another_url_replaces(site, into):
    site.answer = lambda asked: Answer(
        200, {"Content-Disposition": "inline; filename=file"}, asked.path.encode()
    )
    plant(into, {"file": b"old"})
    (failure,) = get(f"{site.url}2", into, site.url, "--existing", "replace", status=1)["failed"]
    assert "another URL" in failure["reason"] and contents(into) == {"file": b"/file"}


def test_a_server_chooses_a_name_but_no_folder(site, into):
    site.headers["Content-Disposition"] = "attachment; filename*=UTF-8''..%2F..%2F%C3%A9;x"
    got(site, into, name="é")
    assert os.listdir(into.parent) == [into.name]


@pytest.mark.parametrize("status", [429, 503])
def test_a_limit_on_connections_is_obeyed(site, into, status):
    room, refusals = threading.Semaphore(2), []

    def answer(asked):
        if not room.acquire(blocking=False):
            refusals.append(asked)
            return Answer(status)
        site.closing.wait(0.05)
        room.release()
        return site.correct(asked)

    site.answer = answer
    got(site, into)
    assert 0 < len(refusals) < 20


def test_retry_after_holds_every_link(site, into):
    site.answer = lambda asked: site.correct(asked) if asked.number else Answer(503, {"Retry-After": "1"})
    got(site, into)
    assert site.asked[1].at - site.asked[0].at >= 1


@pytest.mark.parametrize("links", [BOTH, ()])
def test_a_last_piece_that_crawls_is_raced(site, into, links):
    def crawl(body):
        for byte in body:
            yield bytes([byte])
            site.closing.wait(0.05)

    def answer(asked):
        right = site.correct(asked)
        if asked.range[1] == SIZE and not crawled:
            crawled.append(asked)
            return Answer(206, right.headers | {"Content-Length": len(right.body)}, crawl(right.body))
        return right

    site.answer, crawled = answer, []
    get(site.url, into, *links)
    assert crawled and contents(into) == {"file": site.content}


IN_THE_WAY = {
    "403": lambda asked: Answer(403),
    "page": lambda asked: Answer(200, {"Content-Type": "text/html", "ETag": '"p"'}, PAGE),
    "redirect": lambda asked: (
        IN_THE_WAY["page"](asked) if asked.path == "/login" else Answer(302, {"Location": "/login"})
    ),
    "511": lambda asked: Answer(511, body=PAGE),
}


@pytest.mark.parametrize("how", IN_THE_WAY)
def test_a_link_that_is_refused_or_meets_a_portal_is_left_out(site, into, how):
    site.answer = lambda asked: IN_THE_WAY[how](asked) if asked.address == FIRST else site.correct(asked)
    result = got(site, into, "--priority", f"{SECOND}=2")
    assert "link is left out" in result["stderr"]


def test_a_portal_on_every_link_fails(site, into):
    site.answer = IN_THE_WAY["page"]
    assert "captive portal" in refused(site, into)


def test_a_real_page_is_no_portal(site, into):
    site.content, site.headers = PAGE, {"Content-Type": "text/html"}
    got(site, into)


def b64(algorithm, data):
    return base64.b64encode(hashlib.new(algorithm, data).digest()).decode()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_servers_digest_is_checked(site, into, damaged):
    site.headers["Repr-Digest"] = f"sha-512=:{b64('sha512', site.content + b'x' * damaged)}:"
    if damaged:
        assert "the server's Repr-Digest says" in refused(site, into)
        assert contents(into) == {}
    else:
        got(site, into)


def test_a_damaged_range_is_asked_for_again(site, into):
    def answer(asked):
        right = site.correct(asked)
        right.headers["Content-Digest"] = f"sha-256=:{b64('sha256', right.body)}:"
        right.body = right.body[::-1] if asked.number == 2 else right.body
        return right

    site.answer = answer
    got(site, into)


def test_an_answer_without_an_end_needs_a_hash(site, into):
    site.answer = lambda asked: Answer(200, {"Connection": "close"}, [site.content])
    assert "--sha256" in refused(site, into)
    assert "but --sha256 says" in refused(site, into, "--sha256", "0" * 64)
    got(site, into, "--sha256", hashlib.sha256(site.content).hexdigest())


def test_a_slow_page_without_a_validator_is_taken_from_one_of_the_links_that_asked(site, into):
    def answer(asked):
        while len({each.address for each in site.asked}) < 2 and not site.closing.wait(0.01):
            pass
        return site.whole(asked)

    site.headers, site.answer = {}, answer
    assert "starting again" not in got(site, into)["stderr"]


@pytest.mark.parametrize("chunked", [False, True])
def test_a_download_has_the_servers_time_and_leaves_a_private_name_private(site, into, chunked):
    site.answer = lambda asked: Answer(200, site.headers, [site.content] if chunked else site.content)
    plant(into, {"file": b"old"})
    (into / "file").chmod(0o600)
    get(site.url, into, "--existing", "keep-both", umask=0o022)
    get(site.url, into, "--existing", "replace", umask=0o022)
    assert contents(into) == dict.fromkeys(("file", "file.20210101T000000Z"), site.content)
    assert {(each.stat().st_mode & 0o777, each.stat().st_mtime) for each in into.iterdir()} == {
        (0o600, 1_609_459_200)
    }


@pytest.mark.parametrize("packed", [False, True])
def test_an_unlabelled_range_of_unknown_length_does_not_pass_for_the_file(site, into, packed):
    def unlabelled(asked):
        body = site.correct(asked).body
        headers = site.headers | ({"Content-Encoding": "gzip"} if packed else {})
        return Answer(200, headers, [gzip.compress(body, 1) if packed else body])

    site.answer = unlabelled
    got(site, into)
