"""What each link has cost in its billing period and which cap binds it, across restarts and processes.

A process adds only what it counted since its last save, so that a `send` and the daemon add up. The less a
cap leaves, the sooner each process saves, and each looks for the others' saves in every round.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import NamedTuple

import anyio

from splitter.common.errors import SplitterError
from splitter.common.log import log
from splitter.links.book import Book, book_file, enter, entries, merge, period_end, period_total
from splitter.links.register import Cap, Known, Register
from splitter.links.spec import Place
from splitter.net.devices import Device, source_towards

# Usage is read once a round, so a link stops this far short of its cap.
CAP_RESERVE = 32 << 10
SAVE_SECONDS = 5.0
REFRESH_SECONDS = 0.05
# A process saves early once it has counted this share of what a cap leaves, which makes about 300 more saves
# on the way to a cap of 20 GB.
UNSAVED_SHARE = 1 / 24
LEAST_EARLY_SAVE = 2048
# For so long after another process has spent from a cap, it is taken to be spending still.
COMPANY_SECONDS = 3.0


class Standing(NamedTuple):
    """A cap, and what has been used of it."""

    key: str
    cap: Cap
    used: int


def is_spent(cap: int, used: int) -> bool:
    return cap - used <= min(CAP_RESERVE, cap // 10)


def tightest(
    key: str, own: Cap | None, caps: dict[str, Cap], known: Known, today: date, *books: Book
) -> Standing | None:
    """Of the key's cap and those of the uplinks that it may be, the one that leaves the least."""

    def standings() -> Iterator[Standing]:
        mine = own or caps.get(key)
        for each in (key, *known.suspects(key)):
            if cap := mine if each == key else caps.get(each, mine):
                yield Standing(
                    each, cap, period_total(entries(known.accounts(each), *books), today, cap.billing_day)
                )

    return min(standings(), key=lambda each: each.cap.size - each.used, default=None)


class Account:
    def __init__(
        self, name: str, own: Cap | None, billing_day: int, place: Place | None, uncapped: bool
    ) -> None:
        self.name, self.own, self.place, self.uncapped = name, own, place, uncapped
        self.billing_day = billing_day
        self.routed_by: str | None = None
        """For a link without a `via`, the uplink that its route takes."""
        self.cap: int | None = None
        self.cap_of: str | None = None
        """The key that `cap` belongs to."""
        self.used = 0
        self.unbooked = 0

    def add(self, count: int) -> None:
        self.used += count
        self.unbooked += count

    @property
    def key(self) -> str:
        return self.place.uplink if self.place else self.name

    @property
    def room(self) -> float:
        return math.inf if self.cap is None else max(self.cap - self.used, 0)


class UsageLedger:
    """Only a cap needs the state folder; without one, a failure to save is not worth a word."""

    def __init__(
        self, directory: Path | None, today: Callable[[], date] = date.today, config: Path | None = None
    ) -> None:
        """The daemon gives its `config`, whose caps then bind the other commands."""
        self.register = Register(directory)
        self.present: dict[str, Device] = {}
        self._config = str(config.absolute()) if config else ""
        self._file = None if directory is None else book_file(directory)
        self._today = today
        self._day = today()
        self._accounts: dict[tuple[object, ...], Account] = {}
        self._own_caps: dict[str, Cap] = {}
        self._stored: Book = {}
        self._unsaved: Book = {}
        self._trouble = ""
        self._saving = False
        self._nap: anyio.CancelScope | None = None
        self._now = -math.inf
        self._others_spent_at: dict[str, float] = {}

    def account(
        self, name: str, cap: int | None, billing_day: int, place: Place | None = None, uncapped: bool = False
    ) -> Account:
        """Raises SplitterError if a cap could not be kept."""
        fresh = Account(name, None if cap is None else Cap(cap, billing_day), billing_day, place, uncapped)
        account = self._accounts.setdefault((name, cap, billing_day, place, uncapped), fresh)
        self._settle()
        if self._file is not None and account.cap is not None:
            self._file.check_writable()
            if not self._saving:
                self._stored = self._file.read()
        self._read_others()
        self._settle()
        return account

    def set_caps(self, caps: dict[str, Cap], cleared: list[str]) -> None:
        """This process's own caps. A config also vouches that the `cleared` uplinks are no other."""

        def publish(known: Known) -> None:
            known.caps, known.config = dict(caps), self._config if caps else ""
            for key in known.uplinks.keys() & cleared:
                known.uplinks[key].may_be = []

        self._own_caps = caps
        if self._config:
            self.register.update(publish)
        self._settle()

    def route(self, account: Account, peer: str) -> None:
        """Count a link without a `via` towards the uplink by which it reaches `peer`, too."""
        source = source_towards(peer)
        key = next((key for key, device in self.present.items() if source in device.addresses), None)
        if key != account.routed_by:
            self._settle()
            account.routed_by = key
            self._settle()

    def next_period(self, account: Account) -> date:
        return period_end(self._day, account.billing_day)

    def lender(self, account: Account) -> str | None:
        """The config whose cap binds the account, if this process did not set that cap itself."""
        own = account.cap_of in self._own_caps or (account.own and account.cap == account.own.size)
        return None if account.cap is None or own else self.register.known.config

    def has_company(self, account: Account) -> bool:
        """Whether another process is spending from the account's cap."""
        names = self.register.known.accounts(account.cap_of or account.key)
        return any(self._now - self._others_spent_at.get(name, -math.inf) < COMPANY_SECONDS for name in names)

    def refresh(self, now: float) -> None:
        """Once a round: learn what other links and processes have spent, and save early near a cap."""
        if now - self._now < REFRESH_SECONDS:
            return
        self._now = now
        capped = [each for each in self._accounts.values() if each.cap is not None]
        if not (self.register.refresh() or capped):
            return
        self._read_others()
        self._settle()
        for each in capped:
            unsaved = sum(count for _, count in entries(self._names(each), self._unsaved))
            if self._nap and not self._trouble and unsaved > max(each.room * UNSAVED_SHARE, LEAST_EARLY_SAVE):
                self._nap.cancel()

    async def run(self) -> None:
        try:
            while True:
                with anyio.CancelScope() as self._nap:
                    await anyio.sleep(SAVE_SECONDS)
                await self.save()
        finally:
            await self.save()

    async def save(self) -> None:
        """Store what was counted, and learn what other processes have."""
        self._settle()
        additions = {name: dict(days) for name, days in self._unsaved.items() if days}
        if self._file is not None and additions:
            self._saving = True
            try:
                with anyio.CancelScope(shield=True):
                    merged = await anyio.to_thread.run_sync(merge, self._file, additions)
            except SplitterError as error:
                if str(error) != self._trouble and any(each.cap for each in self._accounts.values()):
                    log.error("usage is counted in memory until it can be saved", cause=str(error))
                self._trouble = str(error)
                return
            finally:
                self._saving = False
            self._trouble = ""
            for name, days in additions.items():
                for day, count in days.items():
                    enter(self._unsaved, name, day, -count)
                    enter(self._stored, name, day, count)
            self._take(merged)
        self._read_others()
        self._settle()

    def _read_others(self) -> None:
        # During a save, the file may already hold counts that are still among the unsaved.
        if self._file is not None and not self._saving and self._file.changed:
            with suppress(SplitterError):
                self._take(self._file.read())

    def _take(self, book: Book) -> None:
        self._others_spent_at |= {name: self._now for name in book if book[name] != self._stored.get(name)}
        self._stored = book

    def _names(self, account: Account) -> set[str]:
        """Those that its bytes are booked under."""
        name = account.place.account if account.place else account.name
        if (key := account.routed_by) is None or name in self.register.known.accounts(key):
            return {name}
        return {name, key}

    def _settle(self) -> None:
        """Put fresh counts on the day they were made, and find each account's cap and total."""
        day, self._day = self._day, self._today()
        for account in self._accounts.values():
            count, account.unbooked = account.unbooked, 0
            for name in self._names(account) if count else ():
                enter(self._unsaved, name, day, count)
        known, books = self.register.known, (self._stored, self._unsaved)
        caps = self._own_caps if self._config else known.caps | self._own_caps
        for account in self._accounts.values():
            found = [tightest(account.key, account.own, caps, known, self._day, *books)]
            # A command's cap replaces the daemon's, but not another that the command itself has.
            if account.routed_by and (not account.own or account.routed_by in self._own_caps or self._config):
                found.append(tightest(account.routed_by, None, caps, known, self._day, *books))
            standing = min(filter(None, found), key=lambda each: each.cap.size - each.used, default=None)
            if standing and not account.uncapped:
                account.cap, account.billing_day = standing.cap.size, standing.cap.billing_day
                account.cap_of, account.used = standing.key, standing.used
            else:
                account.cap = account.cap_of = None
                account.used = period_total(
                    entries(known.accounts(account.key), *books), self._day, account.billing_day
                )
