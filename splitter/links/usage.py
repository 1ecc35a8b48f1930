"""What each link has cost in its billing period, across restarts and across processes.

The file holds bytes per link and per day, so any billing day can be read from it. A process adds only
what it counted since its last save, under a lock, so that a `send` and the daemon add up.
"""

import calendar
import json
import os
from collections.abc import Callable
from datetime import date, timedelta
from pathlib import Path

import anyio

from splitter.common.errors import SplitterError, describe
from splitter.common.locks import locked
from splitter.common.log import log
from splitter.common.state import write_atomically

VERSION = 1
FILE_NAME = "usage.json"
SAVE_SECONDS = 5.0
DAYS_KEPT = 62
EARLIEST_DAY = date(2026, 1, 1)

Book = dict[str, dict[date, int]]


def period_start(today: date, billing_day: int) -> date:
    """The latest billing date up to today. A month too short for the day bills on its last."""
    for month in (today, today.replace(day=1) - timedelta(days=1)):
        start = month.replace(day=min(billing_day, calendar.monthrange(month.year, month.month)[1]))
        if start <= today:
            break
    return start


def period_end(today: date, billing_day: int) -> date:
    """The first billing date after today."""
    return period_start(period_start(today, billing_day) + timedelta(days=40), billing_day)


class Account:
    __slots__ = ("_booked", "billing_day", "cap", "used")

    def __init__(self, cap: int | None, billing_day: int) -> None:
        self.cap = cap
        self.billing_day = billing_day
        self.used = 0
        self._booked = 0

    def add(self, count: int) -> None:
        self.used += count

    def take_unbooked(self) -> int:
        count, self._booked = self.used - self._booked, self.used
        return count

    def set_booked(self, total: int) -> None:
        self.used += total - self._booked
        self._booked = total


class UsageLedger:
    """Only links that have a cap, or once had one, are stored; without one no state folder is needed."""

    def __init__(self, directory: Path | None, today: Callable[[], date] = date.today) -> None:
        self._path = None if directory is None else directory / FILE_NAME
        self._today = today
        self._day = today()
        self._accounts: dict[str, Account] = {}
        self._stored: Book = {}
        self._unsaved: Book = {}
        self._trouble = ""

    def account(self, name: str, cap: int | None, billing_day: int) -> Account:
        """The same object for the same name. Raises SplitterError if a cap could not be kept."""
        if cap is not None and self._path is not None:
            self._stored = _open_book(self._path)
        account = self._accounts.setdefault(name, Account(cap, billing_day))
        account.cap, account.billing_day = cap, billing_day
        self._settle()
        return account

    def next_period(self, account: Account) -> date:
        return period_end(self._day, account.billing_day)

    async def run(self) -> None:
        try:
            while True:
                await anyio.sleep(SAVE_SECONDS)
                await self.save()
        finally:
            await self.save()

    async def save(self) -> None:
        """Store what was counted, and learn what other processes have."""
        self._settle()
        capped = {name for name, account in self._accounts.items() if account.cap is not None}
        if self._path is None or not (capped or os.path.exists(self._path)):
            return
        additions = {name: dict(days) for name, days in self._unsaved.items()}
        try:
            with anyio.CancelScope(shield=True):
                self._stored = await anyio.to_thread.run_sync(_merge, self._path, additions, capped)
        except SplitterError as error:
            if capped and str(error) != self._trouble:
                log.error("usage is counted in memory until it can be saved", cause=str(error))
            self._trouble = str(error)
            return
        self._trouble = ""
        for name in additions.keys() & self._stored.keys():
            for day, count in additions[name].items():
                _book(self._unsaved, name, day, -count)
        self._settle()

    def _settle(self) -> None:
        """Put fresh counts on the day they were made, and total each account's current period."""
        day, self._day = self._day, self._today()
        for name, account in self._accounts.items():
            _book(self._unsaved, name, day, account.take_unbooked())
            days = [*self._stored.get(name, {}).items(), *self._unsaved.get(name, {}).items()]
            start, end = period_start(self._day, account.billing_day), self.next_period(account)
            if self._day < EARLIEST_DAY:
                # The clock is unset, as after a boot without a battery, so the latest period stands.
                latest = period_start(max((each for each, _ in days), default=start), account.billing_day)
                days = [(start, count) for each, count in days if each >= latest or start <= each < end]
            # Days beyond the period were booked by a clock that ran ahead.
            account.set_booked(sum(count for each, count in days if start <= each < end))


def _book(book: Book, name: str, day: date, count: int) -> None:
    days = book.get(name, {})
    days[day] = days.get(day, 0) + count
    # Days in the future must not push the present ones out.
    past, future = [each for each in days if each <= day], [each for each in days if each > day]
    kept = sorted(past)[-DAYS_KEPT:] + sorted(future)[:DAYS_KEPT]
    book[name] = {each: days[each] for each in kept if days[each]}


def _open_book(path: Path) -> Book:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise _unwritable(path, describe(error)) from error
    if not os.access(path.parent, os.W_OK):
        raise _unwritable(path, "the folder is read-only")
    return _read(path)


def _unwritable(path: Path, cause: str) -> SplitterError:
    return SplitterError(
        f"cannot keep monthly usage in {path}: {cause}; fix that or set STATE_DIRECTORY to another folder"
    )


def _read(path: Path) -> Book:
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] > VERSION:
            raise SplitterError(
                f"{path} has format {stored['version']}, and this splitter reads {VERSION}: upgrade splitter"
            )
        return {
            name: {date.fromisoformat(day): _count(count) for day, count in days.items()}
            for name, days in stored["links"].items()
        }
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise SplitterError(f"cannot read {path}: {describe(error)}") from error
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise SplitterError(
            f"{path} is damaged: restore it, or delete it to count this month's usage from zero"
        ) from error


def _count(value: object) -> int:
    if not isinstance(value, int) or value < 0:
        raise ValueError(value)
    return value


def _merge(path: Path, additions: Book, capped: set[str]) -> Book:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        # The lock is on the folder because each save replaces the file.
        with locked(os.open(path.parent, os.O_RDONLY)):
            book = _read(path)
            changed = [name for name, days in additions.items() if days and (name in capped or name in book)]
            for name in changed:
                for day, count in additions[name].items():
                    _book(book, name, day, count)
            if changed:
                links = {name: {str(day): n for day, n in days.items()} for name, days in book.items()}
                write_atomically(path, json.dumps({"version": VERSION, "links": links}, indent=1).encode())
            return book
    except OSError as error:
        raise _unwritable(path, describe(error)) from error
