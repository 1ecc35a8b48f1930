"""The file options through the real command, before nginx."""

import pytest

from tests.command import splitter
from tests.files.trees import contents, plant, rewrite_unseen, send
from tests.servers import nginx


@pytest.fixture
def server(tmp_path):
    with nginx(tmp_path / "nginx") as running:
        yield running


def test_keep_both_makes_one_copy_and_the_download_to_compare_is_reported(source, server):
    plant(source, {"file": b"new"})
    plant(server.root, {"file": b"old"})
    command = source / "file", "--to", server.url, "--existing", "keep-both"
    first, again = send(*command), send(*command)
    assert (first["files"], first["downloaded_bytes"], again["already_there"]) == (1, 3, 1)
    assert sorted(contents(server.root).values()) == [b"new", b"old"]


def test_a_server_on_the_senders_own_folder_gets_no_file_removed(server):
    plant(server.root, {"a/file": b"the only copy"})
    report = send(server.root / "a", "--to", server.url, "--remove-source-files", status=1)
    assert "own folder" in report["failed"][0]["reason"]
    assert contents(server.root) == {"a/file": b"the only copy"}


def test_nothing_is_removed_on_an_etag_that_is_made_of_size_and_time(source, server):
    plant(source, {"file": b"ours"})
    send(source / "file", "--to", server.url)
    rewrite_unseen(server.root / "file", b"else")
    send(source / "file", "--to", server.url, "--remove-source-files", status=1)
    assert contents(source) == {"file": b"ours"}


def test_the_doctor_takes_a_tus_url(server):
    done = splitter("doctor", "--to", f"tus+{server.url}")
    assert (done.returncode, "No problems found" in done.stdout) == (0, True), done.stdout + done.stderr
