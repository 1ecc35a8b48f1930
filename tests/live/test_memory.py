import pytest
from structlog.testing import capture_logs

from splitter.live import memory
from splitter.live.memory import Memory, Place

LISTEN = ("127.0.0.1", 6000)
PLACE = Place(bytes(range(256)), 2.5)


def test_only_the_same_sender_in_the_same_boot_gets_its_place_back(tmp_path, monkeypatch):
    Memory(tmp_path, LISTEN).keep(PLACE)
    assert Memory(tmp_path, LISTEN).recall() == PLACE
    assert Memory(tmp_path, ("127.0.0.1", 6001)).recall().group_id != PLACE.group_id
    (tmp_path / "boot").write_text("another")
    monkeypatch.setattr(memory, "BOOT_ID", tmp_path / "boot")
    assert Memory(tmp_path, LISTEN).recall().group_id != PLACE.group_id


@pytest.mark.parametrize(
    ("old", "new"), [("{", "["), ("2.5", "NaN"), ("2.5", '"x"'), ('"000102', '"'), (": 1,", ": 2,")]
)
def test_a_damaged_or_newer_file_means_a_new_group(tmp_path, old, new):
    Memory(tmp_path, LISTEN).keep(PLACE)
    (path,) = tmp_path.glob("streams/*")
    path.write_text(path.read_text().replace(old, new))
    place = Memory(tmp_path, LISTEN).recall()
    assert (len(place.group_id), place.latency) == (256, 1.0)


def test_a_folder_that_cannot_be_written_is_one_warning(tmp_path):
    (tmp_path / "streams").touch()
    unwritable = Memory(tmp_path, LISTEN)
    with capture_logs() as lines:
        unwritable.keep(PLACE)
        unwritable.keep(PLACE)
    assert [line["log_level"] for line in lines] == ["warning"]
