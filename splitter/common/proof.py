"""The one rule for deleting and overwriting, here or at the far end. No I/O.

Destinations and file systems only supply evidence, which is yes, no or unknown. Whatever cannot be undone
needs a yes to every question that it depends on. An unknown permits nothing, unless the user has accepted
that risk by name, and a no permits nothing at all.
"""

from collections.abc import Collection
from enum import Enum, StrEnum, auto
from typing import NamedTuple, NoReturn


class Evidence(Enum):
    YES = auto()
    NO = auto()
    UNKNOWN = auto()

    @classmethod
    def of(cls, answer: bool) -> "Evidence":
        return cls.YES if answer else cls.NO

    def __bool__(self) -> NoReturn:
        raise TypeError("evidence has three values, so say which one is meant")

    def __invert__(self) -> "Evidence":
        return self if self is UNKNOWN else Evidence.of(self is NO)

    def __and__(self, other: "Evidence") -> "Evidence":
        return NO if NO in (self, other) else UNKNOWN if UNKNOWN in (self, other) else YES


YES, NO, UNKNOWN = Evidence.YES, Evidence.NO, Evidence.UNKNOWN


class Existing(StrEnum):
    """What the user wants when a name is taken. An identical file is always "already there"."""

    FAIL = "fail"
    SKIP = "skip"
    KEEP_BOTH = "keep-both"
    REPLACE = "replace"


class Risk(StrEnum):
    """A question to which the user may let an unknown count as yes."""

    UNPROVED_UPLOAD = "unproved-upload"
    SAME_FOLDER = "same-folder"
    UNSEEN_WRITER = "unseen-writer"
    SIMILAR_NAME = "similar-name"

    @property
    def advice(self) -> str:
        return f"to go on regardless, add --accept-risk {self} (accept_risks in a config)"


Risks = Collection[Risk]


def holds(evidence: Evidence, risk: Risk | None, accepted: Risks) -> bool:
    return evidence is YES or (evidence is UNKNOWN and risk in accepted)


class Need(Enum):
    """What must be so before a source is removed: its risk, and the words for a no and for an unknown."""

    STORED = (
        Risk.UNPROVED_UPLOAD,
        "the far end does not hold it",
        "the answer to its upload does not prove that the server holds it",
    )
    SEPARATE = (
        Risk.SAME_FOLDER,
        "the destination serves this file's own folder, so it holds no second copy: let it store elsewhere",
        "splitter cannot tell whether the destination serves this file's own folder",
    )
    CLOSED = (
        Risk.UNSEEN_WRITER,
        "a program still has it open for writing",
        "splitter cannot tell whether a program has it open for writing, which takes a local file system, "
        "and the file's owner or CAP_LEASE",
    )
    UNCHANGED = None, "it has changed since", "it may have changed since"


class Objection(NamedTuple):
    need: Need
    evidence: Evidence

    def __str__(self) -> str:
        risk, refuted, unknown = self.need.value
        return refuted if self.evidence is NO else f"{unknown}; {risk.advice}" if risk else unknown


def objection(need: Need, evidence: Evidence, accepted: Risks) -> Objection | None:
    return None if holds(evidence, need.value[0], accepted) else Objection(need, evidence)


def objection_to_removal(
    accepted: Risks,
    *,
    stored: Evidence,
    separate: Evidence,
    closed: Evidence,
    unchanged: Evidence,
    by_renaming: bool = False,
) -> Objection | None:
    """A file that is only renamed, as into an archive, keeps whatever an unseen writer adds to it."""
    accepted = {*accepted, Risk.UNSEEN_WRITER} if by_renaming else accepted
    needs = {Need.UNCHANGED: unchanged, Need.CLOSED: closed, Need.STORED: stored, Need.SEPARATE: separate}
    return next(filter(None, (objection(*each, accepted) for each in needs.items())), None)


class Write(Enum):
    NEEDLESS = auto()
    CREATE = auto()
    """The name is free. Where the far end takes it, add the condition that it still is."""
    CREATE_IF_FREE = auto()
    """Only under that condition, which then leaves it to the far end to keep what it has."""
    OVERWRITE = auto()
    FORBIDDEN = auto()


def write(
    existing: Existing,
    taken: Evidence,
    *,
    identical: Evidence = UNKNOWN,
    our_stump: Evidence = UNKNOWN,
    write_only: Evidence = UNKNOWN,
) -> Write:
    """How a file may be written to a name.

    `our_stump`: the name holds just the beginning of the file, where this delivery was cut off.
    `write_only`: the far end tells of no name, so nothing could be learnt of this one.
    """
    if taken is YES and identical is YES:
        return Write.NEEDLESS
    if existing is Existing.REPLACE or (taken is YES and our_stump is YES):
        return Write.OVERWRITE
    if taken is NO:
        return Write.CREATE
    return Write.CREATE_IF_FREE if taken is UNKNOWN and write_only is YES else Write.FORBIDDEN


def policy(existing: Existing, *, for_removal: bool, own_name: Evidence, accepted: Risks) -> Existing:
    """What is left of the user's wish for one file.

    A skipped file is not compared, so it could not be removed. `replace` means a file of this very name, and
    `own_name` says that the far end does not take the name of another of our files for the same.
    """
    if existing is Existing.SKIP and for_removal:
        return Existing.FAIL
    if existing is Existing.REPLACE and not holds(own_name, Risk.SIMILAR_NAME, accepted):
        return Existing.FAIL
    return existing


def may_delete_remotely(*, ours: Evidence, spare: Evidence) -> bool:
    """`ours`: splitter made it. `spare`: no file that is to stay depends on it."""
    return ours & spare is YES
