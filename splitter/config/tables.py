"""From a config's tables of links and demand to what the rest of the code takes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from splitter.common.errors import UsageError
from splitter.common.secrets import load_basic_auth, load_token
from splitter.common.units import parse_demand, parse_rate
from splitter.config import schema
from splitter.engine.channel import Terms
from splitter.engine.policy import Policy
from splitter.links.parse import LinkWords
from splitter.links.spec import LinkSpec
from splitter.net.tls import client_context
from splitter.protocols.base import Feedback
from splitter.protocols.registry import find_protocol


@contextmanager
def at_key(*location: str | int) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{schema.name_key(location)}: {error}") from None


def read_path(text: str, folder: Path) -> Path:
    if not text.strip() or "\0" in text:
        raise UsageError("this is no path: write one, or leave the key out")
    return folder / os.path.expanduser(text)


def link_words(index: int, table: schema.LinkTable, folder: Path) -> LinkWords:
    def path(text: str | None) -> Path | None:
        return None if text is None else read_path(text, folder)

    with at_key("link", index, "token_file"):
        token = load_token(path(table.token_file))
    with at_key("link", index, "basic_auth_file"):
        basic_auth = load_basic_auth(path(table.basic_auth_file))
    with at_key("link", index, "ca_file"):
        if ca_file := path(table.ca_file):
            client_context(ca_file)
    return LinkWords(
        **table.model_dump(exclude={"token_file", "basic_auth_file", "ca_file", "headers", "tus_metadata"}),
        ca_file=ca_file,
        headers=list(table.headers.items()),
        tus_metadata=list(table.tus_metadata.items()),
        token=token,
        basic_auth=basic_auth,
    )


def read_policy(table: schema.DemandTable, links: list[LinkSpec]) -> Policy:
    with at_key("demand", "rate"):
        rate = parse_demand(table.rate)
    with at_key("demand", "total"):
        total = None if table.total is None else parse_rate(table.total)
    with at_key("demand", "feedback"):
        if table.feedback not in (None, *Feedback):
            raise UsageError(f"choose {' or '.join(Feedback)}")
    with at_key("demand", "protocol"):
        find_protocol(table.protocol)
    policy = Policy(rate, table.protocol, Feedback(table.feedback) if table.feedback else None, total)
    try:
        policy.check([Terms(link.priority, link.limit) for link in links])
    except UsageError as error:
        key = next((each for each in ("total", "feedback") if each in str(error)), "protocol")
        raise UsageError(f"demand.{key}: {error}") from None
    return policy
