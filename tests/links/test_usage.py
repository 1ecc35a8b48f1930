import errno
import json
from datetime import date, timedelta

import anyio
import pytest
from structlog.testing import capture_logs

from splitter.common.errors import SplitterError
from splitter.links import state_file
from splitter.links.book import period_start
from splitter.links.identity import Uplink
from splitter.links.register import Cap, Register
from splitter.links.usage import UsageLedger

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize(
    ("today", "billing_day", "start"),
    [
        ("2027-03-15", 15, "2027-03-15"),
        ("2027-03-14", 15, "2027-02-15"),
        ("2027-01-02", 15, "2026-12-15"),
        ("2027-02-27", 31, "2027-01-31"),
        ("2027-02-28", 31, "2027-02-28"),
        ("2027-03-30", 31, "2027-02-28"),
        ("2028-02-28", 30, "2028-01-30"),
        ("2028-02-29", 30, "2028-02-29"),
    ],
)
def test_period_start(today, billing_day, start):
    assert str(period_start(date.fromisoformat(today), billing_day)) == start


async def test_cancelling_saves_and_a_restart_remembers(tmp_path):
    ledger = UsageLedger(tmp_path / "new")
    ledger.account("lte", 100, 1).add(100)
    with anyio.move_on_after(0):
        await ledger.run()
    assert UsageLedger(tmp_path / "new").account("lte", 100, 1).used == 100


async def test_processes_add_up_even_if_one_knows_no_cap(tmp_path):
    daemon, send = UsageLedger(tmp_path), UsageLedger(tmp_path)
    ours, theirs = daemon.account("lte", 1000, 1), send.account("lte", None, 1)
    for _ in range(3):
        ours.add(10)
        theirs.add(1)
        await daemon.save()
        await send.save()
    await daemon.save()
    assert ours.used == theirs.used == 33


@pytest.mark.parametrize("stored", [True, False])
async def test_the_billing_day_starts_a_new_count(tmp_path, stored):
    today = date(2027, 3, 14)
    ledger = UsageLedger(tmp_path if stored else None, lambda: today)
    account = ledger.account("lte", 100, 15)
    account.add(100)
    await ledger.save()
    assert account.used == 100
    today = date(2027, 3, 15)
    await ledger.save()
    account.add(7)
    assert account.used == 7
    assert ledger.account("lte", 100, 1).used == 107


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "damaged"),
        ("[]", "damaged"),
        ('{"version": 1, "links": {"lte": {"2027-01-01": -1}}}', "damaged"),
        ('{"version": 2}', "upgrade splitter"),
    ],
)
async def test_an_unreadable_file_is_refused_and_kept(tmp_path, content, message):
    (tmp_path / "usage.json").write_text(content)
    ledger = UsageLedger(tmp_path)
    with pytest.raises(SplitterError, match=message):
        ledger.account("lte", 100, 1)
    ledger.account("fibre", None, 1).add(5)
    await ledger.save()
    assert (tmp_path / "usage.json").read_text() == content


async def test_a_full_disk_is_reported_once_and_loses_no_count(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    ledger = UsageLedger(tmp_path)
    ledger.account("lte", 100, 1).add(40)
    with monkeypatch.context() as patch, capture_logs() as logs:
        patch.setattr(state_file, "write_atomically", full)
        await ledger.save()
        await ledger.save()
    assert ["No space left" in entry["cause"] for entry in logs] == [True]
    await ledger.save()
    assert json.loads((tmp_path / "usage.json").read_text())["links"] == {"lte": {str(date.today()): 40}}


@pytest.mark.parametrize(("clock", "used"), [("2027-03-20", 7), ("2027-04-20", 0), ("1970-01-01", 500)])
async def test_a_wrong_clock_neither_uses_up_later_months_nor_lifts_the_cap(tmp_path, clock, used):
    ahead = {str(date(2031, 1, 1) + timedelta(days)): 100 for days in range(95)}
    (tmp_path / "usage.json").write_text(json.dumps({"version": 1, "links": {"lte": ahead}}))
    if clock != "1970-01-01":
        ledger = UsageLedger(tmp_path, lambda: date(2027, 3, 14))
        ledger.account("lte", 1000, 1).add(7)
        await ledger.save()
    assert UsageLedger(tmp_path, lambda: date.fromisoformat(clock)).account("lte", 1000, 1).used == used


async def test_only_a_cap_needs_a_state_folder(tmp_path):
    (tmp_path / "home").touch()
    ledger = UsageLedger(tmp_path / "home" / "state")
    account = ledger.account("fibre", None, 1)
    account.add(5)
    with capture_logs() as logs:
        await ledger.save()
    assert (account.used, logs) == (5, [])
    with pytest.raises(SplitterError, match="STATE_DIRECTORY"):
        ledger.account("lte", 100, 1)


async def test_a_cap_added_later_starts_from_what_was_used(tmp_path):
    ledger = UsageLedger(tmp_path)
    ledger.account("lte", None, 1).add(70)
    await ledger.save()
    assert UsageLedger(tmp_path).account("lte", 100, 1).room == 30


def test_a_running_command_learns_of_a_configs_cap_and_of_its_removal(tmp_path):
    daemon, send = UsageLedger(tmp_path, config=tmp_path / "splitter.toml"), UsageLedger(tmp_path)
    plain, own = send.account("lte", None, 1), send.account("lte", 500, 1)
    free = send.account("lte", None, 1, uncapped=True)
    daemon.set_caps({"lte": Cap(100, 15)}, [])
    send.refresh(1.0)
    assert (plain.cap, plain.billing_day, own.cap, free.cap) == (100, 15, 500, None)
    daemon.set_caps({}, [])
    send.refresh(2.0)
    assert plain.cap is None


def test_only_a_config_ends_a_doubt(tmp_path):
    Register(tmp_path).update(lambda known: known.uplinks.update(a=Uplink("a"), b=Uplink("b", may_be=["a"])))
    for config, suspects in ((None, ["a"]), (tmp_path / "splitter.toml", [])):
        UsageLedger(tmp_path, config=config).set_caps({}, ["b"])
        assert Register(tmp_path).known.suspects("b") == suspects


def test_a_register_that_is_damaged_meanwhile_is_kept(tmp_path):
    daemon = UsageLedger(tmp_path, config=tmp_path / "splitter.toml")
    (tmp_path / "uplinks.json").write_text("{")
    with pytest.raises(SplitterError, match="damaged"):
        daemon.set_caps({"lte": Cap(100, 1)}, [])
    assert (tmp_path / "uplinks.json").read_text() == "{"
