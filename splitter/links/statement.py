"""What `splitter usage` reports. No I/O."""

from collections import Counter
from collections.abc import Mapping
from datetime import date, timedelta
from typing import TypedDict

from splitter.links.book import Book, entries, period_end, period_start, period_total
from splitter.links.register import Known
from splitter.links.usage import is_spent, tightest
from splitter.net.devices import Device

PACE_DAYS = 7


class Statement(TypedDict):
    name: str
    device: str | None
    identities: list[str]
    may_be: list[str]
    period_start: str
    period_end: str
    used_bytes: int
    cap_bytes: int | None
    bytes_per_day: int
    cap_spent_on: str | None
    months: dict[str, int]
    days: dict[str, int]


def statements(known: Known, present: Mapping[str, Device], book: Book, today: date) -> list[Statement]:
    """One for each uplink that is present, capped or used, and for each link without an uplink."""
    owned = {name for each in known.uplinks.values() for name in each.accounts}
    keys = [*known.uplinks, *sorted((book.keys() | known.caps.keys()) - owned)]
    found = (_statement(key, known, present, book, today) for key in keys)
    return [each for each in found if each["device"] or each["days"] or each["cap_bytes"]]


def _statement(key: str, known: Known, present: Mapping[str, Device], book: Book, today: date) -> Statement:
    uplink, standing = known.uplinks.get(key), tightest(key, None, known.caps, known, today, book)
    own = sorted(entries(uplink.accounts if uplink else [key], book))
    counted = entries(known.accounts(standing.key), book) if standing else own
    billing_day = standing.cap.billing_day if standing else 1
    used, pace = period_total(counted, today, billing_day), _pace(counted, today)
    end = period_end(today, billing_day)
    spent_on = standing and _spent_on(standing.cap.size, used, pace, counted, today, billing_day)
    days, months = Counter[str](), Counter[str]()
    for day, count in own:
        days[str(day)] += count
        months[str(day)[:7]] += count
    shared = {each for other, device in present.items() if other != key for each in device.marks.identities}
    return Statement(
        name=key,
        device=present[key].name if key in present else None,
        identities=[each for each in uplink.marks.identities if each not in shared] if uplink else [],
        may_be=known.suspects(key),
        period_start=str(period_start(today, billing_day)),
        period_end=str(end),
        used_bytes=used,
        cap_bytes=standing.cap.size if standing else None,
        bytes_per_day=pace,
        cap_spent_on=str(spent_on) if spent_on else None,
        months=dict(months),
        days=dict(days),
    )


def _pace(days: list[tuple[date, int]], today: date) -> int:
    """The mean of the last week, or of the days since counting began."""
    span = min((today - min((day for day, _ in days if day <= today), default=today)).days + 1, PACE_DAYS)
    return sum(count for day, count in days if 0 <= (today - day).days < span) // span


def _spent_on(
    cap: int, used: int, pace: int, days: list[tuple[date, int]], today: date, billing_day: int
) -> date | None:
    """None if the cap outlasts the period."""
    end = period_end(today, billing_day)
    if is_spent(cap, used):
        return max((day for day, _ in days if day < end), default=today)
    days_left = -(-(cap - used) // pace) if pace else None
    return today + timedelta(days_left) if days_left and days_left < (end - today).days else None
