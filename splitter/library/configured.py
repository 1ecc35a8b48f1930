"""A config's links and demand, as all but the daemon take them. Nothing else is read.

A link's table has a way out, with its terms, and a destination, with its secrets. A `--to` gets the secrets
only of a table that has the same scheme, host and port.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from yarl import URL

from splitter.common.errors import UsageError
from splitter.config import schema
from splitter.config.document import reading
from splitter.config.tables import link_words, read_policy
from splitter.library.flags import SECRET_FIELDS, Configured, Flags, without_secrets
from splitter.links.parse import LinkError, LinkWords, pair_up, parse_links, parse_url
from splitter.links.spec import LinkSpec
from splitter.net.dial import AUTO

WAY_KEYS = ("via", "name", "priority", "limit", "monthly_cap", "billing_day", "delay_budget")
_FROM_FILE = {**SECRET_FIELDS, "ca_file": "ca_file"}


def read_configured(
    path: Path,
    flags: Flags,
    schemes: Collection[str],
    pass_over: Callable[[UsageError], None],
    *,
    named: bool,
) -> Configured | None:
    """None if a config that was only found has nothing for this `--to`. A named one lends its ways to any."""
    pairs = pair_up(flags.to, flags.via) if flags.to else []
    if flags.to and not named and not _knows(path, flags, pass_over):
        return None
    with reading(path) as document:
        reader = _Reader(document.link, path.absolute().parent, flags)
        if not flags.to:
            if not (usable := [each for each, url in enumerate(reader.urls) if url.scheme in schemes]):
                kinds = " or ".join(f"{each}://" for each in schemes)
                raise UsageError(f"link: none leads to {kinds}, which this command needs: give --to")
            links = list(map(reader.link, usable))
            words = [each for via in flags.via for each in _choose(links, via)] or links
        else:
            words = [each for to, via in pairs for each in _choose(reader.links_to(to, lend=named), via)]
        policy = read_policy(document.demand, [])
        unused = reader.capped_ways(but={AUTO, None, *(each.via for each in words)})
    # The total is a promise about the config's links.
    return Configured(path, _distinct(words), replace(policy, total=None) if flags.via else policy, unused)


def _knows(path: Path, flags: Flags, pass_over: Callable[[UsageError], None]) -> bool:
    try:
        with reading(path) as document:
            return any(map(_Reader(document.link, path.parent, flags).leading_to, flags.to))
    except UsageError as error:
        pass_over(error)
        return False


class _Reader:
    def __init__(self, tables: Sequence[schema.LinkTable], folder: Path, flags: Flags) -> None:
        self._tables, self._folder, self._flags = tables, folder, flags
        self.urls = [_checked(index, LinkWords(table.to))[0] for index, table in enumerate(tables)]

    def leading_to(self, to: str) -> list[int]:
        if self._flags.ssh:
            return []
        try:
            place = _place(parse_url(to))
        except UsageError:
            return []
        return [index for index, url in enumerate(self.urls) if _place(url) == place]

    def links_to(self, to: str, *, lend: bool) -> list[LinkWords]:
        if own := self.leading_to(to):
            # Tables for several folders or paths of one server are not several ways to this one.
            same = [each for each in own if self.urls[each] == parse_url(to)]
            first = [each for each in own if self.urls[each] == self.urls[own[0]]]
            return [replace(self.link(each), to=to) for each in same or first]
        plain = replace(self._flags.towards(to).shared, to=to)
        ways = {table.via: index for index, table in reversed(list(enumerate(self._tables))) if lend}
        return [replace(plain, **self._way(each)) for each in sorted(ways.values())] or [plain]

    def capped_ways(self, but: Collection[str | None]) -> list[LinkSpec]:
        """These have no secrets. A `--via` may mean one of their uplinks by another word."""
        return [
            link
            for index, table in enumerate(self._tables)
            if table.monthly_cap and table.via not in but
            for link in parse_links([LinkWords(str(self.urls[index]), **self._way(index))])
        ]

    def _way(self, index: int) -> dict[str, Any]:
        way = self._tables[index].model_dump(include=set(WAY_KEYS))
        _checked(index, LinkWords(self._tables[index].to, **way))
        return way

    def link(self, index: int) -> LinkWords:
        """The table, with the flags laid over it."""
        flags = self._flags.towards(self._tables[index].to)
        table = self._tables[index].model_copy(update=dict.fromkeys(flags.own_files))
        unnamed = [key for key in flags.withheld_from(table.to) if not getattr(table, key)]
        words = without_secrets(link_words(index, table, self._folder), unnamed)
        url, login = _checked(index, words)
        shared = flags.shared
        kept = [field for key, field in _FROM_FILE.items() if getattr(table, key)]
        if login != words.basic_auth and login and "basic_auth_file" not in flags.own_files:
            kept.append("basic_auth")
        given: dict[str, Any] = {
            each.name: value
            for each in fields(shared)
            if each.name not in kept and (value := getattr(shared, each.name))
        }
        replaced = {name.lower() for name, _ in shared.headers}
        given["headers"] = [
            *(each for each in words.headers if each[0].lower() not in replaced),
            *shared.headers,
        ]
        given["tus_metadata"] = list((dict(words.tus_metadata) | dict(shared.tus_metadata)).items())
        # A password moves out of the URL, where the command line's rules would refuse it.
        to = str(url) if login else table.to
        return replace(replace(words, to=to, basic_auth=login), **given)


def _checked(index: int, words: LinkWords) -> tuple[URL, tuple[str, str] | None]:
    """The URL and the login. It comes before any flag applies, so that an error names the config's key."""
    try:
        (link,) = parse_links([words], passwords_in_urls=True)
    except LinkError as error:
        raise UsageError(f"{schema.name_key(('link', index, error.key))}: {error}") from None
    return link.url, link.basic_auth


def _place(url: URL) -> tuple[object, ...]:
    return url.scheme, url.raw_host, url.port


def _choose(links: list[LinkWords], via: str | None) -> list[LinkWords]:
    """The links that a `--via` names. A new way gets the terms of the links that have no way of their own."""
    if via is None:
        return links
    automatic = [each for each in links if each.via == AUTO]
    chosen = [each for each in links if (each.via if via == AUTO else via in (each.via, each.name))]
    if automatic if via == AUTO else chosen:
        return chosen
    no_terms: dict[str, Any] = dict.fromkeys(WAY_KEYS)
    patterns = automatic or [each for each in links if each.via is None] or [replace(links[0], **no_terms)]
    return chosen + [
        replace(each, via=via, name=f"{each.name}-{via}" if each.name and automatic else None)
        for each in patterns
    ]


def _distinct(links: list[LinkWords]) -> list[LinkWords]:
    """Several flags may pick one table: for one URL it counts once, and for a second it loses its name."""
    once = [each for index, each in enumerate(links) if each not in links[:index]]
    names = [each.name for each in once]
    return [
        replace(each, name=None) if each.name in names[:index] else each for index, each in enumerate(once)
    ]
