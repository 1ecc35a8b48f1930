"""What follows, at any destination, when a file's name may be taken there."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple

from splitter.common import proof
from splitter.common.errors import DeliveryError
from splitter.common.names import MOST_COPIES, dated_names
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Existing, Write
from splitter.send.carrier import Item, NameInDoubt, NameTaken, Receipt, Unreadable

TAKEN = "a file of that name is already on the server"
DIFFERENT = "a different file of that name is already on the server"


class Sighting(NamedTuple):
    """What a server shows under one name."""

    taken: Evidence
    size: int | None = None
    validator: str = ""
    modified: float | None = None
    write_only: Evidence = NO
    contested: bool = False
    """Only an answer that a cache may have given shows the file. Asked afresh, the name was free."""
    doubt: str = ""
    """Why `taken` is unknown."""
    doubt_may_pass: bool = False


class Likeness(NamedTuple):
    identical: Evidence
    our_stump: Evidence = NO


def found_receipt(size: int, seen: Sighting, *, already_there: bool = True) -> Receipt:
    """For a copy that was compared. It may be the source itself."""
    return Receipt(size, already_there, stored=YES, modified=seen.modified)


def written_receipt(size: int, stored: Evidence = YES) -> Receipt:
    return Receipt(size, stored=stored, separate=YES)


async def plan_write(
    existing: Existing,
    seen: Sighting,
    compare: Callable[[], Awaitable[Likeness]],
    *,
    maybe_ours: bool = False,
    words: tuple[str, str] = (TAKEN, DIFFERENT),
) -> Write:
    """Gather the evidence for a write, and raise if the rule forbids it.

    `compare` may raise Unreadable. With `maybe_ours`, an earlier try of this delivery may have written there.
    """
    likeness = Likeness(UNKNOWN)
    refusal: DeliveryError = NameInDoubt(seen.doubt, retry=seen.doubt_may_pass)
    if seen.taken is YES and existing is Existing.SKIP and not maybe_ours:
        refusal = NameTaken(words[0])
    elif seen.taken is YES:
        try:
            likeness, refusal = await compare(), NameTaken(words[1])
        except Unreadable as error:
            refusal = error
    # If a cache recalls our very file, storing it again is harmless, and the only way to be sure.
    taken = NO if seen.contested and likeness.identical is YES else seen.taken
    write = proof.write(
        existing,
        taken,
        identical=likeness.identical,
        our_stump=likeness.our_stump,
        write_only=seen.write_only,
    )
    if write is Write.FORBIDDEN:
        raise refusal
    return write


async def deliver_under_free_name(deliver: Callable[[Item], Awaitable[Receipt]], item: Item) -> Receipt:
    """Deliver the item, under a dated name if its own is taken and both files are to be kept.

    The date is the file's own modification time, so a retry finds the copy that an earlier try made.
    """
    try:
        return await deliver(item)
    except NameTaken:
        if item.existing is not Existing.KEEP_BOTH or item.is_stream or item.fingerprint.stamp is None:
            raise
        modified = item.fingerprint.stamp.modified
    for name in dated_names(item.name, modified):
        try:
            return replace(await deliver(replace(item, name=name)), stored_as=name)
        except Unreadable:
            # It is probably our own copy, and going on would add another at every try.
            raise
        except NameTaken:
            continue
    raise DeliveryError(f"{MOST_COPIES} different files of that name and time are already there")
