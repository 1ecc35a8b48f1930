import json
from datetime import date

import pytest

from splitter.links.register import Cap, Known
from splitter.links.statement import statements
from tests.command import only_line, splitter

GB = 10**9


@pytest.mark.parametrize(
    ("cap", "billing_day", "used", "spent_on"),
    [
        (20, 1, 6, "2027-03-10"),
        (6, 1, 6, "2027-03-03"),
        (100, 1, 6, None),
        (20, 5, 6, None),
        (20, 3, 2, "2027-03-12"),
    ],
)
def test_the_day_on_which_a_cap_is_spent(cap, billing_day, used, spent_on):
    book = {"lte": {date(2027, 3, 1): GB, date(2027, 3, 2): 3 * GB, date(2027, 3, 3): 2 * GB}}
    (link,) = statements(Known(caps={"lte": Cap(cap * GB, billing_day)}), {}, book, date(2027, 3, 3))
    assert (link["used_bytes"], link["bytes_per_day"], link["cap_spent_on"]) == (used * GB, 2 * GB, spent_on)


def test_a_released_file_is_shown_by_month_and_day_and_left_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    days = {"2026-02-27": GB, "2026-02-28": 2 * GB, "2026-03-01": 5}
    (tmp_path / "usage.json").write_text(json.dumps({"version": 1, "links": {"lte": days}}))
    (link,) = (each for each in json.loads(splitter("usage", "--json").stdout)["links"] if each["days"])
    assert (link["name"], link["days"], link["months"]) == ("lte", days, {"2026-02": 3 * GB, "2026-03": 5})
    assert ["2026-02", "3.00", "GB"] in map(str.split, splitter("usage").stdout.splitlines())
    assert [each.name for each in tmp_path.iterdir()] == ["usage.json"]


@pytest.mark.parametrize("name", ["usage.json", "uplinks.json"])
def test_a_damaged_file_is_named(tmp_path, monkeypatch, name):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    (tmp_path / name).write_text('{"version": 1}')
    assert f"{name} is damaged" in only_line(splitter("usage"), 1)
