"""The rule, over every combination of evidence, and that nothing goes around it."""

import ast
from itertools import product
from pathlib import Path

import pytest

import splitter
from splitter.common import proof
from splitter.common.proof import NO, UNKNOWN, YES, Evidence, Existing, Risk, Write

NEEDS = ("stored", "separate", "closed", "unchanged")
RISKS = dict(zip(NEEDS, (Risk.UNPROVED_UPLOAD, Risk.SAME_FOLDER, Risk.UNSEEN_WRITER), strict=False))
ALL_YES = dict.fromkeys(NEEDS, YES)


def test_evidence_is_never_taken_for_a_truth_value():
    with pytest.raises(TypeError):
        bool(UNKNOWN)
    assert [~YES, ~NO, ~UNKNOWN, YES & YES, YES & UNKNOWN, UNKNOWN & NO] == [
        NO,
        YES,
        UNKNOWN,
        YES,
        UNKNOWN,
        NO,
    ]


def test_a_removal_takes_a_yes_to_everything():
    cases = [dict(zip(NEEDS, each, strict=True)) for each in product(Evidence, repeat=len(NEEDS))]
    assert [each for each in cases if proof.objection_to_removal((), **each) is None] == [ALL_YES]


@pytest.mark.parametrize("need", NEEDS)
def test_a_risk_covers_its_own_unknown_and_never_a_no(need):
    for risk in Risk:
        objection = proof.objection_to_removal({risk}, **ALL_YES | {need: UNKNOWN})
        assert (objection is None) == (RISKS.get(need) is risk)
        assert objection is None or need not in RISKS or f"--accept-risk {RISKS[need]}" in str(objection)
    assert "--accept-risk" not in str(objection := proof.objection_to_removal(Risk, **ALL_YES | {need: NO}))
    assert objection.evidence is NO


def test_renaming_needs_no_proof_that_a_writer_is_absent_but_heeds_one_that_is_there():
    assert proof.objection_to_removal((), **ALL_YES | {"closed": UNKNOWN}, by_renaming=True) is None
    assert proof.objection_to_removal((), **ALL_YES | {"closed": NO}, by_renaming=True)


def test_only_replace_or_our_own_stump_is_overwritten_and_only_a_free_name_is_written_blindly():
    for existing, taken, identical, stump, write_only in product(Existing, *[Evidence] * 4):
        write = proof.write(existing, taken, identical=identical, our_stump=stump, write_only=write_only)
        required = {
            Write.NEEDLESS: (taken, identical) == (YES, YES),
            Write.OVERWRITE: existing is Existing.REPLACE or (taken, stump) == (YES, YES),
            Write.CREATE: taken is NO,
            Write.CREATE_IF_FREE: (taken, write_only) == (UNKNOWN, YES),
            Write.FORBIDDEN: existing is not Existing.REPLACE and taken is not NO,
        }
        assert required[write]


@pytest.mark.parametrize(
    ("own_name", "accepted", "left"),
    [(YES, (), "replace"), (UNKNOWN, (), "fail"), (UNKNOWN, Risk, "replace"), (NO, Risk, "fail")],
)
def test_replace_is_for_a_file_of_that_very_name(own_name, accepted, left):
    assert proof.policy(Existing.REPLACE, for_removal=False, own_name=own_name, accepted=accepted) == left


def test_a_remote_delete_takes_two_yeses():
    allowed = [(a, b) for a, b in product(Evidence, repeat=2) if proof.may_delete_remotely(ours=a, spare=b)]
    assert allowed == [(YES, YES)]


def functions_with(matches):
    root = Path(splitter.__file__).parent
    return {
        f"{path.relative_to(root)}:{function.name}"
        for package in ("send", "daemon")
        for path in (root / package).rglob("*.py")
        for function in ast.walk(ast.parse(path.read_text()))
        if isinstance(function, ast.FunctionDef | ast.AsyncFunctionDef)
        and any(map(matches, ast.walk(function)))
    }


def test_only_the_removal_unlinks_a_source():
    def unlinks(node):
        return isinstance(node, ast.Attribute) and node.attr in ("unlink", "rmtree", "rmdir")

    of_sources = {"send/removal.py:_remove_file", "send/removal.py:_remove_link"}
    of_our_own = {
        "send/mirror.py:_unseen_there",
        "send/http/state/journal.py:close",
        "daemon/spool/clearing.py:copy",
    }
    assert functions_with(unlinks) == of_sources | of_our_own


def test_every_remote_delete_asks_the_rule():
    def deletes(node):
        return isinstance(node, ast.Call) and any(getattr(each, "value", 0) == "DELETE" for each in node.args)

    def uses(name):
        return functions_with(lambda node: getattr(node, "attr", 0) == name)

    assert functions_with(deletes) == uses("may_delete_remotely")


def test_no_destination_gives_itself_a_permit_to_write():
    def permits(node):
        return isinstance(node, ast.Attribute) and getattr(node.value, "id", 0) == "Write"

    def makes_one(node):
        if isinstance(node, ast.Call):
            return any(map(permits, node.args))
        return isinstance(node, ast.Assign | ast.Return) and permits(node.value)

    assert functions_with(permits)
    assert functions_with(makes_one) == set()
