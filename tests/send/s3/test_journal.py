from contextlib import closing

import pytest

from splitter.common.errors import DeliveryError
from splitter.send.http.state.journal import Header, Journal
from splitter.send.s3.journal import S3Entry

HEADER = Header("https://bucket.test/", "key\n", "/data/\udcff", "0f", 5 << 20)


def hold(state):
    return closing(Journal(state, S3Entry).hold(HEADER.destination, HEADER.key))


@pytest.fixture
def stored(tmp_path):
    with hold(tmp_path) as entry:
        entry.begin(HEADER)
        entry.created("id")
        entry.finished(2, '"b"', b"b")
    (path,) = (tmp_path / "uploads").iterdir()
    return path


def test_a_torn_line_loses_only_itself(tmp_path, stored):
    stored.write_bytes(stored.read_bytes() + b'{"part": 3, "et')
    with hold(tmp_path) as entry:
        entry.finished(1, '"a"', b"a")
    with hold(tmp_path) as entry:
        assert (entry.header, entry.upload_id, entry.etags) == (HEADER, "id", {1: '"a"', 2: '"b"'})
        entry.clear()
    assert not stored.exists()


def test_a_second_header_inherits_no_parts(tmp_path, stored):
    stored.write_bytes(stored.read_bytes() + stored.read_bytes().splitlines(keepends=True)[0])
    with hold(tmp_path) as entry:
        assert (entry.header, entry.upload_id, entry.etags) == (HEADER, None, {})


def test_one_process_at_a_time(tmp_path, stored):
    with hold(tmp_path):
        assert not list(Journal(tmp_path, S3Entry).unheld())
        with pytest.raises(DeliveryError, match="another splitter"):
            hold(tmp_path)


def test_a_newer_format_is_refused_and_kept(tmp_path, stored):
    stored.write_text('{"version": 2}\n')
    with pytest.raises(DeliveryError, match="has format 2, and this splitter reads 1"):
        hold(tmp_path)
    assert (list(Journal(tmp_path, S3Entry).unheld()), stored.read_text()) == ([], '{"version": 2}\n')


def test_without_a_state_folder_the_upload_goes_on(tmp_path):
    (tmp_path / "file").touch()
    with hold(tmp_path / "file") as entry:
        entry.begin(HEADER)
        entry.created("id")
        assert entry.upload_id == "id"
