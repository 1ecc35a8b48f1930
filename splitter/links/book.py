"""The usage file: bytes by account and by day, so that any billing period can be read from it."""

import calendar
from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from splitter.links.state_file import StateFile, checked

FILE_NAME = "usage.json"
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


def period_total(days: list[tuple[date, int]], today: date, billing_day: int) -> int:
    start, end = period_start(today, billing_day), period_end(today, billing_day)
    if today < EARLIEST_DAY:
        # The clock is unset, as after a boot without a battery, so the latest period stands.
        latest = period_start(max((each for each, _ in days), default=start), billing_day)
        return sum(count for each, count in days if each >= latest or start <= each < end)
    # Days beyond the period were booked by a clock that ran ahead.
    return sum(count for each, count in days if start <= each < end)


def entries(accounts: Iterable[str], *books: Book) -> list[tuple[date, int]]:
    return [entry for name in accounts for book in books for entry in book.get(name, {}).items()]


def enter(book: Book, name: str, day: date, count: int) -> None:
    days = book.get(name, {})
    days[day] = days.get(day, 0) + count
    # Days in the future must not push the present ones out.
    past, future = [each for each in days if each <= day], [each for each in days if each > day]
    kept = sorted(past)[-DAYS_KEPT:] + sorted(future)[:DAYS_KEPT]
    book[name] = {each: days[each] for each in kept if days[each]}


def book_file(directory: Path) -> StateFile[Book]:
    return StateFile(directory / FILE_NAME, _parse, dict, "count this month's usage from zero")


def merge(file: StateFile[Book], additions: Book) -> Book:
    """Add to what is stored, and return the sum. Blocks."""
    with file.locked():
        book = file.read()
        for name, days in additions.items():
            for day, count in days.items():
                enter(book, name, day, count)
        file.write({"links": {name: {str(day): n for day, n in days.items()} for name, days in book.items()}})
        return book


def _parse(stored: Any) -> Book:
    return {
        name: {date.fromisoformat(day): checked(count, int) for day, count in days.items()}
        for name, days in stored["links"].items()
    }
