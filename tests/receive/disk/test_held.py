import os

import pytest

from splitter.receive.disk import held
from splitter.receive.rejection import Rejection
from splitter.receive.request import FileRequest
from splitter.wire.frames import Open


@pytest.fixture
def record(tmp_path):
    with open(tmp_path / "record", "w+b", buffering=0) as file:
        held.write_held(file.fileno(), [(0, 10)], synced=True)
        held.write_held(file.fileno(), [(0, 20), (30, 40)], synced=False)
        yield file.fileno()


def test_after_a_kill_all_that_arrived_counts(record):
    assert list(held.read_held(record)) == [(0, 20), (30, 40)]


def test_after_a_reboot_only_what_was_synced_counts(record, monkeypatch):
    monkeypatch.setattr(held, "boot_id", lambda: b"another boot....")
    assert list(held.read_held(record)) == [(0, 10)]


def test_the_lineage_and_the_most_ranges_leave_each_other_alone(record):
    ranges = [(10 * number, 10 * number + 5) for number in range(2, 202)]
    held.write_lineage(record, b"n" * 32)
    held.write_held(record, ranges, synced=False)
    assert (list(held.read_held(record)), held.read_lineage(record)) == ([(0, 10), *ranges], b"n" * 32)


def test_a_torn_slot_is_ignored(record):
    os.pwrite(record, b"\xff", 4096 + 30)
    assert list(held.read_held(record)) == [(0, 10)]


def test_a_newer_format_is_refused(record):
    os.pwrite(record, b"\x00\x02", 4)
    with pytest.raises(Rejection, match="newer splitter"):
        held.read_held(record)


def test_format_1_opens_as_released(tmp_path):
    (tmp_path / "record").write_bytes(
        bytes.fromhex(
            "53504c480001000000000000000000000000000000000020"
            "000000000000000000000000000010000000000000002000000000000000232859cc905f"
        )
    )
    with open(tmp_path / "record", "rb") as file:
        assert list(held.read_held(file.fileno())) == [(0, 4096), (8192, 9000)]
    assert (
        FileRequest.of(Open(7, 9000, 0, 0o644, b"v" * 16, b"a/b")).key == "e310460513837b5ce6eb85891bd408ea"
    )
