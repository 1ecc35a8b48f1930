"""The limits on a file's name, and the name that a file gets when its own is taken."""

import os
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta

LONGEST_PART = 255
LONGEST_NAME = 4096
LONGEST_EXTENSION = 24
# Beyond this many different files of one name and time, something is wrong.
MOST_COPIES = 100
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LAST_SECOND_OF_9999 = 253_402_300_799


def dated_name(name: str, time_ns: int, copy: int = 1) -> str:
    """`db/backup.20270314T020000Z.tar.gz`, and for a second copy of that time `…Z-2.tar.gz`."""
    folder, slash, base = name.rpartition("/")
    stem, extension = os.path.splitext(base)
    if stem.lower().endswith(".tar"):
        stem, extension = stem[:-4], stem[-4:] + extension
    if len(os.fsencode(extension)) > LONGEST_EXTENSION:
        stem, extension = base, ""
    moment = _EPOCH + timedelta(seconds=min(max(time_ns // 10**9, 0), _LAST_SECOND_OF_9999))
    ending = f".{moment:%Y%m%dT%H%M%SZ}{f'-{copy}' if copy > 1 else ''}{extension}"
    stem = stem[:LONGEST_PART]
    # Characters go one at a time, because a cut between the bytes of one leaves no valid text.
    while len(os.fsencode(stem + ending)) > LONGEST_PART:
        stem = stem[:-1]
    return folder + slash + stem + ending


def dated_names(name: str, time_ns: int) -> Iterator[str]:
    """The names to try, in order, for a file that is to be kept beside another."""
    return (dated_name(name, time_ns, copy) for copy in range(1, MOST_COPIES + 1))
