import pytest

from splitter.cli.output.tally import progress, summary_lines
from splitter.send.transfer import Choices, Tally, Transfer
from splitter.send.walk import Walk
from splitter.telemetry.rates import Rates
from splitter.telemetry.status import engine_status
from tests.telemetry.records import link, record


def status(**changes):
    return engine_status(record(link("fibre"), **changes), {"fibre": Rates(5e6)})


def test_a_resumed_part_is_not_called_sent_and_lines_break_between_clauses():
    tally = Tally(files=1, size=100_000_000, resumed_bytes=81_000_000, already_there=12, skipped=3)
    assert summary_lines(tally, status(), 3.8)[:2] == [
        "Sent 1 file, 19.0 MB, in 3.8 s (40.0 Mbit/s); 12 already there; 3 skipped;",
        "81.0 MB had arrived in an earlier run.",
    ]


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({}, "The rate of 40.0 Mbit/s fits the links."),
        ({"feasible": False}, "The rate of 40.0 Mbit/s does not fit the links."),
        ({"fixed_demand": False}, "The links can carry 40.0 Mbit/s."),
        ({"fixed_demand": False, "converged": False}, "The links can carry at least 40.0 Mbit/s."),
    ],
)
def test_the_summary_ends_in_a_plain_sentence(changes, line):
    assert summary_lines(Tally(files=1, size=1), status(**changes), 1)[-1] == line


def test_no_time_is_reckoned_for_files_that_failed():
    transfer = Transfer(Walk([]), Choices(), print)
    transfer.tally = Tally(size=10_000_000, failed_size=80_000_000, expected_size=100_000_000)
    assert progress(transfer, status())["seconds_left"] == 2
