"""This splitter's version, and what to say about another's."""

import re

RELEASE = "0.3.0"
FIRST_THAT_TELLS = "0.3.0"
LONGEST_RELEASE = 32


def clean_release(told: object) -> str | None:
    """What a far end has called its version, made safe to show. None if it has told nothing."""
    if told is None:
        return None
    return re.sub(r"[^0-9A-Za-z.+-]", "?", str(told)[:LONGEST_RELEASE]) or "?"


def describe_release(theirs: str | None) -> str:
    return theirs or f"older than {FIRST_THAT_TELLS} and does not tell its version"


def both_releases(theirs: str | None) -> str:
    return f"it is {describe_release(theirs)}; this splitter is {RELEASE}"


def too_old(what: str, theirs: str | None) -> str:
    return f"the receiver is too old for {what} ({both_releases(theirs)}): upgrade splitter there"
