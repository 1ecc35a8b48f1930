"""The real command and daemon before every kind of far end, with each way in which a file could be lost.

`--release COMMIT` puts an earlier release in the sender's place, to see which of these it fails.
"""

import json
import mmap
import os
import signal
import time
from contextlib import contextmanager

import pytest

from tests import servers
from tests.command import receiving, splitter, started, until
from tests.contract import far_ends, middlebox
from tests.contract.far_ends import EVERY_FAR_END
from tests.contract.middlebox import Spell
from tests.contract.web import Answer, Asked, ask, serving
from tests.daemon.site import visible
from tests.disks import exfat
from tests.files.trees import MIB, contents, plant
from tests.programs import free_port, need
from tests.released import build

LINKS = GOOD, BAD = "127.0.0.11", "127.0.0.12"
BOTH_LINKS = [f"--via={each}" for each in LINKS]
REMOVE = "--remove-source-files"
WEB = [each for each in EVERY_FAR_END if each is not far_ends.receiver]


def on(*starts):
    return pytest.mark.parametrize("far", starts, indirect=True)


@pytest.fixture
def far(request, tmp_path, monkeypatch):
    with request.param(tmp_path / "far") as running:
        for name, value in running.env.items():
            monkeypatch.setenv(name, value)
        yield running


@pytest.fixture
def source(tmp_path):
    (tmp_path / "src").mkdir()
    return tmp_path / "src"


@pytest.fixture(scope="module")
def program(request, tmp_path_factory):
    commit = request.config.getoption("--release")
    return commit and build(commit, tmp_path_factory.mktemp("release"))


@pytest.fixture
def send(program):
    return lambda *arguments, **options: splitter("send", *arguments, program=program, **options)


@pytest.fixture
def daemon(program, tmp_path):
    @contextmanager
    def run(spool, to, words=None, **source):
        tables = [("[source]", {"spool": str(spool), "settle": "0s"} | source)]
        tables += [("[[link]]", {"to": to, "via": via} | (words or {})) for via in LINKS]
        lines = (
            f"{title}\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
            for title, keys in tables
        )
        (tmp_path / "config.toml").write_text("".join(lines))
        with (
            open(tmp_path / "log", "w") as log,
            started("run", "--config", tmp_path / "config.toml", program=program, stderr=log),
        ):
            yield (tmp_path / "log").read_text

    return run


def fill(folder, count, size=2000):
    files = {f"{number}.bin": os.urandom(size) for number in range(count)}
    plant(folder, files)
    return files


def held(far, folder="src"):
    return {name.removeprefix(f"{folder}/"): content for name, content in far.held(folder)}


@on(*EVERY_FAR_END)
def test_a_spool_drains_and_a_killed_daemon_loses_nothing(far, source, daemon):
    files = fill(source / "in", 40) | {"empty": b"", "large": os.urandom(6 * MIB), "a.html": b"<html>"}
    plant(source / "in", files)
    with daemon(source, far.to, far.words):
        until(lambda: len(visible(source)) < len(files))
    with daemon(source, far.to, far.words):
        until(lambda: not contents(source))
    assert held(far, "in") == files


@on(*[each for each in EVERY_FAR_END if each not in (far_ends.post, far_ends.post_303)])
def test_only_replace_changes_what_has_the_name(far, source, send):
    for content, existing, status in [(b"old", "fail", 0), (b"new", "fail", 1), (b"new", "skip", 0)]:
        plant(source, {"f": content})
        assert send(source, *far.options, REMOVE, "--existing", existing).returncode == status
        assert (held(far), contents(source)) == ({"f": b"old"}, {"f": b"new"} if content == b"new" else {})
    assert send(source, *far.options, REMOVE, "--existing", "replace").returncode == 0
    assert (held(far), contents(source)) == ({"f": b"new"}, {})


@on(*WEB)
@pytest.mark.parametrize(
    ("portal", "start"),
    [(middlebox.page, 0), (middlebox.page, 9), (middlebox.redirect, 0), (middlebox.see_other, 9)],
)
def test_a_link_behind_a_portal_is_down_and_its_files_take_the_other(far, source, daemon, portal, start):
    files = fill(source / "in", 60)
    far.box.begin(Spell(portal, [BAD], start))
    with daemon(source, far.to, far.words) as log:
        until(lambda: not visible(source))
        assert held(far, "in") == files
        # The good link may have taken every file before the other met its portal.
        met = sum(each.client == BAD for each in far.box.asked) > start + 16
        assert not met or until(lambda: "captive portal" in log())


@on(*WEB)
def test_a_send_that_meets_only_a_portal_says_so_and_keeps_everything(far, source, send):
    files = fill(source, 3)
    far.box.begin(Spell(middlebox.page))
    done = send(source, *far.options, *BOTH_LINKS, REMOVE)
    assert (contents(source), done.returncode) == (files, 1)
    assert "captive portal" in done.stderr


@on(far_ends.put)
def test_a_link_comes_back_when_its_portal_has_gone(far, source, daemon):
    files = fill(source / "in", 3)
    far.box.begin(Spell(middlebox.page))
    with daemon(source, far.to) as log:
        until(lambda: "all links are down" in log() or not visible(source))
        far.box.begin()
        until(lambda: not visible(source))
    assert held(far, "in") == files


@on(far_ends.put)
def test_what_a_portal_says_is_not_believed_of_the_server(far, source, send):
    fill(source, 40)
    theirs = fill(far.root / "src", 40)
    far.box.begin(Spell(middlebox.page, [BAD]))
    assert send(source, *far.options, "--via", BAD, "--via", GOOD, REMOVE).returncode == 1
    assert (held(far), len(contents(source))) == (theirs, 40)


def test_an_endpoint_that_answers_everything_with_a_page_needs_the_users_word(source, send):
    files, uploads = fill(source, 1), []

    def answer(asked):
        uploads.append(asked.body)
        return Answer(200, {"content-type": "text/html"}, b"<html>Welcome</html>")

    with serving(answer) as url:
        command = source, "--to", f"{url}/upload", "--method", "POST", REMOVE
        assert "--accept-risk unproved-upload" in send(*command).stderr
        assert contents(source) == files
        assert send(*command, "--accept-risk", "unproved-upload").returncode == 0
    assert (contents(source), files["0.bin"] in uploads) == ({}, True)


@pytest.mark.parametrize("success", [Answer(201), Answer(200, {"content-type": "application/json"}, b"{}")])
def test_a_site_with_a_page_for_every_address_still_takes_uploads(source, send, success):
    fill(source, 3)
    page = Answer(200, {"content-type": "text/html"}, b"<html>The app</html>")
    with serving(lambda asked: success if asked.method == "POST" else page) as url:
        assert send(source, "--to", f"{url}/upload", "--method", "POST", REMOVE).returncode == 0
    assert contents(source) == {}


PAGE = Answer(200, {"content-type": "text/html"}, middlebox.PAGE)
TEXT = {"content-type": "text/plain"}
ODD_PORTALS = {
    "overloaded": lambda asked: PAGE if asked.method == "POST" else Answer(503),
    "at one address": lambda asked: PAGE if asked.path == "/" else Answer(404),
    "echoing": lambda asked: Answer(
        200,
        {"content-type": "application/json"},
        json.dumps({"error": "no credit", "url": asked.path}).encode(),
    ),
    "redirecting browsers": lambda asked: (
        Answer(200, TEXT, b"Log in first")
        if asked.method == "POST"
        else Answer(302, {"location": "/welcome"})
    ),
    "with a stored page": lambda asked: Answer(200, TEXT | {"etag": '"1"'}, b"No credit"),
}
ODD_ENDPOINTS = {
    "hangs up": None,
    "has a word for all": Answer(200, TEXT, b"up"),
}


@pytest.mark.parametrize("portal", ODD_PORTALS)
def test_a_portal_of_another_shape_gets_nothing_removed(source, send, portal):
    files = fill(source, 1)
    with serving(ODD_PORTALS[portal]) as url:
        done = send(source, "--to", f"{url}/", "--form-field", "file", REMOVE)
    assert (contents(source), done.returncode, "unproved-upload" in done.stderr) == (files, 1, True)


@pytest.mark.parametrize("endpoint", ODD_ENDPOINTS)
def test_a_plain_endpoint_gets_each_file_once_however_it_answers_other_requests(source, send, endpoint):
    files, uploads = fill(source, 3), []

    def answer(asked):
        if asked.method != "POST":
            return ODD_ENDPOINTS[endpoint]
        uploads.append(asked.body)
        return Answer(200, TEXT, b"stored")

    with serving(answer) as url:
        assert send(source, "--to", f"{url}/upload", "--method", "POST", REMOVE).returncode == 0
    assert (contents(source), sorted(uploads)) == ({}, sorted(files.values()))


@pytest.mark.parametrize("method", ["POST", "PUT"])
@pytest.mark.parametrize("portal_takes", [0, 1])
def test_words_from_another_program_than_the_front_end_count_from_the_second_time(
    source, send, method, portal_takes
):
    files, uploads = fill(source, 1), []

    def answer(asked):
        if asked.method != method:
            return Answer(403, {"server": "front"})
        uploads.append(asked.body)
        return Answer(201) if portal_takes and len(uploads) > 1 else Answer(200, TEXT, b"stored")

    with serving(answer) as url:
        assert send(source, "--to", f"{url}/", "--method", method, REMOVE).returncode == 0
    assert (contents(source), uploads) == ({}, 2 * list(files.values()))


@on(far_ends.write_only)
@pytest.mark.parametrize("place", ["f", "?token={}"])
def test_a_write_only_server_does_not_get_a_name_twice(far, source, send, place):
    for content, status in (b"monday", 0), (b"tuesday", 1):
        plant(source, {"f": content})
        assert send(source / "f", "--to", far.to + place.format(status), REMOVE).returncode == status
    assert (contents(far.root), contents(source)) == ({"f": b"monday"}, {"f": b"tuesday"})


@on(far_ends.put)
@pytest.mark.parametrize("query", ["", "?token=1"])
def test_a_cache_that_recalls_a_file_does_not_stand_in_for_the_server(far, source, send, query):
    plant(source, {"f": b"precious"})
    far.plant("f", b"precious")
    far.box.begin(Spell(middlebox.cache))
    for method, headers in ("HEAD", {}), ("GET", {"range": "bytes=0-7"}), ("GET", {"range": "bytes=0-0"}):
        ask(far.to, Asked(method, f"/f{query}", headers))
    (far.root / "f").unlink()
    assert send(source / "f", "--to", far.to + query, REMOVE).returncode == 0
    assert contents(far.root) == {"f": b"precious"}


def test_a_server_that_goes_on_showing_a_replaced_file_gets_no_source_removed_for_it(tmp_path, source, send):
    with servers.nginx(tmp_path / "far", settings="open_file_cache max=10 inactive=60s;") as server:
        for content in (b"first", b"second", b"first"):
            plant(source, {"f": content})
            send(source / "f", "--to", f"{server.url}/", "--existing", "replace", REMOVE)
            assert contents(server.root) == {"f": content}


@on(far_ends.webdav)
def test_a_folder_is_not_taken_for_an_empty_file(far, source, send):
    plant(source, {"f": b""})
    (far.root / "f").mkdir()
    assert send(source / "f", *far.options).returncode == 1


def test_a_receiver_that_restarts_on_the_spool_gets_nothing_removed(tmp_path, source, daemon):
    plant(source, {"first": b"1"})
    plant(tmp_path / "far", {"first": b"1"})
    url = f"tcp://127.0.0.1:{free_port()}"
    with daemon(source, url) as log:
        with receiving(tmp_path / "far", listen=url):
            until(lambda: not contents(source))
        plant(source, {"second": b"2"})
        with receiving(source, listen=url):
            until(lambda: "own folder" in log() or not visible(source))
    assert (source / "second").read_bytes() == b"2"


@on(far_ends.receiver)
def test_two_sources_never_share_a_name(far, source, send):
    plant(source, {"db.sql": b"a file"})
    done = send(
        source, "-", "--name", "src/db.sql", *far.options, "--existing", "replace", REMOVE, input="a pipe"
    )
    assert (done.returncode, "both arrive as src/db.sql" in done.stderr) == (2, True)
    assert send(source, "-", "--name", "src/other", *far.options, input="a pipe").returncode == 0


@on(far_ends.receiver)
def test_a_listed_file_is_not_taken_for_the_folder_of_another_path(far, source, send):
    top = source.parts[1]
    plant(source, {top: b"1", "other": b"2"})
    done = send("--files-from", "-", *far.options, "--dry-run", input=f"{top}\n{source}/other\n", cwd=source)
    assert done.stdout.splitlines()[:2] == [top, f"{source}/other"[1:]]


@pytest.mark.parametrize("cache", ["off", "full"])
@pytest.mark.parametrize("protocol", ["webdav", "s3"])
def test_rclone_on_the_sources_own_folder_gets_nothing_removed(tmp_path, send, monkeypatch, protocol, cache):
    files = fill(source := tmp_path / "served" / servers.BUCKET / "src", 2) | {"empty": b""}
    plant(source, files)
    options = "--vfs-cache-mode", cache, "--cache-dir", tmp_path / "cache"
    with servers.rclone_serve(protocol, tmp_path / "served", options=options) as url:
        for name, value in servers.aws_env(url).items():
            monkeypatch.setenv(name, value)
        to = f"s3://{servers.BUCKET}/" if protocol == "s3" else f"{url}/{servers.BUCKET}/"
        # This fills its caches.
        assert send(source, "--to", to).returncode == 0
        done = send(source, "--to", to, REMOVE)
        assert (contents(source), done.returncode) == (files, 1)
        assert "own folder" in done.stderr


def test_rclone_is_not_made_to_write_over_a_source_that_its_listing_lacks(tmp_path, send):
    files = fill(source := tmp_path / "src", 1)
    with servers.rclone_serve("webdav", tmp_path) as url:
        assert send(source, "--to", f"{url}/").returncode == 0
        plant(source, new := {"large": os.urandom(3 * MIB)})
        done = send(source, "--to", f"{url}/", "--limit", "50Mbit")
    assert contents(source) == files | new
    assert "own folder" in done.stderr


@on(far_ends.put)
def test_a_server_that_follows_a_link_to_the_source_gets_nothing_removed(far, source, send):
    files = fill(source, 1)
    os.utime(source / "0.bin", (0, 0))
    (far.root / "src").mkdir()
    (far.root / "src/0.bin").symlink_to(source / "0.bin")
    far.box.watch = lambda asked, answer: answer.headers.update(
        {"last-modified": "Fri, 01 Jan 2021 00:00:00 GMT"}
    )
    assert "own folder" in send(source, *far.options, REMOVE).stderr
    assert contents(source) == files


@on(far_ends.put, far_ends.s3)
def test_a_copy_that_is_really_there_lets_the_source_go_and_leaves_no_marker(far, source, send):
    for name, content in (files := fill(source, 3)).items():
        far.plant(f"src/{name}", content)
    assert send(source, *far.options, REMOVE).returncode == 0
    assert (contents(source), contents(far.root / "src")) == ({}, files)


@on(far_ends.put, far_ends.s3, far_ends.tus_folder)
@pytest.mark.parametrize("existing", ["fail", "skip", "keep-both"])
def test_a_cdn_that_breaks_head_hides_no_file(far, source, send, existing):
    plant(source, {"f": b"ours"})
    far.plant("src/f", b"else")
    far.box.begin(Spell(middlebox.head_as_get))
    done = send(source, *far.options, "--existing", existing)
    assert held(far)["f"] == b"else"
    assert (done.returncode, b"ours" in held(far).values()) == (existing == "fail", existing == "keep-both")


@on(far_ends.put, far_ends.s3)
def test_a_compressed_answer_is_compared_by_its_content(far, source, send):
    files = fill(source, 2, 300_000)
    far.plant("src/0.bin", files["0.bin"])
    far.plant("src/1.bin", files["1.bin"][:-1] + bytes([files["1.bin"][-1] ^ 1]))
    far.box.begin(Spell(middlebox.compress_without_ranges))
    report = json.loads(send(source, *far.options, "--json").stdout)
    assert (report["already_there"], [each["name"] for each in report["failed"]]) == (1, ["src/1.bin"])
    assert "a different" in report["failed"][0]["reason"]


@on(far_ends.tus_folder)
def test_an_empty_location_never_gets_the_folder_deleted(far, source, send):
    far.plant("precious", b"another's")
    plant(source, {"f": b""})
    assert send(source / "f", *far.options).returncode == 0
    plant(source, {"f": b"new"})
    done = send(source / "f", *far.options, "--existing", "replace")
    assert (contents(far.root), done.returncode) == ({"precious": b"another's", "f": b"new"}, 0)


@on(far_ends.tus_folder)
def test_the_folder_that_an_earlier_release_recorded_is_not_deleted(far, source, send, second_release):
    far.plant("precious", b"another's")
    plant(source, {"f": b""})
    assert splitter("send", source / "f", *far.options, program=second_release).returncode == 0
    (far.root / "f").unlink()
    plant(source, {"f": b"new"})
    assert send(source / "f", *far.options, "--existing", "replace").returncode == 0
    assert contents(far.root) == {"precious": b"another's", "f": b"new"}


@on(far_ends.tus_folder)
def test_a_tus_server_that_knows_names_keeps_anothers_file(far, source, send):
    far.plant("src/f", b"else")
    plant(source, {"f": b"ours"})
    assert (send(source, *far.options).returncode, held(far)) == (1, {"f": b"else"})


@on(far_ends.receiver)
def test_a_file_whose_writers_cannot_be_known_stays_until_the_risk_is_accepted(far, source, program):
    if os.geteuid():
        pytest.skip("giving a file to another user takes root")

    def send(*options):
        without_leases = need("setpriv"), "--bounding-set=-lease"
        with started(
            "send", source, *far.options, REMOVE, *options, under=without_leases, program=program
        ) as run:
            return run.communicate()[1]

    with (source / "log").open("wb", buffering=0) as writer:
        os.chown(source / "log", 65534, 65534)
        said = send()
        writer.write(b"later")
        assert contents(source) == {"log": b"later"}
    assert "--accept-risk unseen-writer" in said
    send("--existing", "replace", "--accept-risk", "unseen-writer")
    assert (contents(source), held(far)) == ({}, {"log": b"later"})


@on(*EVERY_FAR_END)
def test_a_change_through_a_mapping_that_moves_no_time_is_not_deleted(far, source, program):
    plant(source, {"db": bytes(200_000)})
    with (source / "db").open("r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[0] = 1
        with started("send", source, *far.options, REMOVE, "--limit", "1Mbit", program=program) as sender:
            until(lambda: _has_read(sender, source / "db"))
            sender.send_signal(signal.SIGSTOP)
            mapped[0] = 2
            mapped.close()
            file.close()
            sender.send_signal(signal.SIGCONT)
            sender.wait()
    assert 2 in [each.get("db", b"\0")[0] for each in (contents(source), held(far))]


def _has_read(process, path):
    """It has had the file open for a while."""
    folder = f"/proc/{process.pid}/fd"
    if not any(os.path.realpath(f"{folder}/{each}") == str(path) for each in os.listdir(folder)):
        return False
    time.sleep(0.4)
    return True


@pytest.fixture(params=["receiver", "webdav"])
def ignoring_case(request, tmp_path):
    """A destination's URL and its folder."""
    if request.param == "receiver":
        with exfat(tmp_path / "far") as disk, receiving(disk, "--allow-replace") as receiver:
            yield receiver.url, disk
    else:
        (tmp_path / "far").mkdir()
        with servers.rclone_serve("webdav", tmp_path / "far", options=["--vfs-case-insensitive"]) as url:
            yield f"{url}/", tmp_path / "far"


@pytest.mark.parametrize("names", [("IMG_1.JPG", "img_1.jpg"), ("DCIM/1", "dcim/1")])
@pytest.mark.parametrize("first", ["fail", "replace"])
def test_names_that_the_far_end_takes_for_one_lose_neither_file(ignoring_case, source, send, names, first):
    to, disk = ignoring_case
    plant(source, dict(zip(names, (b"one", b"two"), strict=True)))
    for existing in (first, "replace"):
        done = send(source, "--to", to, "--existing", existing, REMOVE)
        assert sorted([*contents(source).values(), *contents(disk).values()]) == [b"one", b"two"]
    assert (done.returncode, "--accept-risk similar-name" in done.stderr) == (1, True)


@on(far_ends.receiver, far_ends.put, far_ends.s3, far_ends.tus)
def test_names_that_the_far_end_tells_apart_are_both_replaced(far, source, send):
    for _ in range(2):
        plant(source, files := {name: os.urandom(10) for name in ("IMG_1.JPG", "img_1.jpg")})
        assert send(source, *far.options, "--existing", "replace", REMOVE).returncode == 0
        assert (held(far), contents(source)) == (files, {})


@on(far_ends.put, far_ends.webdav, far_ends.s3, far_ends.tus)
def test_nothing_is_downloaded_to_prove_an_upload(far, source, send):
    fill(source, 2, 6 * MIB)
    assert send(source, *far.options, *BOTH_LINKS, REMOVE).returncode == 0
    downloads = [each for each in far.box.asked if each.method == "GET" and "splitter-probe" not in each.path]
    # When two links have raced for a part, S3 is asked for its list of parts.
    downloads = [each for each in downloads if "uploadId=" not in each.target]
    assert len(held(far)) == 2
    assert [each.path for each in downloads if each.headers.get("range") != "bytes=0-0"] == []


@on(far_ends.receiver)
def test_links_go_before_their_targets_are_removed(far, source, send):
    files = fill(source, 600, 10)
    for number in range(0, 600, 20):
        (source / f"link{number}").symlink_to(f"{number}.bin")
        (source / f"second{number}").symlink_to(f"link{number}")
        files |= dict.fromkeys([f"link{number}", f"second{number}"], files[f"{number}.bin"])
    far.plant("src/link0", b"another's")
    assert send(source, *far.options, REMOVE).returncode == 1
    assert sorted(os.listdir(source)) == ["0.bin", "link0"]
    (far.root / "src/link0").unlink()
    assert send(source, *far.options, REMOVE).returncode == 0
    assert (os.listdir(source), held(far)) == ([], files)


@on(far_ends.receiver)
def test_a_file_that_a_crash_left_claimed_goes_under_its_own_name(far, source, send):
    plant(source, {".splitter-claimed.f": b"x"})
    assert send(source, *far.options, REMOVE).returncode == 0
    assert (contents(source), held(far)) == ({}, {"f": b"x"})
    plant(source, {".splitter-claimed.listed": b"y"})
    assert (
        send(source, "--files-from", "-", *far.options, REMOVE, input=".splitter-claimed.listed").returncode
        == 0
    )
    assert (contents(source), held(far)["listed"]) == ({}, b"y")


@on(far_ends.receiver)
def test_a_claim_that_a_crash_left_neither_blocks_its_successor_nor_is_lost(far, source, send):
    plant(source, {".splitter-claimed.f": b"old", "f": b"new"})
    assert send(source / "f", *far.options, REMOVE).returncode == 0
    assert [(name[:2], content) for name, content in contents(source).items()] == [("f.", b"old")]
